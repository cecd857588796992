"""The prices of the users and of a grant, by subgradient steps on the shortlist.

The paper's dual ascends as our bound descends. The steps' longest paths also propose incumbents.
"""

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.machine import larger, smaller
from scheduler_service.solver.lineup import line_up, note_path
from scheduler_service.solver.prices import copy_prices
from scheduler_service.solver.problem import keep_better
from scheduler_service.solver.shortlist import find_bound, trace_path
from scheduler_service.solver.state import Solver, gap_to, is_proven, lower_inside_bound, may_go_on
from scheduler_service.solver.steps import count_excess, take_polyak_step, take_stride

_STEPS_PER_PROPOSAL = 8
_ENOUGH_GAP_RBS = 0.016  # a gap of this many RBs' worth is left to the search
_LEAST_MEAN_SHARE = 0.39  # of the newest step
_BOLDER, _SHYER, _LEAST_BOLDNESS = 1.44, 0.42, 0.05


@kernel
def ascend(solver: Solver, num_steps: int, by_strides: bool, kept_ns: float) -> None:
    """Step until `kept_ns` are left, and end at the steps' mean or their best, whichever bounds lower."""
    problem, shortlist, prices = solver.problem, solver.shortlist, solver.prices
    bound = best = find_bound(problem, prices, shortlist)
    copy_prices(prices, solver.mean_prices, problem.num_users)
    copy_prices(prices, solver.best_prices, problem.num_users)
    for step in range(num_steps):
        trace_path(problem, shortlist)
        note_path(problem, shortlist, solver.lineup)
        if (step + 1) % _STEPS_PER_PROPOSAL == 0:
            propose(solver)
        is_enough = gap_to(solver, best) * problem.num_rbs <= _ENOUGH_GAP_RBS * solver.incumbent.scale
        if is_enough or is_proven(solver, best) or not may_go_on(solver, kept_ns):
            break
        count_excess(problem, shortlist, solver.steps.excess)
        if by_strides:
            take_stride(problem, solver.steps, prices)
        else:
            drop = bound - best + solver.boldness * gap_to(solver, best)
            take_polyak_step(problem, solver.steps, prices, drop, solver.incumbent.scale)
        _average_prices(solver, larger(1 / (step + 1), _LEAST_MEAN_SHARE))
        bound = find_bound(problem, prices, shortlist)
        if not by_strides:
            solver.boldness = larger(
                smaller(1.0, solver.boldness * (_BOLDER if bound < best else _SHYER)), _LEAST_BOLDNESS
            )
        if bound < best:
            best = bound
            copy_prices(prices, solver.best_prices, problem.num_users)
    copy_prices(solver.mean_prices, prices, problem.num_users)
    bound = find_bound(problem, prices, shortlist)
    if bound > best:
        copy_prices(solver.best_prices, prices, problem.num_users)
        bound = find_bound(problem, prices, shortlist)
    lower_inside_bound(solver, bound)


@kernel
def propose(solver: Solver) -> bool:
    """Line the users up as they stand. Returns whether that beat the incumbent."""
    line_up(solver.problem, solver.screen, solver.lineup, solver.trial)
    return keep_better(solver.problem, solver.trial, solver.incumbent)


@inline
def _average_prices(solver: Solver, share: float) -> None:
    mean, prices = solver.mean_prices, solver.prices
    mean.grant += share * (prices.grant - mean.grant)
    for user in range(solver.problem.num_users):
        moved = mean.user[user] + share * (prices.user[user] - mean.user[user])
        mean.user[user] = larger(moved, -solver.problem.bonus[user])  # rounding must not pass the floor
