"""From a longest path to a legal allocation: keep its ranges, and choose the best user for each.

That is an assignment problem, solved by the Hungarian method. It starts from the dual solver's
own prices, so only users who are on the path twice, or priced yet absent, need any work. It runs
in float32: it only proposes allocations, and proves nothing.
"""

import numpy as np

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import (
    LANES,
    bits,
    fill,
    largest,
    load,
    maximum,
    minimum,
    smallest,
    store,
    where,
)
from scheduler_service.native.machine import at, lowest_bit
from scheduler_service.native.records import Record
from scheduler_service.table import FORBIDDEN, row_of

UNMATCHED = -1


@kernel
def assign_path(table: Record, solver: Record, to_beat: float) -> bool:
    """Fill the trial from `solver.path`; give up and return False once it cannot exceed `to_beat`."""
    ranges, users = solver.ranges, solver.users
    if _tried_before(solver) and to_beat > -np.inf:
        return False
    bound = _pose(table, solver)
    for root in range(ranges.count):
        if ranges.mate[root] == UNMATCHED:
            bound -= float(_augment(ranges, users, root))
            if bound <= to_beat:
                return False
    is_transposed = False
    for root in range(users.count):
        if users.mate[root] == UNMATCHED and users.price[root] > users.floor[root]:
            if not is_transposed:
                _transpose(ranges, users)
                is_transposed = True
            bound -= float(_augment(users, ranges, root))
            if bound <= to_beat:
                return False
    _matching_to_trial(table, solver)
    return True


@inline
def _tried_before(solver: Record) -> bool:
    path, key = solver.path, 1
    for step in range(path.length):
        key = (key * 131 + path.start[step]) * 137 + path.width[step]
    bucket = at(key % (len(solver.recent_paths) - 3))
    tried, solver.recent_paths[bucket] = solver.recent_paths[bucket] == key, key
    return tried


@inline
def _pose(table: Record, solver: Record) -> float:
    """Set both sides up with feasible prices, match what is tight, and return the prices' sum."""
    path, ranges, users = solver.path, solver.ranges, solver.users
    ranges.count, ranges.row_length = path.length, table.row_length
    users.count, users.row_length = table.num_users, (path.length + LANES - 1) // LANES * LANES
    users.price[users.count : ranges.row_length] = ranges.price[ranges.count : users.row_length] = np.inf
    bound = 0.0
    for user in range(users.count):
        users.price[user], users.floor[user] = solver.charge[user], -solver.bonus[user]
        users.mate[user] = UNMATCHED
        bound += solver.charge[user]
    for step in range(path.length):
        row, best = row_of(table, table.width_index[path.width[step]], path.start[step]), fill(0.0)
        for lane in range(0, table.row_length, LANES):
            utilities = load(solver.lane_weight, lane) * load(table.entries, row + lane)
            store(ranges.utility, step * table.row_length + lane, utilities)
            best = maximum(best, utilities - load(users.price, lane))
        user = at(path.user[step])
        ranges.price[step], ranges.floor[step], ranges.mate[step] = largest(best), 0.0, UNMATCHED
        bound += ranges.price[step]
        # A path on the core may have overlooked a higher bidder.
        offered = ranges.utility[at(step * table.row_length) + user] - users.price[user]
        if users.mate[user] == UNMATCHED and offered >= ranges.price[step] * (1 - 1e-5):
            users.mate[user], ranges.mate[step] = step, user
    return bound


@inline
def _transpose(ranges: Record, users: Record) -> None:
    for user in range(users.count):
        store(users.utility, (user + 1) * users.row_length - LANES, fill(FORBIDDEN)) if ranges.count else None
        for step in range(ranges.count):
            utility = ranges.utility[at(step * ranges.row_length + user)]
            users.utility[at(user * users.row_length + step)] = utility


@kernel
def _augment(near: Record, far: Record, root: int) -> np.float32:
    """Match `root` by the cheapest chain of swaps, or leave someone out; return what that cost."""
    for lane in range(0, near.row_length, LANES):
        store(far.open_price, lane, load(far.price, lane))
        store(far.distance, lane, fill(np.inf))
    vertex, distance, visits = root, np.float32(0.0), 0
    leaver, leaving_distance = root, np.float32(np.inf)
    while True:
        near.visited[at(visits)], near.visited_at[at(visits)] = vertex, distance
        visits += 1
        leaving = distance + (near.price[at(vertex)] - near.floor[at(vertex)])
        if leaving < leaving_distance:
            leaver, leaving_distance = vertex, leaving
        distance, nearest = _relax(near, far, vertex, distance)
        if leaving_distance <= distance:
            distance, nearest = leaving_distance, near.mate[leaver]
            break
        if far.mate[at(nearest)] == UNMATCHED:
            leaver = UNMATCHED
            break
        far.open_price[at(nearest)] = far.distance[at(nearest)] = np.inf
        vertex = far.mate[at(nearest)]
    for visit in range(visits):
        vertex, change = near.visited[visit], distance - near.visited_at[visit]
        near.price[at(vertex)] -= change
        if visit:
            far.price[at(near.mate[at(vertex)])] += change
    if leaver != UNMATCHED:
        near.mate[leaver], near.price[leaver] = UNMATCHED, near.floor[leaver]
    while nearest != UNMATCHED:
        vertex = int(far.reached_from[at(nearest)])
        far.mate[at(nearest)] = vertex
        near.mate[at(vertex)], nearest = nearest, near.mate[at(vertex)]
    return distance


@inline
def _relax(near: Record, far: Record, vertex: int, distance: np.float32) -> tuple[np.float32, int]:
    """Dijkstra's step: update the far side's distances from a vertex, and find the nearest."""
    base, least = distance + near.price[at(vertex)], fill(np.inf)
    for lane in range(0, near.row_length, LANES):
        known = load(far.distance, lane)
        through = (load(far.open_price, lane) - load(near.utility, vertex * near.row_length + lane)) + base
        store(far.reached_from, lane, where(known > through, vertex, load(far.reached_from, lane)))
        store(far.distance, lane, minimum(known, through))
        least = minimum(least, minimum(known, through))
    nearest_distance, nearest = smallest(least), 0
    for lane in range(0, near.row_length, LANES):
        found = bits(nearest_distance >= load(far.distance, lane))
        nearest = lane + lowest_bit(found) if found else nearest
    return nearest_distance, nearest


@inline
def _matching_to_trial(table: Record, solver: Record) -> None:
    """Copy the matching, less its poorest grants if there are too many."""
    path, ranges, trial, grants = solver.path, solver.ranges, solver.trial, 0
    trial.width[: table.num_users] = 0
    for step in range(path.length):
        user = ranges.mate[step]
        ranges.distance[step] = np.inf
        if user != UNMATCHED:
            trial.start[user], trial.width[user] = path.start[step], path.width[step]
            ranges.distance[step] = ranges.utility[step * table.row_length + user] + solver.bonus[user]
            grants += 1
    for _ in range(grants - solver.grant_limit):
        poorest = 0
        for step in range(path.length):
            poorest = step if ranges.distance[step] < ranges.distance[poorest] else poorest
        trial.width[ranges.mate[poorest]], ranges.distance[poorest] = 0, np.inf
