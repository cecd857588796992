"""Step 3: the user prices, by deflected subgradient steps on the core."""

import numpy as np

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.machine import at, clock_ns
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
