"""The sections that time the scheduler in process, with no HTTP."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from scheduler_service.client import encode_report
from scheduler_service.evaluation.bench.workloads import Plan, Request, Row, Size, cells_of, name_of
from scheduler_service.evaluation.exact import solve_with_cp_sat, solve_with_highs
from scheduler_service.evaluation.program import Program, program_of
from scheduler_service.contract.limits import MAX_BUDGET_US, MAX_RBS, MAX_USERS
from scheduler_service.native.machine import now_ns
from scheduler_service.native.records import Array
from scheduler_service.radio.lte import LEGAL_WIDTH
from scheduler_service.scheduling.cell import Cell
from scheduler_service.scheduling.intake import load_report
from scheduler_service.scheduling.warmup import warm_up
from scheduler_service.scheduling.workspace import SOLVERS, workspace
from scheduler_service.solver.clock import PHASES

_BUDGETS_US = (100, 200, 300, 400, 500, 1000, 2000, 5000)
_MOST_CP_SAT_CANDIDATES = 20_000


def _replay(cells: list[list[Request]], is_cold: bool = False, **settings: Any) -> list[dict[str, Any]]:
    """Each TTI's response, with the time of each phase added."""
    warm_up()
    work, responses = workspace(), []
    for requests in cells:
        cell, raw = Cell("bench"), []
        for body in [encode_report(request | settings) for request in requests]:
            if is_cold:
                cell.warm["num_rbs"] = 0
            arrival_ns = now_ns()
            order = load_report(body, work)
            loaded_ns = now_ns()
            answer = cell.schedule(order, work, arrival_ns)
            raw.append(
                (answer, loaded_ns - arrival_ns, now_ns() - arrival_ns, work.solver["phase_ns"].tolist())
            )
        for answer, parse_ns, total_ns, phase_ns in raw:
            times_us = {"parse": parse_ns / 1e3, "total": total_ns / 1e3}
            times_us |= {phase: each / 1e3 for phase, each in zip(PHASES, phase_ns, strict=True)}
            responses.append(json.loads(answer.text) | times_us | {"grants": None, "unserved": None})
    return responses


def _proof(responses: list[dict[str, Any]]) -> Row:
    if responses[0]["gap"] is None:
        return {"proven_gap_pct": None, "proven_pct": None}
    return {
        "proven_gap_pct": 100 * np.mean([each["gap"] for each in responses]),
        "proven_pct": 100 * np.mean([each["status"] == "optimal" for each in responses]),
    }


def side_by_side(plan: Plan) -> Iterator[Row]:
    """Ours and the baselines solve every TTI. General solvers, and the true gap, take each cell's last."""
    for size in plan.sizes:
        cells, responses = cells_of("rate", size, plan), defaultdict[str, list[dict[str, Any]]](list)
        times_us, values = defaultdict[str, list[float]](list), defaultdict[str, list[float]](list)
        for requests in cells:  # cell by cell, so that a noisy spell hits every solver
            runs = {"warm": _replay([requests]), "cold": _replay([requests], is_cold=True)}
            for name, run in (
                runs | {name: _replay([requests], solver=name) for name in SOLVERS[1:]}
            ).items():
                responses[name] += run
                times_us[name] += [response["solve_us"] for response in run]
                values[name].append(run[-1]["value"])
            program = program_of(requests[-1])
            for name, solve in _general_solvers(program, plan, size).items():
                began_s, chosen = time.perf_counter(), solve(program)
                times_us[name].append((time.perf_counter() - began_s) * 1e6)
                values[name].append(0.0 if chosen is None else program.utility(chosen))
        best = np.max(list(values.values()), axis=0)
        for name, each_us in times_us.items():
            yield {
                "size": name_of(size),
                "solver": name,
                "problems": len(each_us),
                "p50_us": np.median(each_us),
                "p99_us": np.percentile(each_us, 99) if name in responses else None,
                "times_ours": np.median(each_us) / np.median(times_us["warm"]),
                "true_gap_pct": 100 * np.mean(1 - values[name] / best).round(9),
                **_proof(responses.get(name, [{"gap": None}])),
            }


def _general_solvers(
    program: Program, plan: Plan, size: Size
) -> dict[str, Callable[[Program], Array | None]]:
    solvers = {"highs": partial(solve_with_highs, time_limit_s=plan.exact_limit_s)}
    if size == plan.sizes[0]:  # enough to show which setting is faster
        solvers["highs_presolve"] = partial(solve_with_highs, presolve=True)
    if find_spec("ortools") and len(program.user) <= _MOST_CP_SAT_CANDIDATES:
        solvers["cp_sat"] = partial(solve_with_cp_sat, time_limit_s=plan.exact_limit_s)
    return dict(solvers)


def phases(plan: Plan) -> Iterator[Row]:
    """`table` is all that lies outside the parser and the solver: mostly the table, and the response."""
    for size in plan.sizes:
        responses = _replay(cells_of("rate", size, plan))
        means = {name: np.mean([each[name] for each in responses]) for name in ("parse", *PHASES, "total")}
        yield {
            "size": name_of(size),
            "parse": means["parse"],
            "table": 2 * means["total"] - sum(means.values()),
            **means,
        }


def budgets(plan: Plan) -> Iterator[Row]:
    """The value is given as a share of the best at any budget."""
    cells = [requests[: plan.ttis // 5] for requests in cells_of("rate", plan.sizes[-1], plan)]
    runs = {budget_us: _replay(cells, budget_us=budget_us) for budget_us in _BUDGETS_US}
    values = {budget_us: np.array([each["value"] for each in run]) for budget_us, run in runs.items()}
    best = np.max(list(values.values()), axis=0)
    for budget_us, run in runs.items():
        yield {
            "size": name_of(plan.sizes[-1]),
            "budget_us": budget_us,
            "p50_us": np.median([each["total"] for each in run]),
            "value_pct": 100 * np.mean(values[budget_us] / best),
            **_proof(run),
        }


def scale(plan: Plan) -> Iterator[Row]:
    """A budget of 1 us buys the table and one pass, whose cost per candidate should not grow."""
    for size in (*plan.sizes, (200, MAX_RBS), (MAX_USERS, MAX_RBS)):
        cells = cells_of("rate", size, replace(plan, ttis=5))
        candidates = size[0] * sum(size[1] - width + 1 for width in range(size[1] + 1) if LEGAL_WIDTH[width])
        least_us = np.median([each["total"] for each in _replay(cells, budget_us=1)])
        responses = _replay(cells, budget_us=MAX_BUDGET_US)
        yield {
            "size": name_of(size),
            "candidates": candidates,
            "ns_per_candidate": 1e3 * least_us / candidates,
            "p50_us": np.median([each["total"] for each in responses]),
            "max_us": max(each["total"] for each in responses),
            "worst_gap_pct": 100 * max(each["gap"] for each in responses),
            **_proof(responses),
        }
