"""The canonical dual solver's main loop. It knows no utility until a screen hands it one:

    pose(solver)                  # then offer any allocations at hand
    choose_probes(...)            # then fill `opening.best`
    set_out(solver, warm)
    while True:
        ...                       # run the screen over every user
        if not advance(solver):
            break
    finish(solver, warm)

The first screen and one pass run whatever the limits, and give a bound.
"""

import numpy as np

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lowering import copy_items
from scheduler_service.native.machine import clock_ns, larger, smaller
from scheduler_service.solver import clock
from scheduler_service.solver.ascent import ascend, propose
from scheduler_service.solver.clock import lap
from scheduler_service.solver.lineup import note_allocation, note_path, seat_at_favourites
from scheduler_service.solver.moves import prepare_moves
from scheduler_service.solver.opening import WarmStart, keep_prices, set_first_prices
from scheduler_service.solver.potentials import bound_outsiders, settle_potentials
from scheduler_service.solver.prices import fill_prices, price_at_surplus
from scheduler_service.solver.problem import add_up, keep_better, settle_limits
from scheduler_service.solver.screen import MAX_CANDIDATES, price_ranges
from scheduler_service.solver.search import MAX_BEAM, sweep_labels, trace_cheapest
from scheduler_service.solver.shortlist import find_bound, find_losses, keep_within, take_candidates, trace_path
from scheduler_service.solver.state import Solver, gap_to, is_proven, lower_inside_bound, may_go_on, resolution
from scheduler_service.solver.steps import forget_steps


@kernel
def pose(solver: Solver) -> None:
    """Take a new `problem`, with the empty allocation as incumbent."""
    problem = solver.problem
    settle_limits(problem)
    solver.incumbent.width[: problem.num_users] = 0
    add_up(problem, solver.incumbent)
    solver.bound = solver.incumbent.value if problem.grant_limit == 0 else np.inf
    solver.nt = solver.screens = solver.rounds = solver.shortlist.passes = 0
    solver.beam, solver.sweep_ns = int(problem.t[5]), 0.0


@kernel
def set_out(solver: Solver, warm: WarmStart) -> None:
    """Choose the first prices, and get the first screen ready."""
    problem, screen, opening, t = solver.problem, solver.screen, solver.opening, solver.problem.t
    set_first_prices(problem, opening, warm, screen)
    shared, own = t[0] * opening.grant_worth + t[39] * opening.flat_price, t[55]
    if problem.has_bonus:
        shared, own = t[56] * opening.flat_price, t[57]
    has_time = may_go_on(solver, 0)
    if not warm.num_rbs:
        shared *= t[64]
    for user in range(problem.num_users):
        screen.margin[user] = shared + own * opening.size[user] if has_time else 0.0
    screen.is_self_priced = True
    screen.row_quota, screen.user_quota = int(t[1]), int(t[44] + t[58] * problem.num_rbs / problem.grant_limit)
    price_ranges(problem, screen)
    lap(solver.clock, clock.OPENING)


@kernel
def advance(solver: Solver) -> bool:
    """Work on what the screen has found. Returns whether to screen again."""
    t = solver.problem.t
    screen_ns = lap(solver.clock, clock.SCREEN)
    solver.screens += 1
    _take_screen(solver)
    solver.screen_ns = (screen_ns + lap(solver.clock, clock.BOUND)) * (t[31] if solver.screens == 1 else t[59])
    if solver.screens == 1:
        _first_incumbent(solver)
    _tr(solver)
    while not is_proven(solver, solver.bound) and may_go_on(solver, 2000):
        solver.rounds += 1
        wants_screen = not is_proven(solver, solver.outside_bound)
        kept_ns = solver.screen_ns if wants_screen and may_go_on(solver, t[60] * solver.screen_ns) else 0.0
        if not is_proven(solver, solver.inside_bound):
            by_strides = solver.rounds == 1 or (solver.problem.has_bonus and solver.rounds <= t[61])
            ascend(solver, int(t[2] if solver.rounds == 1 else t[3]), by_strides, kept_ns + t[32] * solver.screen_ns)
            lap(solver.clock, clock.PRICES)
            is_last_chance = not may_go_on(solver, (1 + t[36]) * solver.screen_ns)
            is_wide = gap_to(solver, solver.inside_bound) > t[33] * solver.incumbent.scale
            if is_wide or solver.rounds > 1 or is_last_chance:
                _search(solver, kept_ns)
        _tr(solver)
        outside_gap = gap_to(solver, solver.outside_bound)
        if not is_proven(solver, solver.outside_bound) and outside_gap > t[34] * gap_to(solver, solver.inside_bound):
            if not is_proven(solver, solver.bound) and may_go_on(solver, solver.screen_ns * t[66]) and solver.screens != t[67]:

                _screen_again(solver)
                return True
            if is_proven(solver, solver.inside_bound) or (solver.screens == t[67] and solver.rounds >= t[68]):
                return False
    return False


@kernel
def _tr(s: Solver) -> None:
    if s.nt < 500:
        t = s.tr[s.nt * 6:]
        t[0], t[1], t[2], t[3], t[4], t[5] = s.screens, s.screen.size, s.inside_bound, s.outside_bound, s.bound, s.incumbent.value
        s.nt += 1


@inline
def _take_screen(solver: Solver) -> None:
    """Make a shortlist of the screen's candidates, and bound what is on it and what is not."""
    problem, screen, shortlist = solver.problem, solver.screen, solver.shortlist
    take_candidates(problem, screen, shortlist)
    for rb in range(problem.num_rbs):
        shortlist.idle[rb] = (screen.potential[rb + 1] - screen.potential[rb]) * (problem.t[46] if solver.screens <= problem.t[47] and not problem.has_bonus else 0.0)
    if solver.screens == 1:
        for user in range(problem.num_users):
            screen.level[user] = larger(screen.best[user], screen.floor[user])
        price_at_surplus(problem, screen.level, solver.prices)
    else:
        for user in range(problem.num_users):
            least = smaller(screen.floor[user] + problem.t[48] * screen.margin[user], screen.best[user])
            solver.prices.user[user] = larger(solver.prices.user[user], least - solver.prices.grant)
    bound, solver.inside_bound = find_bound(problem, solver.prices, shortlist), np.inf
    solver.outside_bound = bound_outsiders(problem, screen, shortlist, solver.potentials)
    lower_inside_bound(solver, bound)


@inline
def _first_incumbent(solver: Solver) -> None:
    problem, t = solver.problem, solver.problem.t
    seat_at_favourites(problem, solver.screen, solver.lineup, solver.screen.level)
    trace_path(problem, solver.shortlist)
    note_path(problem, solver.shortlist, solver.lineup)
    propose(solver)
    gap = smaller(gap_to(solver, solver.bound), 0.18 * solver.incumbent.scale)
    forget_steps(problem, solver.steps, 0.0 if problem.has_bonus else t[6] * gap, solver.screen.margin)
    solver.boldness = 0.7
    lap(solver.clock, clock.ALLOCATE)


@kernel
def _search(solver: Solver, kept_ns: float) -> None:
    """After `find_bound`, search the candidates whose loss leaves them a chance to beat the incumbent."""
    problem, shortlist, search, t = solver.problem, solver.shortlist, solver.search, solver.problem.t
    bound = shortlist.ahead[0] + shortlist.prices_total
    limit = gap_to(solver, bound) - resolution(solver)
    if limit <= 0 or is_proven(solver, solver.inside_bound):
        lower_inside_bound(solver, smaller(solver.inside_bound, solver.incumbent.value) if limit <= 0 else bound)
        return
    find_losses(problem, shortlist)
    if is_proven(solver, solver.outside_bound):
        keep_within(problem, shortlist, limit)
    reach = limit
    if solver.beam < 100:
        reach = smaller(limit, t[35] * solver.opening.grant_worth * solver.rounds)
    prepare_moves(problem, solver.prices, shortlist, reach, solver.moves)
    began_ns = clock_ns()
    left_ns = solver.clock.deadline_ns - int(kept_ns) - began_ns
    search.beam = solver.beam if solver.sweep_ns == 0 else int(larger(smaller(solver.beam, left_ns / solver.sweep_ns), 2))
    search.deadline_ns = solver.clock.deadline_ns
    proven = smaller(sweep_labels(problem, solver.moves, search, limit), reach)
    solver.sweep_ns = (clock_ns() - began_ns) / search.beam
    solver.beam = smaller(int(solver.beam * t[4]), MAX_BEAM)
    if trace_cheapest(problem, shortlist, solver.moves, search, solver.prices.grant, solver.trial):
        if keep_better(problem, solver.trial, solver.incumbent):
            note_allocation(problem, solver.incumbent, solver.lineup)
            propose(solver)
    lower_inside_bound(solver, solver.incumbent.value if proven >= limit else larger(bound - proven, solver.incumbent.value))
    lap(solver.clock, clock.SEARCH)


@inline
def _screen_again(solver: Solver) -> None:
    """At the present prices, with a margin that lets in all that could matter, if that is not too much."""
    problem, screen, t = solver.problem, solver.screen, solver.problem.t
    gap = gap_to(solver, find_bound(problem, solver.prices, solver.shortlist))
    settle_potentials(problem, solver.shortlist, screen.potential, solver.potentials)
    old = t[50] if gap_to(solver, solver.bound) > t[49] * solver.incumbent.scale and solver.screens < 4 and not problem.has_bonus else 0.0
    for rb in range(problem.num_rbs + 1):
        screen.potential[rb] = old * screen.potential[rb] + (1 - old) * solver.potentials.settled[rb]
    copy_items(solver.shortlist.charge, screen.level, problem.num_users)
    growth, num_grants = t[40] ** smaller(solver.screens - 1.0, 200.0), larger(solver.incumbent.num_grants, 1)
    grant_worth = larger(solver.incumbent.scale, 1e-300) / num_grants
    wanted = larger(larger(gap * t[41], t[51] * gap_to(solver, solver.bound) / num_grants), t[42] * grant_worth)
    for user in range(problem.num_users):
        most = t[37] * grant_worth * growth
        if problem.has_bonus and solver.screens < t[54]:
            most = t[56] * solver.opening.flat_price + t[62] * solver.opening.size[user] * growth
        screen.margin[user] = smaller(wanted, most)
    screen.is_self_priced = problem.has_bonus and solver.screens < t[54]
    if not may_go_on(solver, t[53] * solver.screen_ns):
        for user in range(problem.num_users):
            screen.margin[user] *= t[65]
    screen.row_quota = int(smaller(t[43] * growth, 1000.0))
    screen.user_quota = int(smaller((t[45] + t[63] * problem.num_rbs / problem.grant_limit) * growth, MAX_CANDIDATES / 2))
    price_ranges(problem, screen)
    lap(solver.clock, clock.BOUND)


@inline
def _markup(solver: Solver) -> float:
    """Without time for any step, at least move all prices by how far the users' favourites miss the band."""
    problem, screen, demand = solver.problem, solver.screen, 0
    for user in range(problem.num_users):
        for found in range(screen.first[user], screen.first[user + 1] if solver.prices.user[user] > 0 else 0):
            if screen.surplus[found] >= screen.best[user]:
                demand += screen.end[found] - screen.start[found]
                break
    return 1 + 0.3 * (demand - problem.num_free_rbs) / (demand + problem.num_free_rbs)


@kernel
def finish(solver: Solver, warm: WarmStart) -> None:
    """Leave the RB prices in `potentials.settled`, and keep them for the next problem."""
    problem = solver.problem
    if solver.screens == 1 and solver.rounds > 0:
        settle_potentials(problem, solver.shortlist, solver.screen.potential, solver.potentials)
    else:
        factor = _markup(solver) if solver.screens == 1 and not problem.has_bonus else 1.0
        for rb in range(problem.num_rbs + 1):
            solver.potentials.settled[rb] = factor * solver.screen.potential[rb]
    keep_prices(problem, solver.opening, solver.potentials.settled, 1.0 if problem.has_bonus else problem.t[26], warm)
    solver.bound = larger(solver.bound, solver.incumbent.value)
    lap(solver.clock, clock.BOUND)


@inline
def pass_over(solver: Solver, warm: WarmStart) -> None:
    """In place of all that follows `pose`, for a problem whose `grant_limit` is 0."""
    solver.potentials.settled[: solver.problem.num_rbs + 1] = 0.0
    fill_prices(solver.prices, 0.0, solver.problem.num_users)
    keep_prices(solver.problem, solver.opening, solver.potentials.settled, 0.0, warm)
