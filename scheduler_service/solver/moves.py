"""The first half of step 4: turn the core into moves, each with its reduced cost.

An allocation's value is the bound less its reduced costs, none of them negative: one per granted
range, one per idle RB, and the price of each unserved user and unused grant.
"""

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.machine import at
from scheduler_service.native.records import Record
from scheduler_service.solver.core import offer
from scheduler_service.solver.state import WORD_BITS

IDLE = -1


@kernel
def prepare_moves(table: Record, solver: Record) -> None:
    """After `price_core`, fill `solver.moves`."""
    num_slots = _assign_slots(table, solver)
    _open_move_lists(table, solver)
    core, moves, ahead = solver.core, solver.moves, solver.ahead
    for start in range(table.num_rbs - 1, -1, -1):
        penalty = moves.penalty[start]
        for slot in range(num_slots):
            penalty[slot] = moves.penalty[at(start + 1), slot]
        for word in range(moves.num_words):
            moves.ahead[start, word], moves.rising[start, word] = moves.ahead[start + 1, word], 0
        candidates = range(core.first[start], core.first[start + 1])
        for candidate in candidates:
            slot = moves.slot_of_user[core.user[at(candidate)]]
            word, bit = at(slot // WORD_BITS), 1 << (slot % WORD_BITS)
            cost = max(0.0, ahead[start] - offer(solver, candidate) - ahead[core.end[at(candidate)]])
            core.loss[at(candidate)] = cost
            moves.ahead[start, word] |= bit
            moves.rising[start, word] |= bit * (cost < penalty[at(slot)])
            penalty[at(slot)] = min(penalty[at(slot)], cost)
        for candidate in candidates:
            slot = moves.slot_of_user[core.user[at(candidate)]]
            cost = core.loss[at(candidate)] - penalty[at(slot)]
            _add_move(moves, start, core.end[at(candidate)], slot, cost)
        _add_move(moves, start, start + 1, IDLE, ahead[start] - ahead[start + 1])
    for slot in range(num_slots):
        moves.first_cost += moves.penalty[0, slot]


@inline
def _assign_slots(table: Record, solver: Record) -> int:
    """Give a bit to each user in the core, and charge the others at once."""
    core, moves, num_slots = solver.core, solver.moves, 0
    moves.slot_of_user[: table.num_users] = IDLE
    for candidate in range(core.size):
        moves.slot_of_user[core.user[candidate]] = 0
    moves.first_cost = 0.0
    for user in range(table.num_users):
        unserved_cost = solver.prices.user[user] + solver.bonus[user]
        if moves.slot_of_user[user] == IDLE:
            moves.first_cost += unserved_cost
        else:
            moves.slot_of_user[user], moves.user_of_slot[num_slots] = num_slots, user
            moves.penalty[table.num_rbs, num_slots] = unserved_cost
            num_slots += 1
    moves.num_words = max(1, (num_slots + WORD_BITS - 1) // WORD_BITS)
    moves.ahead[table.num_rbs, :] = 0
    return num_slots


@inline
def _open_move_lists(table: Record, solver: Record) -> None:
    """A counting sort by end: point `first` past each list, for `_add_move` to fill backwards."""
    first = solver.moves.first
    first[1 : table.num_rbs + 1] = 1
    first[0] = first[table.num_rbs + 1] = 0
    for candidate in range(solver.core.size):
        first[solver.core.end[candidate]] += 1
    for end in range(1, table.num_rbs + 2):
        first[end] += first[end - 1]


@inline
def _add_move(moves: Record, start: int, end: int, slot: int, cost: float) -> None:
    moves.first[at(end)] -= 1
    move = at(moves.first[at(end)])
    moves.start[move], moves.slot[move], moves.cost[move] = start, slot, cost
