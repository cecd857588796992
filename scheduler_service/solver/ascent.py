"""Step 3: the user prices, by deflected subgradient steps on the core."""

import numpy as np

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.machine import at, clock_ns, larger
from scheduler_service.native.records import Record
from scheduler_service.solver.core import price_core, trace_core_path
from scheduler_service.solver.assignment import assign_path
from scheduler_service.solver.incumbent import offer_trial
from scheduler_service.solver.state import copy_prices, out_of_time


@kernel
def improve_prices(table: Record, solver: Record, steps: int, radius: float) -> float:
    """Lower the core's bound; leave the best prices found as the current ones, and return it."""
    num_users, best, stalled = table.num_users, np.inf, 0
    t = solver.tune
    copy_prices(solver.prices, solver.centre, num_users)
    solver.direction.user[:num_users] = solver.direction.grant = 0.0
    boldness = t[0]
    for _ in range(steps):
        solver.iterations += 1
        bound = price_core(table, solver)
        if bound < best:
            best, stalled = bound, 0
            copy_prices(solver.prices, solver.best_prices, num_users)
        else:
            stalled += 1
            if stalled >= t[1]:
                boldness, stalled = boldness * t[2], 0
        trace_core_path(table, solver)
        _count_excess(table, solver)
        if _ >= t[17] and _ % int(t[18]) == 0:
            t0 = clock_ns()
            if assign_path(table, solver, solver.value):
                offer_trial(table, solver)
            solver.stats[6] += (clock_ns() - t0) * 1e-3
        if best - solver.value <= t[4] * solver.gap_scale or out_of_time(solver):
            break
        _step(table, solver, bound - best + boldness * (best - solver.value), radius)
    copy_prices(solver.best_prices, solver.prices, num_users)
    return best


@inline
def _count_excess(table: Record, solver: Record) -> None:
    """The subgradient: how many ranges too many each user, and the cell, holds on the path."""
    excess, path = solver.excess, solver.path
    for user in range(table.num_users):
        excess.user[user] = -1.0
    for step in range(path.length):
        excess.user[at(path.user[step])] += 1
    excess.grant = path.length - solver.grant_limit


@inline
def _step(table: Record, solver: Record, drop: float, radius: float) -> None:
    prices, direction, excess = solver.prices, solver.direction, solver.excess
    t = solver.tune
    keep = t[3]
    norm = 0.0
    for user in range(table.num_users):
        d = min(excess.user[user], t[19]) + keep * direction.user[user]
        if d < 0 and prices.user[user] <= max(-solver.bonus[user], solver.centre.user[user] - radius):
            d = 0.0
        direction.user[user] = d
        norm += d * d * solver.step_scale.user[user]
    d = excess.grant + keep * direction.grant
    if not solver.is_limited or (d < 0 and prices.grant <= 0):
        d = 0.0
    direction.grant = d
    norm += d * d * solver.step_scale.grant
    if norm > 0:
        step = drop / norm
        for user in range(table.num_users):
            price = prices.user[user] + step * direction.user[user] * solver.step_scale.user[user]
            prices.user[user] = max(price, -solver.bonus[user], solver.centre.user[user] - radius)
        prices.grant = max(0.0, prices.grant + step * d * solver.step_scale.grant)


from scheduler_service.solver.shortlist import price_shortlist


@kernel
def set_strides(table: Record, solver: Record, stride: float) -> None:
    solver.stride.user[: table.num_users] = solver.stride.grant = stride
    solver.centre.user[: table.num_users] = 1.0
    solver.direction.user[: table.num_users] = solver.direction.grant = 0.0
    solver.boldness = solver.tune[43]
    solver.heading.user[: table.num_users] = solver.heading.grant = 0.0


@kernel
def stride_prices(table: Record, solver: Record, steps: int, first_assign: int, until_ns: int, by_sign: bool, start_bound: float) -> float:
    t, best, num_users = solver.tune, np.inf, table.num_users
    copy_prices(solver.prices, solver.mean, num_users)
    bound = best = start_bound
    copy_prices(solver.prices, solver.best_prices, num_users)
    for step in range(steps):
        _count_excess(table, solver)
        if by_sign:
            _stride(table, solver)
        else:
            for user in range(num_users):
                solver.centre.user[user] = 0.9 * solver.centre.user[user] + 0.1 * solver.excess.user[user] ** 2
                solver.step_scale.user[user] = 1 / (solver.centre.user[user] + 0.1) * (abs(solver.prices.user[user]) + t[15] * solver.gap_scale if solver.has_bonus else 1.0)
            solver.step_scale.grant = t[16] * (solver.gap_scale / num_users if solver.has_bonus else 1.0)
            _step(table, solver, bound - best + solver.boldness * (best - solver.value), np.inf)
        share = max(1 / (step + 1), t[31])
        for user in range(num_users):
            solver.mean.user[user] += share * (solver.prices.user[user] - solver.mean.user[user])
        solver.mean.grant += share * (solver.prices.grant - solver.mean.grant)
        solver.iterations += 1
        bound = price_shortlist(table, solver)
        solver.boldness = min(1.0, solver.boldness * (1.3 if bound < best else t[42]))
        if bound < best:
            best = bound
            copy_prices(solver.prices, solver.best_prices, num_users)
        if step >= first_assign and (steps - 1 - step) % int(t[32]) == 0:
            t0 = clock_ns()
            if assign_path(table, solver, solver.value):
                offer_trial(table, solver)
            solver.stats[6] += (clock_ns() - t0) * 1e-3
        if best - solver.value <= t[33] * solver.gap_scale / table.num_rbs or clock_ns() >= until_ns or solver.iterations >= solver.max_iterations:
            break
    copy_prices(solver.mean, solver.prices, num_users)
    if t[31] >= 1 or (price_shortlist(table, solver) > best and (best < start_bound or t[44])):
        copy_prices(solver.best_prices, solver.prices, num_users)
    return best


@inline
def _stride(table: Record, solver: Record) -> None:
    prices, stride, heading, excess = solver.prices, solver.stride, solver.heading, solver.excess
    t = solver.tune
    change = 0.0
    if solver.is_limited:
        unpriced_excess = excess.grant
        for user in range(table.num_users):
            unpriced_excess -= excess.user[user] * (prices.user[user] > -solver.bonus[user]) * t[41]
        change = prices.grant
        prices.grant, stride.grant, heading.grant = _moved(prices.grant, stride.grant, heading.grant, unpriced_excess, 0.0, t[27], t[28], t[29])
        change = (prices.grant - change) * t[41]
    for user in range(table.num_users):
        floor = -solver.bonus[user]
        price = larger(prices.user[user] - change, floor) if prices.user[user] > floor else floor
        prices.user[user], stride.user[user], heading.user[user] = _moved(
            price, stride.user[user], heading.user[user], excess.user[user], floor, t[27], t[28], t[29]
        )


@inline
def _moved(price, stride, heading, excess, floor, up, down, pw):
    sign = 1.0 if excess > 0 else -1.0 if excess < 0 and price > floor else 0.0
    stride *= up if sign * heading > 0 else down if sign * heading < 0 else 1.0
    push = sign * (1 + pw * (min(abs(excess), 5.0) - 1))
    return larger(price + push * stride, floor), stride, sign if sign else heading
