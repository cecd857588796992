"""The scheduler and the solver from Python, with no server."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from scheduler_service.client import encode_report
from scheduler_service.limits import MAX_RBS, MAX_USERS, OPTIMAL_GAP
from scheduler_service.native.machine import now_ns
from scheduler_service.native.records import Array, Record, new_record
from scheduler_service.scheduling.cell import Cell
from scheduler_service.scheduling.decision import Decision, UserState
from scheduler_service.scheduling.intake import load_report
from scheduler_service.scheduling.memory import user_states
from scheduler_service.scheduling.warmup import warm_up
from scheduler_service.scheduling.workspace import workspace
from scheduler_service.solver.driver import solve_table
from scheduler_service.solver.state import NO_LIMIT, WARM_START
from scheduler_service.table import FORBIDDEN, lay_out_open_band, survey


class Scheduler:
    """One cell, with the memory that the service keeps for it. Use each from one thread at a time."""

    def __init__(self, cell_id: str = "local") -> None:
        warm_up()
        self._cell = Cell(cell_id)

    def schedule(self, report: Mapping[str, Any] | str | bytes) -> Decision:
        """Decide one TTI: the HTTP request in, as a mapping or as JSON, and the response out.

        Raises `InvalidReport` where the service would answer 422.
        """
        warm_up()
        if not isinstance(report, bytes):
            report = report.encode() if isinstance(report, str) else encode_report(report)
        work, arrival_ns = workspace(), now_ns()
        return json.loads(self._cell.schedule(load_report(report, work), work, arrival_ns).text)

    def users(self) -> list[UserState]:
        """Each remembered user's average rate and SNR offset."""
        return user_states(self._cell.memory)


@dataclass(frozen=True, eq=False)
class Solution:
    """An allocation, and how good it is proven to be."""

    grants: dict[int, range]
    """By user, the RBs that it gets."""
    value: float
    bound: float
    """No allocation is worth more."""
    gap: float
    status: Literal["optimal", "feasible"]
    iterations: int
    user_prices: Array
    """The paper's lambda. With the next two they make a bound too, before the search tightened it."""
    rb_prices: Array
    """The paper's epsilon."""
    grant_price: float
    _warm: Record = field(repr=False)


def solve(
    utilities: ArrayLike,
    *,
    max_grants: int | None = None,
    budget_us: float = 100_000,
    max_iterations: int | None = None,
    warm_start: Solution | None = None,
) -> Solution:
    """Give each user at most one range of adjacent RBs, so that the sum of utilities is greatest.

    `utilities[user, start, width - 1]` is what that range is worth to that user. A range worth 0
    or less is never granted, and entries that run past the band are ignored. The search ends at a
    proof, at `budget_us` or at `max_iterations`; `warm_start` is the solution of a like problem.
    """
    array = _checked(utilities)
    for name, limit in {
        "max_grants": max_grants,
        "max_iterations": max_iterations,
        "budget_us": budget_us,
    }.items():
        if limit is not None and not limit >= 0:
            raise ValueError(f"{name} should be at least 0, not {limit}")
    warm_up()
    work, warm = workspace(), new_record(WARM_START)
    num_users, num_rbs, _ = array.shape
    lay_out_open_band(work.table, num_users, num_rbs, int(min(_or_no_limit(max_grants), MAX_USERS)))
    deadline_ns = now_ns() + int(min(budget_us * 1e3, NO_LIMIT))
    _fill_table(work.table, array)
    work.allocation["width"] = work.last_allocation["width"] = 0
    if warm_start is not None:
        warm.data[:] = warm_start._warm.data
        for user, rbs in warm_start.grants.items():
            work.last_allocation["start"][user], work.last_allocation["width"][user] = rbs.start, len(rbs)
    work_limit = int(min(_or_no_limit(max_iterations), NO_LIMIT))
    slack, _, _ = solve_table(
        work.table, work.solver, work.allocation, work.last_allocation, warm, deadline_ns, work_limit
    )
    starts, widths = (work.allocation[name][:num_users].tolist() for name in ("start", "width"))
    grants = {
        user: range(starts[user], starts[user] + widths[user]) for user in range(num_users) if widths[user]
    }
    value = math.fsum(array[user, rbs.start, len(rbs) - 1] for user, rbs in grants.items())
    bound = (value + slack) * (1 + 2.0**-22)  # the table's float32 entries are within 2**-24 of these
    gap = min((bound - value) / bound, 1.0) if bound else 0.0
    return Solution(
        grants=grants,
        value=value,
        bound=bound,
        gap=gap,
        status="optimal" if gap <= OPTIMAL_GAP else "feasible",
        iterations=int(work.solver["iterations"]),
        user_prices=work.solver["kept"]["user"][:num_users].copy(),
        rb_prices=work.solver["kept_rb_prices"][:num_rbs].copy(),
        grant_price=float(work.solver["kept"]["grant"]),
        _warm=warm,
    )


def _or_no_limit(limit: int | None) -> int:
    return NO_LIMIT if limit is None else limit


def _checked(utilities: ArrayLike) -> Array:
    array = np.asarray(utilities, np.float64)
    if array.ndim != 3 or array.shape[1] != array.shape[2]:
        raise ValueError(f"utilities should have the shape (users, RBs, RBs), not {array.shape}")
    num_users, num_rbs, _ = array.shape
    if num_users > MAX_USERS or not 1 <= num_rbs <= MAX_RBS:
        raise ValueError(
            f"the limits are {MAX_USERS} users and 1 to {MAX_RBS} RBs, not {num_users} and {num_rbs}"
        )
    in_band = np.add.outer(np.arange(num_rbs), np.arange(num_rbs)) < num_rbs
    for place in np.argwhere(in_band & ~(array < 1e300))[:1].tolist():
        raise ValueError(f"utilities{place} should be a number below 1e300, not {array[tuple(place)]}")
    return array


def _fill_table(table: Record, array: Array) -> None:
    """Each user's largest utility becomes its weight, so that float32 holds utilities of any size."""
    num_users, num_rbs, _ = array.shape
    widths_less_one, starts = np.nonzero(np.add.outer(np.arange(num_rbs), np.arange(num_rbs)) < num_rbs)
    by_range = array[:, starts, widths_less_one].T
    weights = by_range.max(axis=0, initial=0.0)
    weights[weights == 0] = 1.0
    rows = table["entries"][: len(starts) * table["row_length"]].reshape(len(starts), table["row_length"])
    rows[:, num_users:] = FORBIDDEN
    rows[:, :num_users] = np.where(by_range > 0, np.maximum(by_range, 0.0) / weights, FORBIDDEN)
    table["weight"][:num_users], table["bonus"][:num_users] = weights, 0.0
    survey(table)
