"""The shortlist: the ranges near a longest path, on which a step of the prices is cheap.

It keeps every user, so that prices may move far. Its bounds only steer; they prove nothing.
"""

import numpy as np

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import LANES, fill, load, maximum, store, total, where
from scheduler_service.native.machine import at, larger
from scheduler_service.native.records import Record
from scheduler_service.solver.pricing import find_worths, highest_bidder
from scheduler_service.solver.state import extend_path, set_charges
from scheduler_service.table import FORBIDDEN

_BISECTIONS = 8
FAVOURITE_RADIX = 128
"""A favourite range is kept in one lane, as start * FAVOURITE_RADIX + width."""


@kernel
def select_shortlist(table: Record, solver: Record, gap: float, wanted_size: int) -> None:
    """After `price_table`, list about `wanted_size` ranges, none on a path that loses more than `gap`."""
    shortlist, size = solver.shortlist, 0
    _find_losses(table, solver)
    reach = _reach_for_size(table, shortlist, gap, wanted_size)
    fitting = table.num_widths
    for start in range(table.num_rbs):
        shortlist.first[start] = size
        while fitting and start + table.widths[at(fitting - 1)] > table.num_rbs:
            fitting -= 1
        for index in range(fitting):
            number = at(table.first_range[index] + start)
            shortlist.row[at(size)] = shortlist.table_row[number]
            shortlist.end[at(size)] = start + table.widths[index]
            size += shortlist.loss[number] <= reach
    shortlist.first[table.num_rbs] = shortlist.size = size
    shortlist.row[size : size + LANES] = 0


@inline
def _find_losses(table: Record, solver: Record) -> None:
    """By how much the longest path through each range falls short."""
    shortlist = solver.shortlist
    for rb in range(table.num_rbs + 1):
        shortlist.ahead[rb], shortlist.behind[rb] = solver.ahead[0] - solver.ahead[rb], solver.behind[rb]
    for index in range(table.num_widths):
        first, width = table.first_range[index], table.widths[index]
        for start in range(0, table.num_rbs - width + 1, LANES):  # the next width overwrites any excess
            free_worth = load(shortlist.ahead, start + width) - load(shortlist.behind, start)
            store(shortlist.loss, first + start, free_worth - load(solver.worth, first + start))
    store(shortlist.loss, table.first_range[table.num_widths], fill(np.inf))


@inline
def _reach_for_size(table: Record, shortlist: Record, gap: float, wanted_size: int) -> float:
    reach, factor = gap, 32.0
    for _ in range(_BISECTIONS):
        within = fill(0.0)
        for first in range(0, table.first_range[table.num_widths], LANES):
            within = within + where(reach >= load(shortlist.loss, first), 1.0, 0.0)
        if total(within) <= wanted_size and reach == gap:
            break
        reach, factor = reach / factor if total(within) > wanted_size else reach * factor, np.sqrt(factor)
    return reach


@kernel
def price_shortlist(table: Record, solver: Record) -> float:
    """Fill `ahead` and `path` at the current prices, and return the shortlist's bound."""
    shortlist, prices_total = solver.shortlist, set_charges(table, solver)
    find_worths(table, solver, shortlist.row, shortlist.size, shortlist.worth)
    longest = solver.ahead[table.num_rbs] = 0.0
    for start in range(table.num_rbs - 1, -1, -1):
        best = 0.0
        for listed in range(shortlist.first[at(start + 1)] - 1, shortlist.first[at(start)] - 1, -1):
            best = larger(best, _longest_through(solver, listed))
        longest = solver.ahead[at(start)] = larger(longest, best)
    _trace_path(table, solver)
    return longest + prices_total


@inline
def _longest_through(solver: Record, listed: int) -> float:
    return solver.shortlist.worth[at(listed)] + solver.ahead[solver.shortlist.end[at(listed)]]


@inline
def _trace_path(table: Record, solver: Record) -> None:
    shortlist, path = solver.shortlist, solver.path
    path.length = start = 0
    while start < table.num_rbs:
        longest = solver.ahead[at(start)]
        if longest <= solver.ahead[at(start + 1)]:
            start += 1
            continue
        listed = shortlist.first[at(start)]
        while _longest_through(solver, listed) < longest:
            listed += 1
        width = shortlist.end[at(listed)] - start
        extend_path(path, shortlist.row[at(listed)], start, width)
        start += width
    for step in range(path.length):  # apart from the walk, whose branches would stall these
        path.user[step] = highest_bidder(table, solver, path.user[step])


@kernel
def find_favourites(table: Record, solver: Record) -> None:
    """After `price_table`: each user's best listed range at the RB prices, and its surplus there."""
    shortlist, lineup = solver.shortlist, solver.lineup
    for lane in range(0, table.row_length, LANES):
        weight, best, favourite = load(solver.lane_weight, lane), fill(FORBIDDEN), fill(0.0)
        for start in range(table.num_rbs):
            for listed in range(shortlist.first[start], shortlist.first[start + 1]):
                end = shortlist.end[at(listed)]
                cost = solver.ahead[0] - solver.behind[start] - solver.ahead[end]
                surplus = weight * load(table.entries, shortlist.row[at(listed)] + lane) - cost
                favourite = where(surplus > best, start * FAVOURITE_RADIX + end - start, favourite)
                best = maximum(best, surplus)
        store(lineup.surplus, lane, best)
        store(lineup.favourite, lane, favourite)
