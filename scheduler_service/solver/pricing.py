"""Steps 1 and 2 on the whole table: for given user prices, the best RB prices and their bound.

With rho at its best, the paper's dual is a longest path over the RB boundaries, on which a range
is worth the most that any user would pay for it. The RB prices are the path's differences.
"""

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import (
    LANES,
    Lanes,
    bits,
    fill,
    fold,
    largest,
    load,
    maximum,
    store,
    where,
)
from scheduler_service.native.machine import at, larger, lowest_bit
from scheduler_service.native.records import Array, Record
from scheduler_service.solver.state import extend_path, magnitude, set_charges
from scheduler_service.table import FORBIDDEN, row_of

FLOAT32_ERROR = 2.0**-21
"""A path's worth is off by less than this share of the bound's magnitude."""


@inline
def offers(table: Record, solver: Record, row: int, lane: int) -> Lanes:
    """What sixteen users would pay for the range in this row."""
    utilities = load(solver.lane_weight, lane) * load(table.entries, row + lane)
    return utilities - load(solver.lane_charge, lane)


@kernel
def price_table(table: Record, solver: Record) -> float:
    """Fill `worth`, `ahead` and `behind` at the current prices, and return a true bound."""
    prices_total = set_charges(table, solver)
    find_worths(table, solver, solver.shortlist.table_row, table.first_range[table.num_widths], solver.worth)
    _sweep_ranges(table, solver)
    return solver.ahead[0] + prices_total + FLOAT32_ERROR * magnitude(table, solver)


@inline
def find_worths(table: Record, solver: Record, rows: Array, count: int, worth: Array) -> None:
    """The highest offer for the range in each of `rows`, which must be valid up to whole lanes."""
    row_length, folded = table.row_length, solver.folded
    for first in range(0, (count + LANES - 1) // LANES * LANES, 4):
        a = b = c = d = fill(FORBIDDEN)
        for lane in range(0, row_length, LANES):
            a = maximum(a, offers(table, solver, rows[at(first)], lane))
            b = maximum(b, offers(table, solver, rows[at(first + 1)], lane))
            c = maximum(c, offers(table, solver, rows[at(first + 2)], lane))
            d = maximum(d, offers(table, solver, rows[at(first + 3)], lane))
        store(folded, first % LANES * 4, fold(fold(a, b), fold(c, d)))
        if first % LANES == LANES - 4:
            low = fold(load(folded, 0), load(folded, LANES))
            high = fold(load(folded, 2 * LANES), load(folded, 3 * LANES))
            store(worth, first + 4 - LANES, fold(low, high))


@inline
def _sweep_ranges(table: Record, solver: Record) -> None:
    """Both longest paths at once, one from each end of the band."""
    num_rbs, fitting = table.num_rbs, 0
    solver.behind[0] = solver.ahead[num_rbs] = 0.0
    for end in range(1, num_rbs + 1):
        start = num_rbs - end
        fitting += table.width_index[end] >= 0
        behind, ahead = solver.behind[end - 1], solver.ahead[start + 1]
        for index in range(fitting - 1, -1, -1):
            width, first = table.widths[at(index)], table.first_range[at(index)]
            behind = larger(behind, solver.behind[at(end - width)] + solver.worth[at(first + end - width)])
            ahead = larger(ahead, solver.ahead[at(start + width)] + solver.worth[at(first + start)])
        solver.behind[end], solver.ahead[start] = behind, ahead


@kernel
def trace_table_path(table: Record, solver: Record) -> None:
    """After `price_table`, fill `solver.path`."""
    solver.path.length = start = 0
    while start < table.num_rbs:
        if solver.ahead[start] <= solver.ahead[start + 1]:
            start += 1
        else:
            index = _width_on_path(table, solver, start)
            user = highest_bidder(table, solver, row_of(table, index, start))
            extend_path(solver.path, user, start, table.widths[index])
            start += table.widths[index]


@inline
def _width_on_path(table: Record, solver: Record, start: int) -> int:
    index = 0
    while True:
        worth = solver.worth[table.first_range[index] + start]
        if solver.ahead[start + table.widths[index]] + worth >= solver.ahead[start]:
            return index
        index += 1


@inline
def highest_bidder(table: Record, solver: Record, row: int) -> int:
    """The user who offers most for the range in this row."""
    best, bidders = offers(table, solver, row, 0), fill(0.0)
    for lane in range(LANES, table.row_length, LANES):
        offered = offers(table, solver, row, lane)
        best, bidders = maximum(best, offered), where(offered > best, lane, bidders)
    winning_lane = lowest_bit(bits(best >= largest(best)))
    store(solver.folded, 0, bidders)
    return int(solver.folded[at(winning_lane)]) + winning_lane
