"""The incumbent: the best legal allocation so far, and the cheap ways to improve it."""

import numpy as np

from scheduler_service.native.jit import inline, kernel, spliced
from scheduler_service.native.lanes import LANES, bits, fill, largest, load, maximum
from scheduler_service.native.machine import lowest_bit
from scheduler_service.native.records import Record
from scheduler_service.solver.state import copy_allocation
from scheduler_service.table import FORBIDDEN, best_inside, entry_of, row_of

NOBODY = -1


@kernel
def offer_trial(table: Record, solver: Record) -> None:
    """Make the trial allocation the incumbent if it is better. Its ranges must be legal."""
    trial, entries, forgone = solver.trial, 0.0, 0.0
    for user in range(table.num_users):
        if trial.width[user]:
            entries += solver.weight[user] * entry_of(table, user, trial.start[user], trial.width[user])
        else:
            forgone += solver.bonus[user]
    if entries - forgone > solver.value:
        solver.value, solver.gap_scale = entries - forgone, abs(entries)
        copy_allocation(trial, solver.incumbent, table.num_users)


@spliced
def tidy_incumbent(table: Record, solver: Record) -> None:
    """Cut each range to what it needs, and hand out what is idle, even for a gain lost in rounding."""
    revalue(table, solver, solver.incumbent)
    fill_gaps(table, solver)
    solver.value = -np.inf
    offer_trial(table, solver)


@kernel
def revalue(table: Record, solver: Record, hint: Record) -> None:
    """Make a legal trial from any allocation: each user gets its best range inside its own."""
    trial, grants = solver.trial, 0
    solver.owner[: table.num_rbs] = NOBODY
    for user in range(table.num_users):
        first_rb = hint.start[user]
        end_rb = min(first_rb + hint.width[user], table.num_rbs)
        trial.width[user] = 0
        if end_rb <= first_rb or grants == solver.grant_limit:
            continue
        start, width, _ = best_inside(table, user, first_rb, end_rb)
        is_free = width > 0
        for rb in range(start, start + width):
            is_free &= solver.owner[rb] == NOBODY
        if is_free:
            _assign(solver, user, start, width)
            grants += 1


@kernel
def fill_gaps(table: Record, solver: Record) -> None:
    """Hand the trial's idle RBs to a neighbour or an unserved user, whichever gains more."""
    trial, grants_left = solver.trial, solver.grant_limit
    solver.owner[: table.num_rbs] = NOBODY
    solver.lane_scratch[: table.row_length] = FORBIDDEN  # the bonus of each user who still waits
    for user in range(table.num_users):
        if trial.width[user]:
            solver.owner[trial.start[user] : trial.start[user] + trial.width[user]] = user
            grants_left -= 1
        else:
            solver.lane_scratch[user] = solver.bonus[user]
    first_rb = 0
    while first_rb < table.num_rbs:
        end_rb = first_rb
        while end_rb < table.num_rbs and solver.owner[end_rb] == NOBODY:
            end_rb += 1
        gain, user, start, width = _best_use_of_gap(table, solver, first_rb, end_rb, grants_left > 0)
        if gain > 0:
            grants_left -= trial.width[user] == 0
            solver.lane_scratch[user] = FORBIDDEN
            _assign(solver, user, start, width)
        else:
            first_rb = end_rb + 1


@inline
def _assign(solver: Record, user: int, start: int, width: int) -> None:
    trial = solver.trial
    for rb in range(trial.start[user], trial.start[user] + trial.width[user]):
        solver.owner[rb] = NOBODY
    for rb in range(start, start + width):
        solver.owner[rb] = user
    trial.start[user], trial.width[user] = start, width


@inline
def _best_use_of_gap(
    table: Record, solver: Record, first_rb: int, end_rb: int, may_add_grant: bool
) -> tuple[float, int, int, int]:
    """The (gain, user, start, width) of the best move into the idle RBs of a span."""
    best = (0.0, 0, 0, 0)
    if end_rb == first_rb:
        return best
    if may_add_grant:
        best = _best_newcomer(table, solver, first_rb, end_rb)
    for rb in (first_rb - 1, end_rb):
        user = solver.owner[rb] if 0 <= rb < table.num_rbs else NOBODY
        if user != NOBODY:
            own_start, own_width = solver.trial.start[user], solver.trial.width[user]
            span = min(first_rb, own_start), max(end_rb, own_start + own_width)
            start, width, entry = best_inside(table, user, span[0], span[1])
            gain = solver.weight[user] * (float(entry) - entry_of(table, user, own_start, own_width))
            if gain > best[0]:
                best = (gain, user, start, width)
    return best


@inline
def _best_newcomer(table: Record, solver: Record, first_rb: int, end_rb: int) -> tuple[float, int, int, int]:
    best_gain, best_user = 0.0, NOBODY
    for lane in range(0, table.row_length, LANES):
        bonus = load(solver.lane_scratch, lane)
        if not bits(bonus > FORBIDDEN):
            continue
        entries = fill(FORBIDDEN)
        for index in range(table.num_widths):
            if table.widths[index] > end_rb - first_rb:
                break
            for start in range(first_rb, end_rb - table.widths[index] + 1):
                entries = maximum(entries, load(table.entries, row_of(table, index, start) + lane))
        gains = bonus + load(solver.lane_weight, lane) * entries
        gain = largest(gains)
        if gain > best_gain:
            best_gain, best_user = gain, lane + lowest_bit(bits(gains >= gain))
    if best_user == NOBODY:
        return 0.0, 0, 0, 0
    start, width, _ = best_inside(table, best_user, first_rb, end_rb)
    return best_gain, best_user, start, width
