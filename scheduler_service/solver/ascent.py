"""Step 3: the prices of the users and of a grant, by subgradient steps on part of the table.

The paper's dual ascends as our bound descends. Each step's longest path is also a proposal for
the incumbent.
"""

import numpy as np

from scheduler_service.native.jit import inline, kernel, spliced
from scheduler_service.native.records import Record
from scheduler_service.solver.assignment import assign_path
from scheduler_service.solver.clock import has_time
from scheduler_service.solver.core import price_core, trace_core_path
from scheduler_service.solver.incumbent import offer_trial
from scheduler_service.solver.shortlist import price_shortlist
from scheduler_service.solver.state import copy_prices, fill_prices
from scheduler_service.solver.steps import count_excess, take_polyak_step, take_stride

_SHORTLIST_STEPS = 28
_ROUNDS_PER_RESTART = 8
_FIRST_STRIDE, _WIDEST_GAP = 0.026, 0.18  # a share of the gap, which counts as at most this wide
_STEPS_BEFORE_PROPOSALS = 8
_AVERAGING = 0.15  # the newest prices' share in their mean
_ENOUGH_GAP_PER_RB = 0.09
_FIRST_BOLDNESS, _BOLDER, _SHYER = 0.7, 1.6, 0.6

_CORE_STEPS, _CORE_STEPS_BEFORE_PROPOSALS = 20, 3
_CORE_PATIENCE, _CORE_SHYER = 4, 0.7
_CORE_ENOUGH_GAP = 5e-4  # from here the search is quicker than more steps


@kernel
def ascend_on_shortlist(table: Record, solver: Record) -> None:
    """After `price_table`: step, and end at the steps' mean or their best, whichever bounds lower."""
    num_users, bound, best = table.num_users, solver.table_bound, solver.table_bound
    if solver.rounds % _ROUNDS_PER_RESTART == 1:
        _forget_steps(table, solver)
    copy_prices(solver.prices, solver.mean_prices, num_users)
    copy_prices(solver.prices, solver.best_prices, num_users)
    for step in range(_SHORTLIST_STEPS):
        count_excess(table, solver)
        if solver.rounds == 1:
            take_stride(table, solver)
        else:
            _scale_steps(table, solver, True)
            take_polyak_step(table, solver, bound - best + solver.boldness * (best - solver.value))
        _average_prices(table, solver, max(1 / (step + 1), _AVERAGING))
        bound = price_shortlist(table, solver)
        solver.boldness = min(1.0, solver.boldness * (_BOLDER if bound < best else _SHYER))
        if bound < best:
            best = bound
            copy_prices(solver.prices, solver.best_prices, num_users)
        if solver.rounds > 1 or step >= _STEPS_BEFORE_PROPOSALS:
            _propose_path(table, solver)
        is_enough = (best - solver.value) * table.num_rbs <= _ENOUGH_GAP_PER_RB * solver.gap_scale
        if is_enough or not has_time(solver, 4):
            break
    copy_prices(solver.mean_prices, solver.prices, num_users)
    if price_shortlist(table, solver) > best:
        copy_prices(solver.best_prices, solver.prices, num_users)


@kernel
def ascend_on_core(table: Record, solver: Record) -> None:
    """Lower the core's bound, and end at the best prices found."""
    best, boldness, stalled = np.inf, 1.0, 0
    fill_prices(solver.direction, 0.0, table.num_users)
    _scale_steps(table, solver, False)
    for step in range(_CORE_STEPS):
        bound, stalled = price_core(table, solver), stalled + 1
        if bound < best:
            best, stalled = bound, 0
            copy_prices(solver.prices, solver.best_prices, table.num_users)
        elif stalled == _CORE_PATIENCE:
            boldness, stalled = boldness * _CORE_SHYER, 0
        trace_core_path(table, solver)
        if step >= _CORE_STEPS_BEFORE_PROPOSALS:
            _propose_path(table, solver)
        if best - solver.value <= _CORE_ENOUGH_GAP * solver.gap_scale or not has_time(solver, 1):
            break
        count_excess(table, solver)
        take_polyak_step(table, solver, bound - best + boldness * (best - solver.value))
    copy_prices(solver.best_prices, solver.prices, table.num_users)


@spliced
def _propose_path(table: Record, solver: Record) -> None:
    if assign_path(table, solver, solver.value):
        offer_trial(table, solver)


@inline
def _forget_steps(table: Record, solver: Record) -> None:
    gap = min(solver.table_bound - solver.value, _WIDEST_GAP * solver.gap_scale)
    fill_prices(solver.stride, _FIRST_STRIDE * gap, table.num_users)
    fill_prices(solver.heading, 0.0, table.num_users)
    fill_prices(solver.direction, 0.0, table.num_users)
    solver.mean_square_excess[: table.num_users], solver.boldness = 1.0, _FIRST_BOLDNESS


@inline
def _scale_steps(table: Record, solver: Record, by_history: bool) -> None:
    """Users whose demand swings widely take shorter steps. So do cheap ones, where costs span decades."""
    scale = solver.step_scale
    scale.grant = 0.1 * (solver.gap_scale / table.num_users if solver.has_bonus else 1.0)
    for user in range(table.num_users):
        scale.user[user] = (
            abs(solver.prices.user[user]) + 0.01 * solver.gap_scale if solver.has_bonus else 1.0
        )
        if by_history:
            solver.mean_square_excess[user] += 0.1 * (
                solver.excess.user[user] ** 2 - solver.mean_square_excess[user]
            )
            scale.user[user] /= solver.mean_square_excess[user] + 0.1


@inline
def _average_prices(table: Record, solver: Record, share: float) -> None:
    mean, prices = solver.mean_prices, solver.prices
    mean.grant += share * (prices.grant - mean.grant)
    for user in range(table.num_users):
        moved = mean.user[user] + share * (prices.user[user] - mean.user[user])
        mean.user[user] = max(moved, -solver.bonus[user])  # rounding must not take a price below its floor
