"""The core: the few candidates close enough to the bound to matter, in float64."""

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import LANES, bits, load, maximum
from scheduler_service.native.machine import at, larger, lowest_bit
from scheduler_service.native.records import Record
from scheduler_service.solver.pricing import FLOAT32_ERROR, offers
from scheduler_service.solver.state import MAX_CANDIDATES, extend_path, magnitude, set_charges
from scheduler_service.table import FORBIDDEN, row_of

_BINS = 64


@kernel
def select_core(table: Record, solver: Record, reach: float, wanted_size: int) -> None:
    """After `price_table`, gather the candidates whose best path is within `reach` of the bound.

    The reach shrinks until about `wanted_size` are left; `core.reach` says what it came to.
    """
    core, error = solver.core, FLOAT32_ERROR * magnitude(table, solver)
    room = min(4 * wanted_size, MAX_CANDIDATES)
    while not _gather(table, solver, reach + error, room):
        if reach <= error:  # ties fill the core, and some were left out
            core.reach = 0.0
            return
        reach /= 4
    core.reach = reach
    if core.size > wanted_size * 1.25:
        core.reach = _reach_for_size(solver, reach + error, wanted_size) - error
        keep_within(table, core, core.reach + error)


@kernel
def _gather(table: Record, solver: Record, reach: float, room: int) -> bool:
    """Fill the core; return False if it had no room for all."""
    core, size, fits = solver.core, 0, True
    for start in range(table.num_rbs):
        core.first[start] = size
        for index in range(table.num_widths):
            end = start + table.widths[index]
            if end > table.num_rbs or not fits:
                break
            free_worth = solver.ahead[0] - solver.behind[start] - solver.ahead[at(end)]
            if solver.worth[at(table.first_range[index] + start)] < free_worth - reach:
                continue
            row = row_of(table, index, start)
            for lane in range(0, table.row_length, LANES):
                close = offers(table, solver, row, lane) >= free_worth - reach
                users = bits(close) and bits(close) & _undominated(table, index, start, lane)
                while users and fits:
                    user = at(lane + lowest_bit(users))
                    users &= users - 1
                    utility = solver.weight[user] * table.entries[at(row) + user]
                    core.user[at(size)], core.end[at(size)], core.utility[at(size)] = user, end, utility
                    core.loss[at(size)] = free_worth - (utility - solver.charge[user])
                    size += 1
                    fits = size < room
    core.first[table.num_rbs] = core.size = size
    return fits


@inline
def _undominated(table: Record, index: int, start: int, lane: int) -> int:
    """The users to whom a range is worth more than it is with either end cut off."""
    entries = load(table.entries, row_of(table, index, start) + lane)
    if index == 0:
        return bits(entries > FORBIDDEN)
    left = row_of(table, index - 1, start) + lane
    right = left + (table.widths[index] - table.widths[index - 1]) * table.row_length
    return bits(entries > maximum(load(table.entries, left), load(table.entries, right)))


@inline
def _reach_for_size(solver: Record, reach: float, wanted_size: int) -> float:
    core, counts = solver.core, solver.search.ties
    counts[:_BINS] = 0
    for candidate in range(core.size):
        counts[max(0, min(int(core.loss[candidate] * (_BINS / reach)), _BINS - 1))] += 1
    bins, size = 1, counts[0]
    while size + counts[bins] <= wanted_size:
        size += counts[bins]
        bins += 1
    return reach * bins / _BINS


@kernel
def keep_within(table: Record, core: Record, reach: float) -> None:
    """Drop the candidates whose loss is `reach` or more."""
    size = 0
    for start in range(table.num_rbs):
        candidates = range(core.first[start], core.first[start + 1])
        core.first[start] = size
        for candidate in candidates:
            source, target = at(candidate), at(size)
            core.user[target], core.end[target] = core.user[source], core.end[source]
            core.utility[target], core.loss[target] = core.utility[source], core.loss[source]
            size += core.loss[target] < reach
    core.first[table.num_rbs] = core.size = size


@inline
def offer(solver: Record, candidate: int) -> float:
    """What a candidate's user would pay for its range."""
    return solver.core.utility[at(candidate)] - solver.charge[solver.core.user[at(candidate)]]


@kernel
def price_core(table: Record, solver: Record) -> float:
    """Fill `ahead` at the current prices, and return a bound on allocations made of the core."""
    core, prices_total = solver.core, set_charges(table, solver)
    longest = solver.ahead[table.num_rbs] = 0.0
    for start in range(table.num_rbs - 1, -1, -1):
        best = 0.0
        for candidate in range(core.first[at(start)], core.first[at(start + 1)]):
            best = larger(best, offer(solver, candidate) + solver.ahead[core.end[at(candidate)]])
        longest = solver.ahead[at(start)] = larger(longest, best)
    return longest + prices_total


@kernel
def find_losses(table: Record, solver: Record) -> None:
    """After `price_core`, fill `behind` and each candidate's loss."""
    core, behind = solver.core, solver.behind
    behind[: table.num_rbs + 1] = 0.0
    for start in range(table.num_rbs):
        behind[start + 1] = larger(behind[start + 1], behind[start])
        for candidate in range(core.first[start], core.first[start + 1]):
            end, through = core.end[at(candidate)], behind[start] + offer(solver, candidate)
            behind[end] = larger(behind[end], through)
            core.loss[at(candidate)] = solver.ahead[0] - through - solver.ahead[end]


@inline
def trace_core_path(table: Record, solver: Record) -> None:
    """After `price_core`, fill `solver.path`."""
    core = solver.core
    solver.path.length = start = 0
    while start < table.num_rbs:
        longest = solver.ahead[at(start)]
        if longest <= solver.ahead[at(start + 1)]:
            start += 1
            continue
        candidate = core.first[at(start)]
        while offer(solver, candidate) + solver.ahead[core.end[at(candidate)]] < longest:
            candidate += 1
        width = core.end[at(candidate)] - start
        extend_path(solver.path, core.user[at(candidate)], start, width)
        start += width
