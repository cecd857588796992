"""One cell: its memory, and the steps that take a request through the kernels to a response."""

import json
import logging
import math
from typing import NamedTuple

from scheduler_service.limits import MAX_RBS, OPTIMAL_GAP
from scheduler_service.native.machine import now_ns
from scheduler_service.native.records import new_record, part_of
from scheduler_service.radio.power_table import fill_power_table
from scheduler_service.radio.rate_table import fill_rate_table
from scheduler_service.scheduling import baselines
from scheduler_service.scheduling.grants import make_grants
from scheduler_service.scheduling.intake import Order
from scheduler_service.scheduling.memory import CELL
from scheduler_service.scheduling.problem import pose_problem
from scheduler_service.scheduling.workspace import CANONICAL_DUAL, MIN_POWER, SOLVERS, Workspace
from scheduler_service.solver.driver import solve_table
from scheduler_service.solver.state import NO_LIMIT
from scheduler_service.table import restore_wide_ranges, survey

logger = logging.getLogger(__name__)

_BASELINES = {
    SOLVERS.index(each.__name__): each
    for each in (baselines.greedy, baselines.riding_peaks, baselines.round_robin)
}
_RESPONSE = b'{"cell_id":%b,"tti":%d,"status":"%b","value":%a,%b,"warm_start":%b,"solve_us":%.1f,%b'
_Made = tuple[int, float, float, float, float]


class Answer(NamedTuple):
    """A response, and what the metrics need to know of it."""

    text: bytes
    is_optimal: bool
    gap: float | None
    is_warm: bool
    solve_us: float


class Cell:
    """Not safe to share between threads."""

    def __init__(self, cell_id: str) -> None:
        self.cell_id = cell_id
        self.memory = new_record(CELL)
        self.warm = part_of(self.memory, "warm")
        self.solver_errors = 0
        self._quoted_id = json.dumps(cell_id).encode()

    def schedule(self, order: Order, work: Workspace, arrival_ns: int) -> Answer:
        """Decide the TTI that `load_report` has put in the workspace."""
        began_ns = now_ns()
        self.fill_table(order, work)
        if order.solver == CANONICAL_DUAL:
            slack, is_warm, made = self._optimise(order, work, arrival_ns)
        else:
            _BASELINES[order.solver](work.tti, work.channel, self.memory, work.table)
            slack, is_warm, made = None, False, self._make_grants(order, work)
        solve_us = (now_ns() - began_ns) / 1e3
        length, utility, earned, overrated, unit = made
        unit = -unit if order.objective == MIN_POWER else unit
        gap, proof = None, b'"bound":null,"gap":null'
        if slack is not None:
            bound, gap = _bound_and_gap(utility, earned, slack + overrated)
            proof = b'"bound":%a,"gap":%a' % (bound * unit + 0.0, gap)
        is_optimal = gap is not None and gap <= OPTIMAL_GAP
        value = utility * unit + 0.0  # never -0.0
        status, warm = b"optimal" if is_optimal else b"feasible", b"true" if is_warm else b"false"
        lists = work.response_text[:length]
        text = _RESPONSE % (self._quoted_id, order.tti, status, value, proof, warm, solve_us, lists)
        if gap and not is_optimal and work.solver["rounds"]:  # with no round, the budget was simply too small
            work.deadlines.learn(order.budget_us, now_ns() - arrival_ns)
        return Answer(text, is_optimal, gap, is_warm, solve_us)

    def fill_table(self, order: Order, work: Workspace) -> None:
        """Pose the problem, and fill and survey its table."""
        is_dual = order.solver == CANONICAL_DUAL
        pose_problem(work.tti, work.channel, order.link, self.memory, work.table, order.target_bler, is_dual)
        if order.objective == MIN_POWER:
            fill_power_table(work.table, work.channel, order.link, is_dual)
        else:
            fill_rate_table(work.table, work.channel, order.link)
        survey(work.table)

    def _optimise(self, order: Order, work: Workspace, arrival_ns: int) -> tuple[float | None, bool, _Made]:
        """Returns how far the bound lies above the table's value, or None if the solver failed."""
        deadline_ns = arrival_ns + work.deadlines.solver_ns(order.budget_us, order.num_users)
        try:
            slack, is_warm, lacks_ranges = self._solve(work, deadline_ns)
            if lacks_ranges:
                self.warm["widest_needed"] = MAX_RBS
                restore_wide_ranges(work.table)
                fill_rate_table(work.table, work.channel, order.link)
                survey(work.table)
                slack, is_warm, _ = self._solve(work, deadline_ns)
            return slack, is_warm, self._make_grants(order, work)
        except Exception:
            self.solver_errors += 1
            if self.solver_errors.bit_count() == 1:  # a fault in every TTI must not flood the log
                logger.exception(
                    "solver error %d in cell %s; answering with greedy", self.solver_errors, self.cell_id
                )
            self.warm["num_rbs"] = 0
            baselines.greedy(work.tti, work.channel, self.memory, work.table)
            return None, False, self._make_grants(order, work)

    def _solve(self, work: Workspace, deadline_ns: int) -> tuple[float, bool, bool]:
        """The solver sets out from round robin's answer, so that it is never worse, at any budget."""
        if baselines.round_robin(work.tti, work.channel, self.memory, work.table):
            return math.inf, False, True
        problem = work.table, work.solver, work.allocation, work.last_allocation, self.warm
        return solve_table(*problem, deadline_ns, NO_LIMIT)

    def _make_grants(self, order: Order, work: Workspace) -> _Made:
        return make_grants(work.tti, work.channel, order.link, self.memory, work.table)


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
