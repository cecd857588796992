"""The canonical dual solver's main loop: rounds that lower the bound and raise the incumbent."""

import numpy as np

from scheduler_service.limits import OPTIMAL_GAP
from scheduler_service.native.jit import entry, inline, kernel, spliced
from scheduler_service.native.lanes import LANES
from scheduler_service.native.machine import clock_ns
from scheduler_service.native.records import Record
from scheduler_service.solver import clock
from scheduler_service.solver.ascent import ascend_on_core, ascend_on_shortlist
from scheduler_service.solver.assignment import assign_path
from scheduler_service.solver.clock import has_time, lap
from scheduler_service.solver.core import find_losses, keep_within, price_core, select_core
from scheduler_service.solver.incumbent import fill_gaps, offer_trial, revalue, tidy_incumbent
from scheduler_service.solver.moves import prepare_moves
from scheduler_service.solver.packing import pack_most_users
from scheduler_service.solver.pricing import price_table, trace_table_path
from scheduler_service.solver.resize import resize_incumbent
from scheduler_service.solver.search import sweep_labels
from scheduler_service.solver.shortlist import select_shortlist
from scheduler_service.solver.start import keep_prices, normalise, set_first_prices
from scheduler_service.solver.state import (
    MAX_BEAM,
    MAX_CANDIDATES,
    MAX_PACKED_USERS,
    copy_allocation,
    resolution,
)
from scheduler_service.solver.wide import bound_wide_ranges, remember_widths

_CLOSED_GAP = 1e-6  # about what a float32 pass can prove
_PASSES_PER_ROUND = 3  # the least time that a round on the table needs
# These, and the constants in `ascent`, `steps` and `resize`, were fitted to the benchmark's workloads.
# They change how soon a proof comes, never whether it is true.
_SHORTLIST_PER_RB, _SHORTLIST_GROWTH = 7.5, 0.3
_CLEARLY_WIDER, _PASSES_TO_START_AGAIN = 0.02, 50
_MOST_RESIZES = 3
_FIRST_CORE_PER_RB, _CORE_GROWTH, _NS_PER_CANDIDATE = 60.0, 1.4, 40
_FIRST_BEAM, _BEAM_GROWTH = 8, 5


@entry
def solve_table(
    table: Record,
    solver: Record,
    allocation: Record,
    last: Record,
    warm: Record,
    deadline_ns: int,
    max_iterations: int,
) -> tuple[float, bool, bool]:
    """Improve `allocation` in place. `last` and `warm` come from the previous problem, of any shape.

    Returns the most by which any allocation can be better, whether the start was warm, and whether
    to solve again with the ranges that the table leaves out. The first pass runs whatever the
    limits: it costs less than the table did, and gives a bound.
    """
    is_warm = warm.num_rbs > 0
    clock.start(table, solver, deadline_ns, max_iterations)
    _set_out(table, solver, allocation, last, warm)
    solver.core.is_complete, solver.rounds = False, 0
    solver.core.wanted_size, solver.search.wanted_beam = _FIRST_CORE_PER_RB * table.num_rbs, _FIRST_BEAM
    lacks_ranges = solver.wide_bound > solver.bound + _CLEARLY_WIDER * abs(solver.bound)
    while not lacks_ranges and _is_worth_a_round(solver):
        solver.rounds += 1
        if solver.core.is_complete or _work_on_table(table, solver, warm):
            _work_on_core(table, solver, warm)
            if _is_within(solver, OPTIMAL_GAP / 2):
                break
    tidy_incumbent(table, solver)
    copy_allocation(solver.incumbent, allocation, table.num_users)
    lap(solver, clock.ALLOCATE)
    if remember_widths(table, solver, warm):
        lacks_ranges |= has_time(solver, _PASSES_TO_START_AGAIN)
        copy_allocation(solver.incumbent, last, table.num_users)
    return max(max(solver.bound, solver.wide_bound) - solver.value, 0.0) * solver.unit, is_warm, lacks_ranges


@inline
def _is_within(solver: Record, gap: float) -> bool:
    return solver.bound - solver.value <= gap * solver.gap_scale


@inline
def _is_worth_a_round(solver: Record) -> bool:
    passes = 0 if solver.core.is_complete else _PASSES_PER_ROUND
    return not _is_within(solver, _CLOSED_GAP) and has_time(solver, passes)


@spliced
def _set_out(table: Record, solver: Record, hint: Record, last: Record, warm: Record) -> None:
    """The first incumbent, prices and bound."""
    normalise(table, solver)
    revalue(table, solver, hint)
    offer_trial(table, solver)
    if warm.num_rbs:
        revalue(table, solver, last)
        offer_trial(table, solver)
    set_first_prices(table, solver, warm)
    lap(solver, clock.START)
    solver.bound, solver.wide_bound, solver.widest_needed = np.inf, np.inf, 0
    _renew_bound(table, solver, warm)
    solver.recent_paths[:] = 0
    assign_path(table, solver, -np.inf)
    fill_gaps(table, solver)
    offer_trial(table, solver)
    if solver.has_bonus and table.num_users <= MAX_PACKED_USERS and has_time(solver, 0):
        _settle_grant_count(table, solver, warm)
    if solver.grant_limit == 0:
        solver.bound = solver.wide_bound = solver.value
    lap(solver, clock.ALLOCATE)


@spliced
def _settle_grant_count(table: Record, solver: Record, warm: Record) -> None:
    """If the incumbent leaves users out, either serve more of them or prove that no more fit."""
    num_grants = 0
    for user in range(table.num_users):
        num_grants += solver.incumbent.width[user] > 0
    if num_grants < solver.grant_limit:
        num_grants = pack_most_users(table, solver)
        fill_gaps(table, solver)
        offer_trial(table, solver)
    if num_grants < solver.grant_limit:
        solver.grant_limit, solver.is_limited = num_grants, True
        set_first_prices(table, solver, warm)
        _renew_bound(table, solver, warm)


@kernel
def _renew_bound(table: Record, solver: Record, warm: Record) -> None:
    """One pass over the whole table, at the current prices."""
    began_ns = clock_ns()
    solver.table_bound = price_table(table, solver)
    solver.pass_ns = min(solver.pass_ns, clock_ns() - began_ns)
    if solver.table_bound < solver.bound:
        solver.bound = solver.table_bound
        keep_prices(table, solver, warm)
    solver.wide_bound = min(solver.wide_bound, bound_wide_ranges(table, solver))
    trace_table_path(table, solver)
    lap(solver, clock.BOUND)


@spliced
def _work_on_table(table: Record, solver: Record, warm: Record) -> bool:
    """Improve the prices and the incumbent; if a gap and time are left, select a core to search."""
    per_rb = _SHORTLIST_PER_RB * (1 + _SHORTLIST_GROWTH * solver.rounds) * 4 / (3 + table.row_length / LANES)
    select_shortlist(table, solver, solver.table_bound - solver.value, int(per_rb * table.num_rbs))
    ascend_on_shortlist(table, solver)
    lap(solver, clock.PRICES)
    _renew_bound(table, solver, warm)
    if not _is_within(solver, _CLOSED_GAP) and assign_path(table, solver, solver.value):
        offer_trial(table, solver)
    for _ in range(_MOST_RESIZES):
        if _is_within(solver, _CLOSED_GAP) or not has_time(solver, 1) or not resize_incumbent(table, solver):
            break
    lap(solver, clock.ALLOCATE)
    if _is_within(solver, _CLOSED_GAP) or not has_time(solver, _PASSES_PER_ROUND):
        return False
    gap, core = solver.table_bound - solver.value, solver.core
    affordable_size = max((solver.deadline_ns - clock_ns()) // _NS_PER_CANDIDATE, 4 * table.num_rbs)
    select_core(table, solver, gap, min(int(core.wanted_size), affordable_size))
    core.is_complete = core.reach >= gap
    core.wanted_size = min(core.wanted_size * _CORE_GROWTH, MAX_CANDIDATES / 2)
    lap(solver, clock.SEARCH)
    return True


@spliced
def _work_on_core(table: Record, solver: Record, warm: Record) -> None:
    """Search the core for a better allocation. Only a complete core proves anything."""
    if solver.core.is_complete:
        ascend_on_core(table, solver)
        lap(solver, clock.PRICES)
    core_bound = price_core(table, solver)
    find_losses(table, solver)
    limit = proven = core_bound - solver.value - resolution(table, solver)
    if limit > 0:
        keep_within(table, solver.core, limit)
        prepare_moves(table, solver)
        proven = sweep_labels(table, solver, limit, solver.search.wanted_beam)
        solver.search.wanted_beam = min(solver.search.wanted_beam * _BEAM_GROWTH, MAX_BEAM)
    lap(solver, clock.SEARCH)
    if solver.core.is_complete:
        unexamined = solver.value if proven >= limit else core_bound - proven
        solver.bound = min(solver.bound, max(solver.value, unexamined))
    elif has_time(solver, _PASSES_PER_ROUND):
        _renew_bound(table, solver, warm)  # the search has overwritten the table's longest paths
