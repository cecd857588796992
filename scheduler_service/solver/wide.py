"""Prove that the wide ranges which a table leaves out cannot matter.

In a crowded cell a wide range costs more than any user would pay, yet such ranges are over half of
the table. For them the table may hold only a ceiling for each user and width. An allocation that
uses one is worth at most the pass's bound, plus that ceiling, less the prices of the user and of
the cheapest RBs that it could cover.
"""

import numpy as np

from scheduler_service.limits import MAX_RBS
from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import LANES, fill, largest, load, maximum, where
from scheduler_service.native.machine import at, larger
from scheduler_service.native.records import Record
from scheduler_service.solver.pricing import FLOAT32_ERROR
from scheduler_service.solver.state import magnitude
from scheduler_service.table import FORBIDDEN

_SAFE_SHARE = 0.95  # of its cost: a width that is offered more goes into the next TTI's table
# A table that proves too narrow costs far more than one that is too wide.
_HEADROOM, _FORGETTING = 1.21, 0.97


@kernel
def bound_wide_ranges(table: Record, solver: Record) -> float:
    """After `price_table`, bound the allocations that use a range left out. Updates `widest_needed`."""
    excess, error = -np.inf, FLOAT32_ERROR * magnitude(table, solver)
    for index in range(table.first_ceiling, table.num_legal_widths):
        cost, offered = _least_cost(table, solver, table.widths[index]), _highest_offer(table, solver, index)
        if offered > _SAFE_SHARE * cost:
            solver.widest_needed = max(solver.widest_needed, table.widths[index])
        if index >= table.num_widths:
            excess = larger(excess, offered + FLOAT32_ERROR * max(offered, 0.0) + error - cost)
    most_ranges = table.num_rbs // table.widths[table.num_widths] if excess > 0 else 1
    return solver.table_bound + most_ranges * excess


@inline
def remember_widths(table: Record, solver: Record, warm: Record) -> bool:
    """Tell the next TTI which widths to keep. Returns whether the missing ones weaken this proof."""
    needed = MAX_RBS if table.first_ceiling == table.num_legal_widths else solver.widest_needed
    warm.widest_needed = max(_HEADROOM * needed, _FORGETTING * warm.widest_needed)
    return bool(solver.wide_bound > max(solver.bound, solver.value))


@inline
def _least_cost(table: Record, solver: Record, width: int) -> float:
    """Of a free range, at the RB prices that `keep_prices` takes."""
    least, free_run = np.inf, 0
    for end in range(1, table.num_rbs + 1):
        free_run = free_run + 1 if table.free[at(end - 1)] else 0
        if free_run >= width:
            start = at(end - width)
            least = min(
                least, solver.ahead[start] - solver.ahead[end] + solver.behind[end] - solver.behind[start]
            )
    return least / 2


@inline
def _highest_offer(table: Record, solver: Record, index: int) -> float:
    best = fill(-np.inf)
    for lane in range(0, table.row_length, LANES):
        ceilings = load(solver.lane_weight, lane) * load(table.ceiling[index], lane)
        is_servable = load(table.best_entry, lane) > FORBIDDEN
        best = maximum(best, where(is_servable, ceilings - load(solver.lane_charge, lane), FORBIDDEN))
    return float(largest(best))
