"""The table of utilities: all that passes from the radio model to the solver and the baselines.

Granting a range to a user is worth ``bonus[user] + weight[user] * entry``. Entries are float32
for speed; weights and bonuses are float64, so neither a huge weight nor a constant that dwarfs
the entries costs precision. Ranges are numbered by width, then by start. A range's row holds
one entry per user, padded to whole lanes.

The widest ranges may be left out, if each user has a ceiling for their widths (see solver/wide.py).
"""

import numpy as np

from scheduler_service.limits import MAX_RANGES, MAX_RBS, MAX_USERS
from scheduler_service.native.jit import entry, inline, kernel
from scheduler_service.native.lanes import LANES, fill, load, maximum, store
from scheduler_service.native.machine import at
from scheduler_service.native.records import Array, Record, record_type

FORBIDDEN = -np.inf
"""The entry of a range that cannot be granted to a user."""

TABLE = record_type(
    num_users=np.int64,
    num_rbs=np.int64,
    num_free_rbs=np.int64,  # at least as many as any allocation can use
    max_grants=np.int64,
    num_legal_widths=np.int64,
    num_widths=np.int64,  # those whose ranges have rows
    first_ceiling=np.int64,  # the widths from this index on have ceilings; it is at most num_widths
    row_length=np.int64,
    free=(np.uint8, MAX_RBS + 1),  # 0 for an RB that is in no grantable range
    widths=(np.int64, MAX_RBS),  # ascending
    first_range=(np.int64, MAX_RBS + 1),  # by index into widths
    width_index=(np.int64, MAX_RBS + 1),  # by width; -1 for one without rows
    weight=(np.float64, MAX_USERS),  # positive
    bonus=(np.float64, MAX_USERS),
    best_entry=(np.float32, MAX_USERS),  # filled by survey, like the next
    best_of_width=(np.float32, (MAX_RBS, MAX_USERS + LANES)),
    ceiling=(np.float32, (MAX_RBS, MAX_USERS + LANES)),  # likewise; no entry of that width is higher
    entries=(np.float32, MAX_RANGES * MAX_USERS),
)

ALLOCATION = record_type(
    start=(np.int64, MAX_USERS),
    width=(np.int64, MAX_USERS),  # 0 for a user without a grant
)


@kernel
def lay_out(table: Record, num_users: int, num_rbs: int, legal_width: Array) -> None:
    """Shape the table for a problem; `legal_width[n]` says whether n RBs may be granted."""
    table.num_users, table.num_rbs = num_users, num_rbs
    table.row_length = (num_users + LANES - 1) // LANES * LANES
    count = 0
    table.width_index[:] = -1
    for width in range(1, num_rbs + 1):
        if legal_width[width]:
            table.widths[count], table.width_index[width] = width, count
            table.first_range[count + 1] = table.first_range[count] + num_rbs - width + 1
            count += 1
    table.num_widths = table.num_legal_widths = table.first_ceiling = count


@kernel
def leave_out_wide_ranges(table: Record, always_kept: int, widest: int) -> None:
    """Ask for ceilings above the first of these widths, and drop the rows above both."""
    for index in range(table.num_legal_widths - 1, 0, -1):
        if table.widths[index] > always_kept:
            table.first_ceiling = index
        if table.widths[index] > max(widest, always_kept):
            table.num_widths, table.width_index[table.widths[index]] = index, -1


@entry
def restore_wide_ranges(table: Record) -> None:
    """Give every legal range a row again. The table must then be filled afresh."""
    table.num_widths = table.num_legal_widths
    for index in range(table.num_widths):
        table.width_index[table.widths[index]] = index


@entry
def lay_out_open_band(table: Record, num_users: int, num_rbs: int, max_grants: int) -> None:
    """Shape the table for a problem in which every RB is free and every width legal."""
    table.free[:], table.num_free_rbs, table.max_grants = 1, num_rbs, max_grants
    lay_out(table, num_users, num_rbs, table.free)


@inline
def row_of(table: Record, width_index: int, start: int) -> int:
    """Where a range's row begins in `entries`."""
    return (table.first_range[at(width_index)] + start) * table.row_length


@inline
def entry_of(table: Record, user: int, start: int, width: int) -> float:
    """The entry of any range inside the band; FORBIDDEN if its width has no rows."""
    index = table.width_index[at(width)]
    return table.entries[at(row_of(table, index, start) + user)] if index >= 0 else FORBIDDEN


@inline
def utility_of(table: Record, user: int, entry: float) -> float:
    """What an entry of this user is worth."""
    return table.bonus[user] + table.weight[user] * entry


@inline
def servable(table: Record, user: int) -> bool:
    """Whether any range can be granted to this user, once `survey` has run."""
    return table.best_entry[at(user)] > FORBIDDEN


@inline
def narrowest_width(table: Record, user: int) -> int:
    """The fewest RBs that can be granted to a servable user."""
    index = 0
    while table.best_of_width[index, user] == FORBIDDEN:
        index += 1
    return table.widths[index]


@entry
def survey(table: Record) -> None:
    """Find each user's best entry, per width and over all."""
    table.best_entry[: table.row_length] = FORBIDDEN
    for index in range(table.num_widths):
        first_row, end_row = row_of(table, index, 0), row_of(table, index + 1, 0)
        for lane in range(0, table.row_length, LANES):
            best = fill(FORBIDDEN)
            for row in range(first_row, end_row, table.row_length):
                best = maximum(best, load(table.entries, row + lane))
            store(table.best_of_width[index], lane, best)
            store(table.best_entry, lane, maximum(best, load(table.best_entry, lane)))


@kernel
def best_inside(table: Record, user: int, first_rb: int, end_rb: int) -> tuple[int, int, float]:
    """The (start, width, entry) of the user's best range in a span: the narrowest, on a tie."""
    best_start, best_width, best = 0, 0, FORBIDDEN
    for index in range(table.num_widths):
        width = table.widths[index]
        if width > end_rb - first_rb:
            break
        if table.best_of_width[index, user] > best:
            for start in range(first_rb, end_rb - width + 1):
                entry = table.entries[at(row_of(table, index, start) + user)]
                if entry > best:
                    best_start, best_width, best = start, width, entry
    return best_start, best_width, best
