"""The Prometheus metrics. No label holds a cell or user id, so the series are few and fixed."""

from collections.abc import Callable, Sequence

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)

from scheduler_service.limits import OPTIMAL_GAP
from scheduler_service.radio.lte import MODULATIONS
from scheduler_service.scheduling import workspace as fields
from scheduler_service.scheduling.cell import Answer
from scheduler_service.scheduling.intake import Order

_TIME_EDGES_S = [
    us / 1e6 for us in (50, 75, 100, 150, 200, 250, 300, 400, 450, 500, 600, 1000, 2000, 1e4, 1e5)
]
_GAP_EDGES = (OPTIMAL_GAP, 5e-4, 1e-3, 5e-3, 1e-2, 5e-2)
_REFUSAL_REASONS = ("invalid", "too_large", "unauthorized", "not_ready", "connection")


class Metrics:
    """Label children are bound once, here."""

    def __init__(self, count_cells: Callable[[], int]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = CollectorRegistry()
        ProcessCollector(namespace="scheduler", registry=self._registry)
        Gauge("scheduler_cells", "Cells in memory", registry=self._registry).set_function(count_cells)
        self._request_s = self._histogram("request_duration_seconds", "Arrival to response", _TIME_EDGES_S)
        self._solve_s = self._histogram("solve_duration_seconds", "Validated input to grants", _TIME_EDGES_S)
        self._gap = self._histogram("gap_ratio", "Proven gap", _GAP_EDGES)
        self._ttis = self._counters("ttis", "TTIs scheduled", "status", ("optimal", "feasible"))
        self._starts = self._counters("starts", "Starts of the dual solver", "kind", ("warm", "cold"))
        self._grants = self._counters("grants", "Grants", "modulation", MODULATIONS)
        self.refusals = self._counters("refusals", "Requests refused", "reason", _REFUSAL_REASONS)
        self._budget_misses = self._counter("budget_misses", "TTIs that took longer than their budget")
        self._rbs_granted = self._counter("rbs_granted", "RBs granted")
        self._rbs_offered = self._counter("rbs_offered", "RBs not reserved")
        self._bits_granted = self._counter("bits_granted", "Bits of new data granted")
        self._solver_errors = self._counter("solver_errors", "TTIs answered by a baseline after an error")
        self.unremembered = self._counter("unremembered_ttis", "TTIs of cells that found memory full")

    def count_tti(self, order: Order, answer: Answer, totals: list[float], duration_s: float) -> None:
        """Record one answered request."""
        self._request_s.observe(duration_s)
        self._solve_s.observe(answer.solve_us / 1e6)
        self._ttis["optimal" if answer.is_optimal else "feasible"].inc()
        if duration_s * 1e6 > order.budget_us:
            self._budget_misses.inc()
        if answer.gap is not None:
            self._gap.observe(answer.gap)
            self._starts["warm" if answer.is_warm else "cold"].inc()
        elif order.solver == fields.CANONICAL_DUAL:
            self._solver_errors.inc()
        self._rbs_offered.inc(totals[fields.RBS_OFFERED])
        self._rbs_granted.inc(totals[fields.RBS_GRANTED])
        self._bits_granted.inc(totals[fields.NEW_BITS])
        for modulation, count in zip(MODULATIONS, totals[fields.GRANTS_BY_MODULATION :], strict=True):
            self._grants[modulation].inc(count)

    def render(self) -> bytes:
        """The text that Prometheus scrapes."""
        return generate_latest(self._registry)

    def _histogram(self, name: str, meaning: str, edges: Sequence[float]) -> Histogram:
        return Histogram(f"scheduler_{name}", meaning, buckets=edges, registry=self._registry)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"scheduler_{name}", meaning, labels, registry=self._registry)

    def _counters(self, name: str, meaning: str, label: str, values: Sequence[str]) -> dict[str, Counter]:
        family = self._counter(name, meaning, label)
        return {value: family.labels(value) for value in values}
