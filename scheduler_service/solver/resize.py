"""Improve an allocation without reordering it: move the borders, and let unserved users in.

With the users' order along the band fixed, the best borders follow from one dynamic programme.
"""

import numpy as np

from scheduler_service.limits import MAX_RBS
from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.machine import at
from scheduler_service.native.records import Record
from scheduler_service.solver.state import MAX_LINEUP
from scheduler_service.table import row_of

_NO_STEP = -1
_BOUNDARIES = MAX_RBS + 1


@kernel
def resize_trial(table: Record, solver: Record, leeway: int) -> None:
    """Move each border of the trial by up to `leeway` RBs. The core's losses must be current."""
    lineup = solver.lineup
    _line_up(table, solver)
    lineup.best[: table.num_rbs + 1] = 0.0
    lineup.last_step[: table.num_rbs + 1] = _NO_STEP
    for place in range(lineup.length):
        _add_user(table, solver, place, leeway)
    solver.trial.width[: table.num_users] = 0
    step = lineup.last_step[table.num_rbs]
    while step != _NO_STEP:
        user, start = lineup.user[step // _BOUNDARIES], lineup.step_start[step]
        solver.trial.start[user], solver.trial.width[user] = start, step % _BOUNDARIES - start
        step = lineup.step_parent[step]


@inline
def _line_up(table: Record, solver: Record) -> None:
    """Order the served users, and, while grants last, the others at their best core candidates."""
    lineup, core, trial, grants_left = solver.lineup, solver.core, solver.trial, solver.grant_limit
    for user in range(table.num_users):
        lineup.start[user], lineup.end[user] = trial.start[user], trial.start[user] + trial.width[user]
        lineup.loss[user] = -np.inf if trial.width[user] else np.inf
        grants_left -= trial.width[user] > 0
    for start in range(table.num_rbs):
        for candidate in range(core.first[start], core.first[start + 1]):
            # Users whose candidates tie would otherwise all crowd in at the first RB.
            scatter = (candidate + solver.iterations) * 40503 & 0xFFFF
            user, loss = core.user[at(candidate)], core.loss[at(candidate)] + scatter * 1e-10 * solver.gap_scale
            if loss < lineup.loss[user]:
                lineup.loss[user], lineup.start[user], lineup.end[user] = loss, start, core.end[at(candidate)]
    newcomers = min(grants_left, MAX_LINEUP - MAX_RBS) if solver.is_limited else MAX_LINEUP - MAX_RBS
    lineup.length = 0
    for user in range(table.num_users):
        if lineup.loss[user] < np.inf and (trial.width[user] or newcomers > 0):
            newcomers -= trial.width[user] == 0
            middle, place = lineup.start[user] + lineup.end[user], lineup.length
            while place and lineup.start[lineup.user[place - 1]] + lineup.end[lineup.user[place - 1]] > middle:
                lineup.user[place] = lineup.user[place - 1]
                place -= 1
            lineup.user[place] = user
            lineup.length += 1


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
