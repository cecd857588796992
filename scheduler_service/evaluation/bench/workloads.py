"""The problems that the benchmark poses: consecutive TTIs of seeded cells."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from scheduler_service.client import pack_gains
from scheduler_service.emulator.cell import EmulatedCell
from scheduler_service.emulator.channel import Fading, drop_users
from scheduler_service.emulator.scenario import Scenario
from scheduler_service.emulator.tally import Tally
from scheduler_service.library import Scheduler

Row = dict[str, Any]
Request = dict[str, Any]
Size = tuple[int, int]
_TARGETS_BPS = (32e3, 64e3, 140e3, 140e3, 300e3)
_LIVE_KBPS_PER_RB = 300  # about three quarters of what the cell can carry
_SETTLING_TTIS = 200


@dataclass(frozen=True)
class Plan:
    """How much to measure."""

    seed: int = 1
    sizes: tuple[Size, ...] = ((10, 25), (20, 50), (50, 100))
    cells: int = 8
    ttis: int = 500
    exact_limit_s: float = 60
    table_one_steps: int = 20_000
    margin_seeds: int = 10
    margin_ttis: int = 3000


QUICK = Plan(sizes=((10, 25),), cells=2, ttis=60, table_one_steps=300, margin_seeds=1, margin_ttis=100)


def name_of(size: Size) -> str:
    """As in 10 x 25."""
    return "{} x {}".format(*size)


@cache
def cells_of(workload: str, size: Size, plan: Plan) -> list[list[Request]]:
    """By cell and TTI, the requests of `rate`, `min_power` or `live`."""
    if workload == "live":
        return [_live_cell(size, plan, number) for number in range(plan.cells)]
    return [_moving_cell(workload, size, plan, number) for number in range(plan.cells)]


def _moving_cell(workload: str, size: Size, plan: Plan, number: int) -> list[Request]:
    """Full buffers, a new channel in every TTI, and weights that drift around fair ones."""
    (num_users, num_rbs), rng = size, np.random.default_rng([plan.seed, number])
    mean_gain_db, fading = drop_users(rng, num_users, 1.0), Fading(rng, num_users, num_rbs, "ETU", 3)
    fair_weights = 1 / np.log2(1 + 10 ** ((mean_gain_db + 10) / 10))
    objective = "min_power" if workload == "min_power" else "weighted_rate"
    requests = []
    for tti in range(plan.ttis):
        users: list[dict[str, Any]] = [
            {"id": user, "gains_db": pack_gains(row), "peak_power_dbm": 10}
            for user, row in enumerate(fading.advance() + mean_gain_db[:, None])
        ]
        for user, weight in enumerate((fair_weights * rng.lognormal(0, 0.02, num_users)).tolist()):
            target = {"target_rate_bps": _TARGETS_BPS[user % len(_TARGETS_BPS)]}
            users[user] |= {"weight": weight} if workload == "rate" else target
        requests.append({"tti": tti, "num_rbs": num_rbs, "objective": objective, "users": users})
    return requests


def _live_cell(size: Size, plan: Plan, number: int) -> list[Request]:
    """Recorded from the closed loop: bursts in buffers, HARQ, proportional fairness and `max_grants`."""
    num_users, num_rbs = size
    rate_kbps = _LIVE_KBPS_PER_RB * num_rbs / num_users
    scenario = Scenario(
        *size, seed=plan.seed, traffic="bursts", rate_kbps=rate_kbps, max_grants=num_users * 2 // 5
    )
    cell, scheduler, requests = EmulatedCell(scenario, number, Tally()), Scheduler(), []
    for _ in range(_SETTLING_TTIS + plan.ttis):
        requests.append(cell.next_report())
        cell.apply(dict(scheduler.schedule(requests[-1])))
    return requests[_SETTLING_TTIS:]
