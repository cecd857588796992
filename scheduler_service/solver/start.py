"""Setting out: normalise the problem, and choose the first prices, cold or warm."""

import math

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import LANES, fill, load, maximum, store, where
from scheduler_service.native.machine import at
from scheduler_service.native.records import Record
from scheduler_service.table import FORBIDDEN, narrowest_width, row_of, servable, utility_of

_LEAST_WEIGHT = 1e-30  # keeps float32 weights above zero; raising a weight keeps the bound true
_BISECTIONS = 12
_LOWEST_RB_PRICE = 1e-12
_DEAREST_WARM_RB = 4.0  # times the flat price


@kernel
def normalise(table: Record, solver: Record) -> None:
    """Scale the utilities so that the largest is 1, and take the empty allocation as incumbent."""
    unit, num_servable = 0.0, 0
    for user in range(table.num_users):
        if servable(table, user):
            unit = max(unit, utility_of(table, user, table.best_entry[user]))
            num_servable += 1
    solver.unit = unit if unit > 0 else 1.0
    solver.value = solver.gap_scale = 0.0
    for user in range(table.row_length):
        solver.weight[user], solver.bonus[user], solver.incumbent.width[user] = 1.0, 0.0, 0
        if user < table.num_users and servable(table, user):
            solver.weight[user] = max(table.weight[user] / solver.unit, _LEAST_WEIGHT)
            solver.bonus[user] = table.bonus[user] / solver.unit
        solver.lane_weight[user], solver.lane_charge[user] = solver.weight[user], 0.0
        solver.value -= solver.bonus[user]
    num_ranges = table.first_range[table.num_widths]
    for index in range(num_ranges):
        solver.shortlist.table_row[index] = index * table.row_length
    solver.shortlist.table_row[num_ranges : num_ranges + LANES] = 0
    solver.has_bonus = solver.value < 0
    most_grants = min(num_servable, table.num_free_rbs)
    solver.grant_limit = min(table.max_grants, num_servable)
    solver.is_limited = solver.grant_limit < most_grants
    if solver.has_bonus:
        # Under overload the relaxation serves a fraction of one more user, which is worth far
        # more than all the entries together. Counting whole users cuts that off.
        solver.grant_limit = min(solver.grant_limit, _most_users_that_fit(table))
        solver.is_limited = solver.grant_limit < num_servable


@inline
def _most_users_that_fit(table: Record) -> int:
    count, rbs_left = 0, table.num_free_rbs
    for width in table.widths[: table.num_widths]:
        if width > rbs_left or count == table.num_users:
            break
        for user in range(table.num_users):
            if width <= rbs_left and servable(table, user) and narrowest_width(table, user) == width:
                count, rbs_left = count + 1, rbs_left - width
    return count


@kernel
def set_first_prices(table: Record, solver: Record, warm: Record) -> None:
    """Price each user at its surplus over the RB prices: the last ones, or else a flat one.

    Buffers, weights and channels change a user's price from one TTI to the next, while the RB
    prices are steady. All RB prices are moved together until the users would take the whole band.
    """
    for index in range(table.num_widths):
        for lane in range(0, table.row_length, LANES):
            best = load(solver.lane_weight, lane) * load(table.best_of_width[index], lane)
            store(solver.surplus[index], lane, best)
    solver.flat_price = _flat_price(table, solver)
    markup = solver.flat_price
    if warm.num_rbs and solver.flat_price > 0:
        mean_price = _find_warm_surplus(table, solver, warm)
        low, markup = -mean_price, solver.flat_price
        for _ in range(_BISECTIONS):
            middle = (low + markup) / 2
            low, markup = (middle, markup) if _is_oversold(table, solver, middle) else (low, middle)
    _demand_at(table, solver, markup)


@inline
def _flat_price(table: Record, solver: Record) -> float:
    if not _is_oversold(table, solver, 0.0):
        return 0.0
    low, high = _LOWEST_RB_PRICE, 1.0
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _is_oversold(table, solver, middle) else (low, middle)
    return high


@inline
def _is_oversold(table: Record, solver: Record, markup: float) -> bool:
    return _demand_at(table, solver, markup) > table.num_free_rbs


@inline
def _find_warm_surplus(table: Record, solver: Record, warm: Record) -> float:
    """Fill `surplus` at the last RB prices, and return their mean."""
    cost = solver.behind
    cost[0] = 0.0
    for rb in range(table.num_rbs):
        cost[rb + 1] = cost[rb] + warm.rb_prices[rb * warm.num_rbs // table.num_rbs] * solver.flat_price
    for index in range(table.num_widths):
        width = table.widths[index]
        for lane in range(0, table.row_length, LANES):
            weight, best = load(solver.lane_weight, lane), fill(FORBIDDEN)
            for start in range(table.num_rbs - width + 1):
                entries = load(table.entries, row_of(table, index, start) + lane)
                best = maximum(best, weight * entries - (cost[at(start + width)] - cost[start]))
            store(solver.surplus[index], lane, best)
    return cost[table.num_rbs] / table.num_rbs


@kernel
def _demand_at(table: Record, solver: Record, markup: float) -> float:
    """Price the users for RBs that are dearer by `markup`, and return how many they would take."""
    surplus, wanted_width = solver.lane_scratch, solver.lineup.favourite
    for lane in range(0, table.row_length, LANES):
        best, best_width = fill(FORBIDDEN), fill(0.0)
        for index in range(table.num_widths):
            left = load(solver.surplus[index], lane) - markup * table.widths[index]
            best, best_width = maximum(best, left), where(left > best, table.widths[index], best_width)
        store(surplus, lane, best)
        store(wanted_width, lane, best_width)
    _price_surplus(table, solver)
    demand = 0.0
    for user in range(table.num_users):
        demand += wanted_width[user] * (solver.prices.user[user] > -solver.bonus[user])
    return demand


@kernel
def _price_surplus(table: Record, solver: Record) -> None:
    """Split each user's surplus, in `lane_scratch`, between its own price and a grant's."""
    prices, surplus = solver.prices, solver.charge
    for user in range(table.num_users):
        surplus[user] = solver.lane_scratch[user] + solver.bonus[user]
    prices.grant = 0.0
    for user in range(table.num_users if solver.is_limited else 0):
        if surplus[user] > prices.grant:  # the best surplus that would find no grant left
            as_good = 0
            for other in range(table.num_users):
                as_good += surplus[other] >= surplus[user]
            if as_good > solver.grant_limit:
                prices.grant = surplus[user]
    for user in range(table.num_users):
        prices.user[user] = max(solver.lane_scratch[user] - prices.grant, -solver.bonus[user])


@kernel
def keep_prices(table: Record, solver: Record, warm: Record) -> None:
    """After `price_table`, keep the prices. RB prices are the mean of both sweeps' differences."""
    solver.kept.grant = solver.prices.grant * solver.unit
    for user in range(table.num_users):
        solver.kept.user[user] = solver.prices.user[user] * solver.unit
    ahead, behind = solver.ahead, solver.behind
    warm.num_rbs = table.num_rbs
    for rb in range(table.num_rbs):
        price = 0.5 * (ahead[rb] - ahead[rb + 1] + behind[rb + 1] - behind[rb])
        solver.kept_rb_prices[rb] = price * solver.unit
        # An RB that is taken now costs nothing, which says nothing of the next TTI.
        is_telling = solver.flat_price > 0 and table.free[rb]
        warm.rb_prices[rb] = min(price / solver.flat_price, _DEAREST_WARM_RB) if is_telling else 1.0
