"""The second half of step 4: sweep the band with labels, to find the optimum and prove it.

A label is a partial allocation up to an RB boundary: the set of users served, and the reduced
cost so far, which includes the least that each user still unserved must yet cost. Labels with
the same set merge. If the beam never overflows, the sweep is exhaustive.
"""

import numpy as np

from scheduler_service.native.jit import inline, kernel, spliced
from scheduler_service.native.machine import at, clock_ns, lowest_bit
from scheduler_service.native.records import Record
from scheduler_service.solver.incumbent import offer_trial
from scheduler_service.solver.moves import IDLE
from scheduler_service.solver.state import HASH_BITS, MAX_BEAM, MAX_LABELS, WORD_BITS

_HASH_MULTIPLIER = 0x2545F4914F6CDD1D
_MOST_TO_RANK = 256
_LABELS_PER_CLOCK_READ = 64


@kernel
def sweep_labels(table: Record, solver: Record, limit: float, beam: int) -> float:
    """Seek the cheapest allocation that costs less than `limit`, and offer it as the incumbent.

    Returns a cost that no allocation left unexamined can undercut: `limit` if the sweep was
    exhaustive, or else that of the cheapest label dropped.
    """
    search, words = solver.search, solver.moves.num_words
    if solver.moves.first_cost >= limit:
        return limit
    search.beam = min(beam, MAX_BEAM, MAX_LABELS // (words * (table.num_rbs + 1)))
    search.first[0], search.first[1] = 0, 1
    search.kept.cost[0], search.kept.grants[0], search.kept.used[:words] = solver.moves.first_cost, 0, 0
    proven = limit
    for end in range(1, table.num_rbs + 1):
        search.cutoff = limit
        # With a literal 1 the compiler drops the loops over words, which nearly every TTI can spare.
        in_time = _reach_boundary(solver, end, 1) if words == 1 else _reach_boundary(solver, end, words)
        if not in_time:
            return solver.moves.first_cost
        proven = min(proven, search.cutoff)
    _offer_cheapest(table, solver)
    return proven


@inline
def _reach_boundary(solver: Record, end: int, words: int) -> bool:
    """Make every move that ends here from every label at its start; False if time ran out."""
    search, moves = solver.search, solver.moves
    _forget_fresh(search)
    for move in range(moves.first[end], moves.first[end + 1]):
        start = moves.start[at(move)]
        first, last = search.first[start], search.first[start + 1]
        if first == last or search.kept.cost[at(first)] + moves.cost[at(move)] >= search.cutoff:
            continue
        if last - first > _LABELS_PER_CLOCK_READ and clock_ns() >= solver.deadline_ns:
            return False
        _make_move(solver, move, end, words)
    search.first[end + 1] = search.first[end] + _keep_cheapest(search, end, words)
    return end % 4 != 0 or clock_ns() < solver.deadline_ns


@inline
def _make_move(solver: Record, move: int, end: int, words: int) -> None:
    search, moves, kept, fresh = solver.search, solver.moves, solver.search.kept, solver.search.fresh
    start, slot = moves.start[at(move)], moves.slot[at(move)]
    own_word, own_bit = (0, 0) if slot == IDLE else (slot // WORD_BITS, 1 << (slot % WORD_BITS))
    counts_as_grant = solver.is_limited and slot != IDLE
    for word in range(words):
        changed = 0
        for rb in range(start, end):
            changed |= moves.rising[at(rb), word]
        search.changed[word] = changed
    for label in range(search.first[start], search.first[start + 1]):
        cost, grants = kept.cost[at(label)] + moves.cost[at(move)], kept.grants[at(label)] + counts_as_grant
        if cost >= search.cutoff:
            break
        if kept.used[at(label * words + own_word)] & own_bit or grants > solver.grant_limit:
            continue
        new = at(search.num_fresh)
        for word in range(words):
            used = kept.used[at(label * words + word)] | (own_bit if word == own_word else 0)
            fresh.used[at(search.num_fresh * words + word)] = used & moves.ahead[at(end), word]
            waiting = search.changed[word] & ~used
            while waiting:
                other = at(word * WORD_BITS + lowest_bit(waiting))
                cost += moves.penalty[at(end), other] - moves.penalty[start, other]
                waiting &= waiting - 1
        if cost < search.cutoff:
            fresh.cost[new], fresh.parent[new], fresh.move[new], fresh.grants[new] = cost, label, move, grants
            _merge_newest(search, words)
            if search.num_fresh >= 2 * search.beam:
                _halve_fresh(search, end, words)


@inline
def _forget_fresh(search: Record) -> None:
    search.stamp += 2 * MAX_BEAM + 1
    search.num_fresh = 0


@inline
def _merge_newest(search: Record, words: int) -> None:
    """Add the label just past the fresh ones to them, or let it replace a dearer twin."""
    fresh, new = search.fresh, search.num_fresh
    key = np.int64(fresh.grants[at(new)])
    for word in range(words):
        key = (key * _HASH_MULTIPLIER + fresh.used[at(new * words + word)]) * _HASH_MULTIPLIER
    mask = 255 if search.beam <= 32 else (1 << HASH_BITS) - 1  # a small table stays in the cache
    bucket = key >> (WORD_BITS - HASH_BITS)
    while True:
        twin = search.hashed[at(bucket & mask)] - search.stamp
        if twin < 0:
            search.hashed[at(bucket & mask)] = search.stamp + new
            search.num_fresh += 1
            return
        is_same = fresh.grants[at(twin)] == fresh.grants[at(new)]
        for word in range(words):
            is_same &= fresh.used[at(twin * words + word)] == fresh.used[at(new * words + word)]
        if is_same:
            if fresh.cost[at(new)] < fresh.cost[at(twin)]:
                _copy_label(fresh, new, fresh, twin, words)
            return
        bucket += 1


@inline
def _copy_label(source: Record, label: int, target: Record, copy: int, words: int) -> None:
    old, new = at(label), at(copy)
    target.cost[new], target.grants[new] = source.cost[old], source.grants[old]
    target.parent[new], target.move[new] = source.parent[old], source.move[old]
    for word in range(words):
        target.used[at(copy * words + word)] = source.used[at(label * words + word)]


@inline
def _keep_cheapest(search: Record, end: int, words: int) -> int:
    """Keep a beam's worth of the fresh labels, cheapest first, and return how many."""
    count = min(search.num_fresh, search.beam)
    if count:
        _sort_fresh(search)
    for place in range(count):
        _copy_label(search.fresh, search.order[place], search.kept, search.first[end] + place, words)
    if search.num_fresh > count:
        search.cutoff = search.fresh.cost[search.order[count]]
    return count


@kernel
def _halve_fresh(search: Record, end: int, words: int) -> None:
    count = _keep_cheapest(search, end, words)
    _forget_fresh(search)
    for place in range(count):
        _copy_label(search.kept, search.first[end] + place, search.fresh, search.num_fresh, words)
        _merge_newest(search, words)


@kernel
def _sort_fresh(search: Record) -> None:
    """Fill `order` by rising cost. Ranking a few by counting has no branch to mispredict."""
    cost, order, count = search.fresh.cost, search.order, search.num_fresh
    if count <= _MOST_TO_RANK:
        search.ties[:count] = 0
        for label in range(count):
            place = 0
            for other in range(count):
                place += cost[other] < cost[label]
            order[at(place + search.ties[at(place)])] = label
            search.ties[at(place)] += 1
        return
    for label in range(count):
        order[label] = label
    for stride in (1750, 701, 301, 132, 57, 23, 10, 4, 1):  # Shell's sort, with Ciura's strides
        for last in range(stride, count):
            label, place = order[last], last
            while place >= stride and cost[order[place - stride]] > cost[label]:
                order[place] = order[place - stride]
                place -= stride
            order[place] = label


@spliced
def _offer_cheapest(table: Record, solver: Record) -> None:
    """Trace the best finished label back into the trial. Each unused grant costs its price."""
    search, moves, kept, end = solver.search, solver.moves, solver.search.kept, table.num_rbs
    if search.first[end] == search.first[end + 1]:
        return
    label = search.first[end]
    for other in range(label + 1, search.first[end + 1]):
        saving = (kept.grants[other] - kept.grants[label]) * solver.prices.grant
        if kept.cost[other] - kept.cost[label] < saving:
            label = other
    solver.trial.width[: table.num_users] = 0
    while end > 0:
        start, slot = np.int64(moves.start[kept.move[label]]), moves.slot[kept.move[label]]
        if slot != IDLE:
            user = moves.user_of_slot[slot]
            solver.trial.start[user], solver.trial.width[user] = start, end - start
        end, label = start, kept.parent[label]
    offer_trial(table, solver)
