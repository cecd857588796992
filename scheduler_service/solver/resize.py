"""Improve an allocation without reordering it: move the borders, and let unserved users in.

With the users' order along the band fixed, the best borders follow from one dynamic programme.
"""

import numpy as np

from scheduler_service.limits import MAX_RBS
from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.machine import at
from scheduler_service.native.records import Record
from scheduler_service.solver.shortlist import find_favourites
from scheduler_service.solver.state import MAX_LINEUP
from scheduler_service.table import row_of

_NO_STEP = -1
_BOUNDARIES = MAX_RBS + 1


@kernel
def resize_trial(table: Record, solver: Record, leeway: int, afresh: bool) -> None:
    """Move each border of the trial by up to `leeway` RBs. The core's losses must be current."""
    lineup = solver.lineup
    _line_up(table, solver, afresh)
    leeway_rbs = int(1.5 + leeway * table.num_rbs / max(lineup.length, 1))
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
def _line_up(table: Record, solver: Record, afresh: bool) -> None:
    """Order the served users, and, while grants last, the others at their favourite ranges."""
    lineup, trial, grants_left = solver.lineup, solver.trial, solver.grant_limit
    if afresh:
        for user in range(table.num_users):
            rivals = 0
            surplus = solver.lane_scratch[user] + solver.bonus[user]
            for other in range(table.num_users):
                rivals += solver.lane_scratch[other] + solver.bonus[other] > surplus
            trial.start[user], trial.width[user] = divmod(int(lineup.favourite[user]), 128)
            if rivals >= grants_left or surplus <= 0 or rivals >= MAX_RBS:
                trial.width[user] = 0
    for user in range(table.num_users):
        start, width = trial.start[user], trial.width[user]
        grants_left -= width > 0
        if not width and not afresh and solver.lane_scratch[user] - solver.charge[user] > -solver.tune[24] * solver.gap_scale / table.num_rbs:
            start, width = divmod(int(lineup.favourite[user]), 128)
        lineup.start[user], lineup.end[user] = start, start + width
    newcomers = min(grants_left, MAX_LINEUP - MAX_RBS) if solver.is_limited else MAX_LINEUP - MAX_RBS
    lineup.length = 0
    for user in range(table.num_users):
        if lineup.end[user] > lineup.start[user] and (trial.width[user] or newcomers > 0):
            newcomers -= trial.width[user] == 0
            if lineup.length >= min(MAX_LINEUP, solver.grant_limit if solver.is_limited else MAX_LINEUP):
                break
            middle, place = lineup.start[user] + lineup.end[user], lineup.length
            while place and lineup.start[lineup.user[place - 1]] + lineup.end[lineup.user[place - 1]] > middle:
                lineup.user[place] = lineup.user[place - 1]
                place -= 1
            lineup.user[place] = user
            lineup.length += 1
    if afresh:
        wanted = 0
        for user in range(table.num_users):
            wanted += trial.width[user]
        rb = 0
        stretch = table.num_rbs / max(wanted, 1)
        for place in range(lineup.length):
            user = lineup.user[place]
            lineup.start[user] = int(rb * stretch + 0.5)
            rb += trial.width[user]
            lineup.end[user] = int(rb * stretch + 0.5)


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
        lineup.step_start[at(step)], lineup.step_parent[at(step)] = best_start, lineup.last_step[at(best_start)]
        later = end
        while later <= table.num_rbs and best > lineup.best[at(later)]:
            lineup.best[at(later)], lineup.last_step[at(later)] = best, step
            later += 1
