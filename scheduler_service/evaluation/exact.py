"""General solvers on the binary program. Each returns the indices of the candidates that it grants."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array, csr_array, vstack

from scheduler_service.evaluation.program import Program
from scheduler_service.limits import OPTIMAL_GAP
from scheduler_service.native.records import Array

_SCALE = 1e3  # HiGHS's tolerances are absolute


def solve_with_highs(
    program: Program,
    *,
    use_every_rb: bool = False,
    presolve: bool = False,
    gap: float = OPTIMAL_GAP,
    time_limit_s: float = 600,
) -> Array | None:
    """None if no allocation was found, as can happen under the paper's rule that every RB is used."""
    if not len(program.user):
        return None if use_every_rb else np.array([], int)
    options = {"presolve": presolve, "mip_rel_gap": gap, "time_limit": time_limit_s}

    def best(worth: Array, constraints: list[LinearConstraint], allowed: Array | float = 1.0) -> Array | None:
        found = milp(
            -worth, constraints=constraints, integrality=1, bounds=Bounds(0, allowed), options=options
        )
        return None if found.x is None else np.flatnonzero(found.x > 0.5)

    rules, utility = [_rules(program, use_every_rb)], program.bonus + program.gain
    chosen = best(_SCALE * utility / utility.max(), rules)
    if chosen is None or not (len(chosen) and program.bonus.any()):
        return chosen
    # The costs of power drown beside the bonuses. So fix how many users of each bonus are served,
    # and minimise those costs alone, at their own scale, until that scale stops falling.
    kinds = np.unique(program.bonus)[:, None] == program.bonus
    served = kinds[:, chosen].sum(axis=1)
    rules.append(LinearConstraint(csr_array(kinds * 1.0), served, served))
    while True:
        cost = -program.gain[chosen].sum()
        affordable = program.gain >= -cost * 1.001
        cheaper = best(_SCALE * program.gain * affordable / cost, rules, affordable * 1.0)
        chosen = chosen if cheaper is None else cheaper
        if -program.gain[chosen].sum() > cost / 10:
            return chosen


def _rules(program: Program, use_every_rb: bool) -> LinearConstraint:
    """Each RB at most once, each user at most once, and at most `max_grants` in all."""
    count, rbs = len(program.user), np.arange(program.num_rbs)[:, None]
    covers = csr_array((program.start <= rbs) & (rbs < program.start + program.width))
    belongs = coo_array((np.ones(count), (program.user, np.arange(count))), (program.num_users, count))
    rows, upper = [covers, belongs], [1] * (program.num_rbs + program.num_users)
    if program.max_grants < program.num_users:
        rows, upper = [*rows, csr_array(np.ones((1, count)))], [*upper, program.max_grants]
    lower = np.where(use_every_rb & (np.arange(len(upper)) < program.num_rbs), 1, -np.inf)
    return LinearConstraint(vstack(rows, "csc", float), lower, upper)


def solve_with_cp_sat(program: Program, *, time_limit_s: float = 600) -> Array | None:
    """On one core, with the relaxation in use. For the rate objectives; needs OR-Tools."""
    from ortools.sat.python import cp_model

    model = cp_model.CpModel()
    granted = np.array([model.new_bool_var("") for _ in program.user], object)
    for rb in range(program.num_rbs):
        model.add_at_most_one(granted[(program.start <= rb) & (rb < program.start + program.width)].tolist())
    for user in range(program.num_users):
        model.add_at_most_one(granted[program.user == user].tolist())
    model.add(cp_model.LinearExpr.sum(granted.tolist()) <= program.max_grants)
    worth = np.round(1e6 * program.gain / program.gain.max()).astype(int)
    model.maximize(cp_model.LinearExpr.weighted_sum(granted.tolist(), worth.tolist()))
    solver = cp_model.CpSolver()
    settings = solver.parameters
    settings.num_workers, settings.linearization_level, settings.cp_model_presolve = 1, 2, False
    settings.cp_model_probing_level = settings.symmetry_level = 0
    settings.relative_gap_limit, settings.max_time_in_seconds = OPTIMAL_GAP, time_limit_s
    if solver.solve(model) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return None
    return np.flatnonzero([solver.boolean_value(each) for each in granted])
