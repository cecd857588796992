"""How many users can be served at all, found exactly for a small cell.

Where serving a user is worth a bonus, the relaxation serves a fraction of one user too many, and
prices alone never remove it. For each set of users, the earliest RB by which all of them can be
served follows from the sets with one user fewer.
"""

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import bits, load
from scheduler_service.native.machine import at, lowest_bit
from scheduler_service.native.records import Record
from scheduler_service.table import FORBIDDEN, best_inside, row_of

_NEVER = 127


@kernel
def pack_most_users(table: Record, solver: Record) -> int:
    """Fill the trial with as many users as fit, up to `grant_limit`, and return how many."""
    _find_next_ends(table, solver)
    next_end, end_of_set, size_of_set = solver.next_end, solver.end_of_set, solver.size_of_set
    end_of_set[0] = size_of_set[0] = best = 0
    for users in range(1, 1 << table.num_users):
        end, rest = _NEVER, users
        while rest:
            last = lowest_bit(rest)
            end, rest = min(end, next_end[end_of_set[at(users ^ 1 << last)], at(last)]), rest & rest - 1
        end_of_set[users], size_of_set[users] = end, size_of_set[at(users & users - 1)] + 1
        if end < _NEVER and size_of_set[at(best)] < size_of_set[users] <= solver.grant_limit:
            best = users
    _trace_set(table, solver, best)
    return size_of_set[best]


@inline
def _find_next_ends(table: Record, solver: Record) -> None:
    """By RB and user, the earliest end of a range that starts there or later."""
    next_end = solver.next_end
    next_end[table.num_rbs] = next_end[_NEVER] = _NEVER
    for start in range(table.num_rbs - 1, -1, -1):
        for user in range(table.num_users):
            next_end[start, user] = next_end[start + 1, user]
        waiting = (1 << table.num_users) - 1
        for index in range(table.num_widths):
            end = start + table.widths[index]
            if end > table.num_rbs:
                break
            fitting = waiting & bits(load(table.entries, row_of(table, index, start)) > FORBIDDEN)
            waiting &= ~fitting
            while fitting:
                user, fitting = lowest_bit(fitting), fitting & fitting - 1
                next_end[start, user] = min(next_end[start, user], end)


@inline
def _trace_set(table: Record, solver: Record, users: int) -> None:
    solver.trial.width[: table.num_users] = 0
    user = 0
    while users:
        first_rb, end = solver.end_of_set[users & ~(1 << user)], solver.end_of_set[users]
        if users >> user & 1 and solver.next_end[first_rb, user] == end:
            solver.trial.start[user], solver.trial.width[user], _ = best_inside(table, user, first_rb, end)
            users ^= 1 << user
        user = (user + 1) % table.num_users
