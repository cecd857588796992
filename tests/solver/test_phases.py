"""Each phase of the solver beside a naive twin."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from scheduler_service import solve
from scheduler_service.native.jit import kernel
from scheduler_service.scheduling.workspace import workspace
from scheduler_service.solver import (
    ascent,
    assignment,
    core,
    moves,
    pricing,
    resize,
    search,
    shortlist,
    start,
)
from scheduler_service.solver.state import NO_LIMIT
from tests.support.optimum import brute_force, options_of_array, relaxation, worth_of

SIZES = [(3, 5), (6, 11), (20, 9), (35, 20)]


@kernel
def run_phases(table, solver, last_phase):
    """In the driver's order, as far as asked."""
    solver.table_bound = result = pricing.price_table(table, solver)
    pricing.trace_table_path(table, solver)
    if last_phase == "assignment":
        assignment.assign_path(table, solver, -np.inf)
    if last_phase in ("shortlist", "ascent", "resize"):
        shortlist.select_shortlist(table, solver, 1e9, 10**6)
        result = shortlist.price_shortlist(table, solver)
    if last_phase == "ascent":
        for rounds in range(1, 30):
            solver.rounds = rounds
            ascent.ascend_on_shortlist(table, solver)
            result = solver.table_bound = pricing.price_table(table, solver)
    if last_phase == "resize":
        resize.resize_incumbent(table, solver)
    if last_phase in ("core", "search"):
        core.select_core(table, solver, 0.3 if last_phase == "core" else 1e3, 10**4)
        result = core.price_core(table, solver)
        core.find_losses(table, solver)
    if last_phase == "search":
        moves.prepare_moves(table, solver)
        search.sweep_labels(table, solver, 1e3, 4096)
    return result


def posed(rng, num_users, num_rbs):
    """A problem in the workspace, with random prices and the empty incumbent."""
    utilities = rng.random((num_users, num_rbs, num_rbs)) * np.sqrt(np.arange(1, num_rbs + 1))
    utilities *= np.add.outer(np.arange(num_rbs), np.arange(num_rbs)) < num_rbs
    utilities /= utilities.max()
    solve(utilities, max_iterations=0)
    table, solver = workspace().table, workspace().solver
    start.normalise(table, solver)
    solver["deadline_ns"] = solver["max_iterations"] = NO_LIMIT
    solver["prices"]["grant"], solver["prices"]["user"][:num_users] = 0, rng.uniform(0.05, 0.3, num_users)
    return utilities, solver["prices"]["user"][:num_users].copy(), table, solver


def longest_paths(utilities, prices):
    """From each boundary to the end, and from the start to each."""
    num_rbs = utilities.shape[1]
    worth = (utilities - prices[:, None, None]).max(axis=0)
    ahead, behind = np.zeros(num_rbs + 1), np.zeros(num_rbs + 1)
    for rb in range(num_rbs):
        back = num_rbs - 1 - rb
        ahead[back] = max([ahead[back + 1]] + [worth[back, n] + ahead[back + n + 1] for n in range(rb + 1)])
        behind[rb + 1] = max([behind[rb]] + [behind[s] + worth[s, rb - s] for s in range(rb + 1)])
    return ahead, behind


def path_of(solver):
    path = solver["path"]
    return list(
        zip(*(path[name][: path["length"]].tolist() for name in ("user", "start", "width")), strict=True)
    )


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("phase", ["pricing", "shortlist"])
def test_a_pass_finds_the_longest_path_and_its_bound(phase, size, rng):
    utilities, prices, table, solver = posed(rng, *size)
    bound, (ahead, behind) = run_phases(table, solver, phase), longest_paths(utilities, prices)
    assert solver["ahead"][: size[1] + 1] == pytest.approx(ahead, abs=1e-5)
    assert solver["behind"][: size[1] + 1] == pytest.approx(behind, abs=1e-5)
    assert bound == pytest.approx(ahead[0] + prices.sum(), rel=1e-5)
    assert solver["table_bound"] >= ahead[0] + prices.sum()
    assert sum(utilities[u, s, n - 1] - prices[u] for u, s, n in path_of(solver)) == pytest.approx(
        ahead[0], abs=1e-5
    )


@pytest.mark.parametrize("size", SIZES)
def test_the_assignment_is_the_best_for_the_paths_ranges(size, rng):
    for _ in range(20):
        utilities, _, table, solver = posed(rng, *size)
        run_phases(table, solver, "assignment")
        worths, trial = np.array([utilities[:, s, n - 1] for _, s, n in path_of(solver)]), solver["trial"]
        found = sum(
            utilities[u, trial["start"][u], trial["width"][u] - 1]
            for u in range(size[0])
            if trial["width"][u]
        )
        assert found == pytest.approx(worths[linear_sum_assignment(worths, maximize=True)].sum(), rel=1e-4)


@pytest.mark.parametrize("size", SIZES)
def test_the_ascent_approaches_the_relaxation(size, rng):
    utilities, prices, table, solver = posed(rng, *size)
    relaxed, first = (
        relaxation(options_of_array(utilities), size[1]),
        longest_paths(utilities, prices)[0][0] + prices.sum(),
    )
    solver["value"] = solver["gap_scale"] = 0.98 * relaxed
    assert relaxed <= run_phases(table, solver, "ascent") <= min(first, 1.03 * relaxed)


@pytest.mark.parametrize("size", SIZES)
def test_the_core_holds_exactly_the_undominated_candidates_within_reach(size, rng):
    utilities, prices, table, solver = posed(rng, *size)
    run_phases(table, solver, "core")
    (ahead, behind), held = longest_paths(utilities, prices), solver["core"]
    wanted = {
        (user, first, first + width)
        for user, first, width, worth, *_ in options_of_array(utilities)
        if ahead[0] - behind[first] - (worth - prices[user]) - ahead[first + width] <= 0.3
        and (width == 1 or worth > utilities[user, first : first + 2, width - 2].max())
    }
    places = [(rb, place) for rb in range(size[1]) for place in range(*held["first"][rb : rb + 2])]
    assert {(held["user"][place], rb, held["end"][place]) for rb, place in places} == wanted


@pytest.mark.parametrize("size", [(3, 5), (6, 11), (8, 8)])
def test_an_unbounded_label_sweep_is_brute_force_at_any_prices(size, rng):
    for _ in range(10):
        utilities, _, table, solver = posed(rng, *size)
        run_phases(table, solver, "search")
        assert solver["value"] == pytest.approx(
            worth_of(brute_force(options_of_array(utilities), size[1])), rel=1e-6
        )


def test_resizing_is_at_least_as_good_as_any_small_move_of_the_borders(rng):
    for _ in range(20):
        utilities, _, table, solver = posed(rng, 3, 9)
        solver["incumbent"]["start"][:3], solver["incumbent"]["width"][:3] = (0, 3, 6), 3
        run_phases(table, solver, "resize")
        for a, b in itertools.product((2, 3, 4), (5, 6, 7)):
            assert (
                solver["value"]
                >= utilities[0, 0, a - 1] + utilities[1, a, b - a - 1] + utilities[2, b, 8 - b] - 1e-6
            )


def test_the_first_prices_are_each_users_surplus_at_the_flat_price(rng):
    utilities, _, _, solver = posed(rng, 20, 9)
    kept = solve(utilities, max_iterations=0).user_prices
    surplus = (utilities - solver["flat_price"] * np.arange(1, 10)).max(axis=(1, 2))
    assert solver["flat_price"] > 0
    assert kept == pytest.approx(surplus.clip(0), abs=1e-6)
