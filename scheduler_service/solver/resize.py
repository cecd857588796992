"""Improve an allocation without reordering it: move the borders, and let unserved users in.

With the users' order along the band fixed, the best borders follow from one dynamic programme.
"""

import numpy as np

from scheduler_service.limits import MAX_RBS
from scheduler_service.native.jit import inline, kernel, spliced
from scheduler_service.native.machine import at
from scheduler_service.native.records import Record
from scheduler_service.solver.assignment import assign_path
from scheduler_service.solver.incumbent import fill_gaps, offer_trial
from scheduler_service.solver.shortlist import FAVOURITE_RADIX, find_favourites
from scheduler_service.solver.state import MAX_LINEUP, extend_path
from scheduler_service.table import row_of

_NO_STEP = -1
_BOUNDARIES = MAX_RBS + 1
_LEEWAY = 0.6  # how far a border may move, as a share of the mean width
_NEAR_MISS_RBS = 0.5  # an unserved user joins if its offer falls short by less than this many RBs' worth
_AFRESH_GAP = 0.003


@kernel
def resize_incumbent(table: Record, solver: Record) -> bool:
    """After `price_table`, with a shortlist. Returns whether moving the borders gained anything."""
    find_favourites(table, solver)
    if solver.is_limited and solver.table_bound - solver.value > _AFRESH_GAP * solver.gap_scale:
        # With few grants, longest paths seldom have the right number of ranges.
        _line_up_keenest(table, solver)
        _best_borders(table, solver)
        offer_trial(table, solver)
        _reassign_trial(table, solver)
    value_before = solver.value
    _line_up_incumbent(table, solver)
    _best_borders(table, solver)
    fill_gaps(table, solver)
    offer_trial(table, solver)
    if solver.value > value_before:
        _reassign_trial(table, solver)
    return bool(solver.value > value_before)


@spliced
def _reassign_trial(table: Record, solver: Record) -> None:
    solver.path.length = 0
    for user in range(table.num_users):
        if solver.trial.width[user]:
            extend_path(solver.path, user, solver.trial.start[user], solver.trial.width[user])
    if assign_path(table, solver, solver.value):
        offer_trial(table, solver)


@inline
def _line_up_incumbent(table: Record, solver: Record) -> None:
    """The served users, and, while grants last, those who nearly win their favourite ranges."""
    lineup, incumbent = solver.lineup, solver.incumbent
    lineup.length = 0
    for user in range(table.num_users):
        if incumbent.width[user]:
            _enter(lineup, user, incumbent.start[user], incumbent.width[user])
    room = min(solver.grant_limit, MAX_LINEUP) if solver.is_limited else MAX_LINEUP
    near_miss = _NEAR_MISS_RBS * solver.gap_scale / table.num_rbs
    for user in range(table.num_users):
        is_keen = lineup.surplus[user] - solver.charge[user] > -near_miss
        if is_keen and not incumbent.width[user] and lineup.length < room:
            start, width = divmod(int(lineup.favourite[user]), FAVOURITE_RADIX)
            _enter(lineup, user, start, width)


@inline
def _line_up_keenest(table: Record, solver: Record) -> None:
    """The users with most surplus, in the order of their favourite ranges, stretched over the band."""
    lineup, wanted_rbs, room = solver.lineup, 0, min(solver.grant_limit, MAX_LINEUP)
    lineup.length = 0
    for user in range(table.num_users):
        surplus, rivals = lineup.surplus[user] + solver.bonus[user], 0
        for other in range(table.num_users):
            rivals += lineup.surplus[other] + solver.bonus[other] > surplus
        if surplus > 0 and rivals < room and lineup.length < room:
            start, width = divmod(int(lineup.favourite[user]), FAVOURITE_RADIX)
            _enter(lineup, user, start, width)
            wanted_rbs += width
    rb, stretch = 0, table.num_rbs / max(wanted_rbs, 1)
    for place in range(lineup.length):
        user = lineup.user[place]
        width = lineup.end[user] - lineup.start[user]
        lineup.start[user], lineup.end[user] = int(rb * stretch + 0.5), int((rb + width) * stretch + 0.5)
        rb += width


@inline
def _enter(lineup: Record, user: int, start: int, width: int) -> None:
    """Insert a user in order of its range's middle."""
    lineup.start[user], lineup.end[user] = start, start + width
    place = lineup.length
    while place:
        before = lineup.user[at(place - 1)]
        if lineup.start[at(before)] + lineup.end[at(before)] <= 2 * start + width:
            break
        lineup.user[at(place)] = before
        place -= 1
    lineup.user[at(place)] = user
    lineup.length += 1


@kernel
def _best_borders(table: Record, solver: Record) -> None:
    """Fill the trial from the line-up. A user may be left out."""
    lineup = solver.lineup
    leeway_rbs = int(1.5 + _LEEWAY * table.num_rbs / max(lineup.length, 1))
    lineup.best[: table.num_rbs + 1] = 0.0
    lineup.last_step[: table.num_rbs + 1] = _NO_STEP
    for place in range(lineup.length):
        _add_user(table, solver, place, leeway_rbs)
    solver.trial.width[: table.num_users] = 0
    step = lineup.last_step[table.num_rbs]
    while step != _NO_STEP:
        user, start = lineup.user[step // _BOUNDARIES], lineup.step_start[step]
        solver.trial.start[user], solver.trial.width[user] = start, step % _BOUNDARIES - start
        step = lineup.step_parent[step]


@inline
def _add_user(table: Record, solver: Record, place: int, leeway: int) -> None:
    """Update `best[end]`, the most that the users so far can make of the RBs before `end`."""
    lineup = solver.lineup
    user = lineup.user[place]
    first_start, last_start = max(0, lineup.start[user] - leeway), lineup.start[user] + leeway
    first_end, last_end = max(1, lineup.end[user] - leeway), min(table.num_rbs, lineup.end[user] + leeway)
    for end in range(last_end, first_end - 1, -1):  # downwards, so that no start has this user yet
        best, best_start = -np.inf, 0
        for start in range(first_start, min(last_start + 1, end)):
            index = table.width_index[at(end - start)]
            if index >= 0:
                entry = table.entries[at(row_of(table, index, start) + user)]
                value = lineup.best[at(start)] + solver.weight[user] * entry
                best, best_start = (value, start) if value > best else (best, best_start)
        best += solver.bonus[user]
        step = place * _BOUNDARIES + end
        lineup.step_start[at(step)], lineup.step_parent[at(step)] = (
            best_start,
            lineup.last_step[at(best_start)],
        )
        later = end
        while later <= table.num_rbs and best > lineup.best[at(later)]:
            lineup.best[at(later)], lineup.last_step[at(later)] = best, step
            later += 1
