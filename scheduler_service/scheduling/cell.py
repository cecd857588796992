"""One cell: its memory, and the steps that take a report through the kernels to a decision."""

import logging
import math

from scheduler_service.limits import OPTIMAL_GAP
from scheduler_service.native.machine import now_ns
from scheduler_service.native.records import Record, new_record, part_of
from scheduler_service.radio.power_table import fill_power_table
from scheduler_service.radio.rate_table import fill_rate_table
from scheduler_service.scheduling import baselines
from scheduler_service.scheduling.decision import Decision
from scheduler_service.scheduling.grants import read_grants, read_unserved, write_grants
from scheduler_service.scheduling.intake import load_report
from scheduler_service.scheduling.memory import CELL
from scheduler_service.scheduling.problem import pose_problem
from scheduler_service.scheduling.report import Report
from scheduler_service.scheduling.workspace import Workspace, workspace
from scheduler_service.solver.driver import solve_table
from scheduler_service.solver.state import NO_LIMIT
from scheduler_service.table import survey

logger = logging.getLogger(__name__)

_FIRST_ANSWER = {
    "canonical_dual": baselines.round_robin,  # so that the solver is never worse, at any budget
    "greedy": baselines.greedy,
    "riding_peaks": baselines.riding_peaks,
    "round_robin": baselines.round_robin,
}

# The solver stops this long before the budget ends, which leaves time for grants and encoding.
_RESERVE_NS = 60_000
_RESERVE_NS_PER_USER = 1_000
_RESERVE_SHARE = 0.03

_Written = tuple[int, int, float, float, float, float]


class Cell:
    """Not safe to share between threads."""

    def __init__(self, cell_id: str) -> None:
        self.cell_id = cell_id
        self.memory = new_record(CELL)
        self.max_iterations = NO_LIMIT  # a limit on work makes a run repeatable
        self.solver_errors = 0
        self._warm = part_of(self.memory, "warm")

    def schedule(self, report: Report, arrival_ns: int) -> Decision:
        """Decide one TTI. Raises `InvalidReport` before anything in the cell's memory changes."""
        work, begin_ns = workspace(), now_ns()
        link = load_report(report, work)
        self.fill_table(report, work, link)
        _FIRST_ANSWER[report.solver](work.tti, work.channel, self.memory, work.table)
        if report.solver == "canonical_dual":
            slack, is_warm, written = self._optimise(report, work, link, arrival_ns)
        else:
            slack, is_warm, written = None, False, self._write(work, link)
        num_grants, num_unserved, utility, earned, overrated, unit = written
        bound = gap = None
        if slack is not None:
            bound, gap = _bound_and_gap(utility, earned, slack + overrated)
            bound *= unit
        utility *= unit
        if report.objective == "min_power":
            utility, bound = 0.0 - utility, bound and -bound
        grants = read_grants(work, num_grants, is_lte=report.link is None or report.link.model == "lte")
        unserved = read_unserved(work, num_unserved)
        return {
            "cell_id": self.cell_id,
            "tti": report.tti,
            "status": "optimal" if gap is not None and gap <= OPTIMAL_GAP else "feasible",
            "value": utility,
            "bound": bound,
            "gap": gap,
            "warm_start": is_warm,
            "solve_us": (now_ns() - begin_ns) / 1e3,
            "grants": grants,
            "unserved": unserved,
        }

    def fill_table(self, report: Report, work: Workspace, link: Record) -> None:
        """After `load_report`: pose the problem, and fill and survey its table."""
        pose_problem(work.tti, work.channel, link, self.memory, work.table)
        if report.objective == "min_power":
            fill_power_table(work.table, work.channel, link, report.solver == "canonical_dual")
        else:
            fill_rate_table(work.table, work.channel, link)
        survey(work.table)

    def _optimise(
        self, report: Report, work: Workspace, link: Record, arrival_ns: int
    ) -> tuple[float | None, bool, _Written]:
        """Returns how far the bound lies above the table's value, or None if the solver failed."""
        usable_ns = int(report.budget_us * 1e3 * (1 - _RESERVE_SHARE))
        deadline_ns = arrival_ns + usable_ns - _RESERVE_NS - _RESERVE_NS_PER_USER * len(report.users)
        try:
            slack, is_warm = solve_table(
                work.table,
                work.solver,
                work.allocation,
                work.last_allocation,
                self._warm,
                deadline_ns,
                self.max_iterations,
            )
            return slack, is_warm, self._write(work, link)
        except Exception:
            self.solver_errors += 1
            if self.solver_errors.bit_count() == 1:  # a fault in every TTI must not flood the log
                logger.exception(
                    "solver error %d in cell %s; answering with greedy", self.solver_errors, self.cell_id
                )
            self._warm["num_rbs"] = 0
            baselines.greedy(work.tti, work.channel, self.memory, work.table)
            return None, False, self._write(work, link)

    def _write(self, work: Workspace, link: Record) -> _Written:
        return write_grants(work.tti, work.channel, link, self.memory, work.table)


def _bound_and_gap(utility: float, earned: float, slack: float) -> tuple[float, float]:
    """The gap is that of the reported figures, yet their rounding never decides the status."""
    if slack <= 0:
        return utility, 0.0
    bound = utility + slack
    scale = bound if earned >= 0 else -earned
    is_proven, looks_proven = slack <= OPTIMAL_GAP * scale, bound - utility <= OPTIMAL_GAP * scale
    if is_proven != looks_proven:
        bound = utility if is_proven else math.nextafter(bound, math.inf)
    return bound, min((bound - utility) / scale, 1.0)
