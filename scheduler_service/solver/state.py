"""The solver's work arrays.

Inside the solver, utilities are divided by `unit`, and the bonuses are taken out: a grant is
worth its weighted entry, and an unserved user costs its bonus. A user's price (the paper's lambda)
is likewise kept less its bonus. So tiny entries are never added to a large constant unless a user
really goes unserved.
"""

import numpy as np

from scheduler_service.limits import MAX_RANGES, MAX_RBS, MAX_USERS
from scheduler_service.native.jit import inline
from scheduler_service.native.lanes import LANES
from scheduler_service.native.machine import at
from scheduler_service.native.records import Record, record_type
from scheduler_service.solver.clock import PHASES
from scheduler_service.table import ALLOCATION

MAX_CANDIDATES = 1 << 16
MAX_BEAM = 4096
MAX_LABELS = 1 << 18
WORD_BITS = 64
MAX_WORDS = MAX_USERS // WORD_BITS
MAX_PACKED_USERS = 12
HASH_BITS = 15
NO_LIMIT = 1 << 62

_BY_USER = (np.float64, MAX_USERS)
_BY_BOUNDARY = (np.float64, MAX_RBS + 1)

PRICES = record_type(
    grant=np.float64,  # the price of one of max_grants
    user=_BY_USER,
)

SHORTLIST = record_type(
    # The ranges close enough to a longest path to be worth pricing, in order of start.
    size=np.int64,
    first=(np.int64, MAX_RBS + 2),  # by start
    row=(np.int32, MAX_RANGES + 2 * LANES),
    end=(np.uint8, MAX_RANGES + 1),
    worth=(np.float32, MAX_RANGES + LANES),
    loss=(np.float32, MAX_RANGES + LANES),  # by range of the table, like the next
    table_row=(np.int32, MAX_RANGES + LANES),
    ahead=(np.float32, MAX_RBS + 1 + LANES),
    behind=(np.float32, MAX_RBS + 1 + LANES),
)

CORE = record_type(
    # The candidates (user, range) that may matter, in order of start.
    size=np.int64,
    wanted_size=np.float64,
    is_complete=np.bool_,  # every allocation that beats the incumbent can be made of these
    reach=np.float64,  # a candidate is left out only if it costs this much of the bound
    first=(np.int64, MAX_RBS + 2),  # by start
    user=(np.uint16, MAX_CANDIDATES),
    end=(np.uint8, MAX_CANDIDATES),
    utility=(np.float64, MAX_CANDIDATES),
    loss=(np.float64, MAX_CANDIDATES),  # the bound, less the best path through the candidate
)

MOVES = record_type(
    # The steps of the label sweep, in order of end: each candidate, and leaving one RB idle.
    first=(np.int64, MAX_RBS + 3),  # by end
    start=(np.uint8, MAX_CANDIDATES + MAX_RBS),
    slot=(np.int16, MAX_CANDIDATES + MAX_RBS),  # the user's bit in a label's set; -1 for idle
    cost=(np.float64, MAX_CANDIDATES + MAX_RBS),  # reduced cost, less the user's penalty at start
    num_words=np.int64,
    first_cost=np.float64,  # what every allocation loses
    slot_of_user=(np.int64, MAX_USERS),
    user_of_slot=(np.int64, MAX_USERS),
    # By boundary: the least that a user who is still unserved there will cost,
    penalty=(np.float64, (MAX_RBS + 1, MAX_USERS + 8)),
    rising=(np.int64, (MAX_RBS + 1, MAX_WORDS)),  # the users for whom it rises at the next one,
    ahead=(np.int64, (MAX_RBS + 1, MAX_WORDS)),  # and the users with a candidate further on.
)


def _labels(count: int, words: int) -> np.dtype[np.void]:
    return record_type(
        cost=(np.float64, count),
        parent=(np.int32, count),
        move=(np.int32, count),
        grants=(np.int32, count),
        used=(np.int64, words),  # the set of users served, indexed by label * num_words + word
    )


SEARCH = record_type(
    wanted_beam=np.int64,
    beam=np.int64,
    num_fresh=np.int64,
    cutoff=np.float64,  # no label that costs this much is kept at the boundary in hand
    stamp=np.int64,  # hash entries below this are stale
    first=(np.int64, MAX_RBS + 2),  # by boundary, into kept
    changed=(np.int64, MAX_WORDS),
    order=(np.int32, 2 * MAX_BEAM + 1),
    ties=(np.int32, 2 * MAX_BEAM + 1),
    hashed=(np.int64, 1 << HASH_BITS),
    fresh=_labels(2 * MAX_BEAM + 1, (2 * MAX_BEAM + 1) * MAX_WORDS),
    kept=_labels(MAX_LABELS, MAX_LABELS),
)

_BY_VERTEX = (np.float32, MAX_USERS)
SIDE = record_type(
    # One side of the assignment problem: the path's ranges, or the users.
    count=np.int64,
    row_length=np.int64,  # the other side's count, padded to whole lanes
    mate=(np.int64, MAX_USERS),
    price=_BY_VERTEX,
    floor=_BY_VERTEX,  # the price at which staying unmatched loses nothing
    open_price=_BY_VERTEX,  # the rest serves one search for an augmenting path
    distance=_BY_VERTEX,
    reached_from=_BY_VERTEX,
    visited=(np.int64, MAX_USERS),
    visited_at=_BY_VERTEX,
    utility=(np.float32, MAX_USERS * (MAX_RBS + 2)),
)

PATH = record_type(
    # The ranges on a longest path, and who bid most for each. A user may appear more than once.
    length=np.int64,
    start=(np.int64, MAX_RBS),
    width=(np.int64, MAX_RBS),
    user=(np.int64, MAX_RBS),
)

MAX_LINEUP = 2 * MAX_RBS
LINEUP = record_type(
    # Users in their order along the band, each with the range that it sets out from.
    length=np.int64,
    user=(np.int64, MAX_LINEUP),
    start=(np.int64, MAX_USERS),  # by user, like the next three
    end=(np.int64, MAX_USERS),
    favourite=(np.float32, MAX_USERS),  # the best range at the RB prices
    surplus=(np.float32, MAX_USERS),  # and what it leaves the user
    best=_BY_BOUNDARY,
    last_step=(np.int64, MAX_RBS + 1),
    step_start=(np.int64, MAX_LINEUP * (MAX_RBS + 1)),  # a step is place * (MAX_RBS + 1) + end
    step_parent=(np.int64, MAX_LINEUP * (MAX_RBS + 1)),
)

WARM_START = record_type(
    num_rbs=np.int64,  # 0 until a problem has been solved
    widest_needed=np.float64,  # no wider range has lately come near to paying its way
    rb_prices=(np.float64, MAX_RBS),  # relative to that problem's flat price, so free of any unit
)

SOLVER = record_type(
    # Limits, and the work done.
    deadline_ns=np.int64,
    max_iterations=np.int64,
    iterations=np.int64,  # longest paths found, on the table or a part of it
    rounds=np.int64,
    pass_ns=np.int64,
    lap_began_ns=np.int64,
    phase_ns=(np.int64, len(PHASES)),
    # The answer.
    value=np.float64,
    bound=np.float64,  # on allocations made of the table's rows
    wide_bound=np.float64,  # and on those that use a range which it leaves out
    widest_needed=np.int64,
    gap_scale=np.float64,  # the size of the incumbent's entries, against which a gap is judged
    incumbent=ALLOCATION,
    kept=PRICES,  # those of the best pass over the table, in the table's units
    kept_rb_prices=(np.float64, MAX_RBS),
    # The problem, normalised.
    unit=np.float64,
    grant_limit=np.int64,
    is_limited=np.bool_,  # whether grant_limit can bind
    has_bonus=np.bool_,
    flat_price=np.float64,  # the one price for all RBs at which the users would take the whole band
    weight=_BY_USER,
    bonus=_BY_USER,
    lane_weight=(np.float32, MAX_USERS),
    # The prices, and what moves them.
    prices=PRICES,
    best_prices=PRICES,
    mean_prices=PRICES,
    excess=PRICES,
    stride=PRICES,
    heading=PRICES,
    direction=PRICES,
    step_scale=PRICES,
    mean_square_excess=_BY_USER,
    boldness=np.float64,
    # What follows from the prices.
    table_bound=np.float64,  # of the latest pass over the table
    charge=_BY_USER,  # the user's price plus the grant's
    lane_charge=(np.float32, MAX_USERS),
    worth=(np.float32, MAX_RANGES + LANES),
    ahead=_BY_BOUNDARY,  # the longest path from each RB boundary to the band's end
    behind=_BY_BOUNDARY,  # and from the band's start to it
    path=PATH,
    # Work arrays.
    lane_scratch=(np.float32, MAX_USERS),
    folded=(np.float32, 4 * LANES),
    owner=(np.int64, MAX_RBS + 1),
    surplus=(np.float32, (MAX_RBS, MAX_USERS + LANES)),  # by width and user, at the warm RB prices
    recent_paths=(np.int64, 64),  # hashes of the paths already tried
    next_end=(np.int8, (128, LANES)),  # these three serve packing.py
    end_of_set=(np.int8, 1 << MAX_PACKED_USERS),
    size_of_set=(np.int8, 1 << MAX_PACKED_USERS),
    trial=ALLOCATION,
    ranges=SIDE,
    users=SIDE,
    lineup=LINEUP,
    shortlist=SHORTLIST,
    core=CORE,
    moves=MOVES,
    search=SEARCH,
)


@inline
def copy_allocation(source: Record, target: Record, num_users: int) -> None:
    """Copy each user's range."""
    for user in range(num_users):
        target.start[user], target.width[user] = source.start[user], source.width[user]


@inline
def fill_prices(prices: Record, value: float, num_users: int) -> None:
    """Set the users' entries and the grant's to one value."""
    prices.user[:num_users] = prices.grant = value


@inline
def copy_prices(source: Record, target: Record, num_users: int) -> None:
    """Copy the prices of the users and of a grant."""
    target.grant = source.grant
    for user in range(num_users):
        target.user[user] = source.user[user]


@inline
def set_charges(table: Record, solver: Record) -> float:
    """Begin an iteration: set what each user pays for a grant, and return the prices' part of the bound."""
    solver.iterations += 1
    total = solver.prices.grant * solver.grant_limit
    for user in range(table.num_users):
        solver.lane_charge[user] = solver.charge[user] = solver.prices.user[user] + solver.prices.grant
        total += solver.prices.user[user]
    return total


@inline
def magnitude(table: Record, solver: Record) -> float:
    """The size of the terms that make up the bound, which sets its rounding error."""
    total = solver.ahead[0] + solver.prices.grant * solver.grant_limit
    for user in range(table.num_users):
        total += abs(solver.prices.user[user])
    return total


@inline
def resolution(table: Record, solver: Record) -> float:
    """The least difference in value that float64 can tell at these prices."""
    return max(2e-15 * magnitude(table, solver), 1e-13 * solver.gap_scale)


@inline
def extend_path(path: Record, user: int, start: int, width: int) -> None:
    """Append a range to the path."""
    last = at(path.length)
    path.user[last], path.start[last], path.width[last] = user, start, width
    path.length += 1
