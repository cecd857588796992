"""What a run counts, in bounded memory however long it lasts."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scheduler_service.emulator.channel import Array

LATE_US = 1000
LEAST_USER_MBPS = 0.001  # in the geometric mean, which one starved user would otherwise make 0
SHORTEST_STAY_TTIS = 200  # a shorter stay says little about a user's throughput
_STAYS_KEPT, _GRID_TTIS, _LATENCY_TTIS, _ERROR_WINDOWS = 100_000, 120, 2000, 200
ERROR_WINDOW_TTIS = 250


class Distribution:
    """Positive values, kept to three significant digits or whole units, and rounded up."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, value: float) -> None:
        """Count one value."""
        step = 1 if value < 1000 else 10 ** (int(math.log10(value)) - 2)
        self._counts[math.ceil(value / step) * step] += 1

    def percentile(self, percent: float) -> int | None:
        """The least value that this share does not exceed, or None if there are none."""
        wanted = self._counts.total() * percent / 100
        for value, count in sorted(self._counts.items()):
            if (wanted := wanted - count) <= 0:
                return value
        return None


@dataclass
class Tally:
    """Shared by all the cells of a run."""

    offered_bits: int = 0
    delivered_bits: int = 0
    queued_bits: int = 0
    dropped_bits: int = 0
    answers: int = 0
    within_budget: int = 0
    late_answers: int = 0
    proven: int = 0
    gaps: int = 0
    total_gap: float = 0.0
    first_tries: int = 0
    first_failures: int = 0
    server_us: Distribution = field(default_factory=Distribution)
    round_trip_us: Distribution = field(default_factory=Distribution)
    delay_ms: Distribution = field(default_factory=Distribution)
    modulations: Counter[str] = field(default_factory=Counter)
    stays: deque[tuple[int, int, int, int]] = field(default_factory=lambda: deque(maxlen=_STAYS_KEPT))
    # For the report: the latest stretch of each.
    grid: deque[tuple[list[int], list[Any]]] = field(default_factory=lambda: deque(maxlen=_GRID_TTIS))
    latency_us: deque[float] = field(default_factory=lambda: deque(maxlen=_LATENCY_TTIS))
    errors: deque[list[int]] = field(default_factory=lambda: deque(maxlen=_ERROR_WINDOWS))
    """[window, first tries, failures]"""

    def count_answer(
        self, decision: dict[str, Any], budget_us: int, server_us: float, trip_us: float
    ) -> None:
        """Record one answer's quality and times."""
        self.answers += 1
        self.within_budget += server_us <= budget_us
        self.late_answers += trip_us > LATE_US
        self.proven += decision["status"] == "optimal"
        if decision["gap"] is not None:
            self.gaps, self.total_gap = self.gaps + 1, self.total_gap + decision["gap"]
        self.server_us.add(server_us)
        self.round_trip_us.add(trip_us)
        self.latency_us.append(server_us)
        for grant in decision["grants"]:
            self.modulations[grant["modulation"]] += 1

    def count_first_try(self, tti: int, is_decoded: bool) -> None:
        """Record a block's first transmission."""
        if not self.errors or self.errors[-1][0] != tti // ERROR_WINDOW_TTIS:
            self.errors.append([tti // ERROR_WINDOW_TTIS, 0, 0])
        self.errors[-1][1] += 1
        self.errors[-1][2] += not is_decoded
        self.first_tries, self.first_failures = self.first_tries + 1, self.first_failures + (not is_decoded)

    def count_stay(self, cell: int, user_id: int, ttis: int, delivered_bits: int) -> None:
        """Record a user who has left, or who is there at the end."""
        self.stays.append((cell, user_id, ttis, delivered_bits))

    def user_mbps(self) -> dict[tuple[int, int], float]:
        """By cell and id, each user's throughput while it was there."""
        ttis: Counter[tuple[int, int]] = Counter()
        bits: Counter[tuple[int, int]] = Counter()
        for cell, user_id, stay_ttis, stay_bits in self.stays:
            ttis[cell, user_id] += stay_ttis
            bits[cell, user_id] += stay_bits
        shortest = min(SHORTEST_STAY_TTIS, max(ttis.values(), default=0))
        return {user: bits[user] / ttis[user] / 1e3 for user in sorted(ttis) if ttis[user] >= shortest}

    def figures(self, ttis: int) -> dict[str, Any]:
        """The measured part of a run's summary. A figure with nothing to measure is None."""
        return {
            "throughput_mbps": _share(self.delivered_bits / 1e3, ttis) or 0.0,
            **fairness(np.array(list(self.user_mbps().values()))),
            "bler": _share(self.first_failures, self.first_tries),
            "delay_p50_ms": self.delay_ms.percentile(50),
            "delay_p99_ms": self.delay_ms.percentile(99),
            "server_p50_us": self.server_us.percentile(50),
            "server_p99_us": self.server_us.percentile(99),
            "server_p999_us": self.server_us.percentile(99.9),
            "round_trip_p50_us": self.round_trip_us.percentile(50),
            "round_trip_p99_us": self.round_trip_us.percentile(99),
            "within_budget": _share(self.within_budget, self.answers),
            "late_answers": self.late_answers,
            "proven_optimal": _share(self.proven, self.answers),
            "mean_gap": _share(self.total_gap, self.gaps),
            "offered_bits": self.offered_bits,
            "delivered_bits": self.delivered_bits,
            "queued_bits": self.queued_bits,
            "dropped_bits": self.dropped_bits,
        }


def fairness(user_mbps: Array) -> dict[str, float | None]:
    """How evenly the users fared."""
    if not user_mbps.any():
        return {"geomean_user_mbps": 0.0, "p5_user_mbps": 0.0, "jain": None}
    return {
        "geomean_user_mbps": float(np.exp(np.log(user_mbps.clip(LEAST_USER_MBPS)).mean())),
        "p5_user_mbps": float(np.percentile(user_mbps, 5)),
        "jain": float(user_mbps.mean() ** 2 / (user_mbps**2).mean()),
    }


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None
