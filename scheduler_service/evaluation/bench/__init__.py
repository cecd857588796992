"""The benchmark. Each section yields rows of figures; docs/performance.md gives the method."""

import os
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

from scheduler_service.evaluation.bench import quality, service, solvers
from scheduler_service.evaluation.bench.workloads import Plan, Row

SECTIONS: dict[str, tuple[str, Callable[[Plan], Iterator[Row]]]] = {
    "solvers": ("Solvers on the same problems, in process", solvers.side_by_side),
    "phases": ("Mean time per phase, us", solvers.phases),
    "budgets": ("Quality against the budget", solvers.budgets),
    "scale": ("Growth with the problem, at a budget of 100 ms", solvers.scale),
    "http": ("Over HTTP, with /metrics scraped once a second", service.round_trips),
    "table_one": ("The paper's Table I", quality.table_one),
    "margins": ("Closed loop: our geometric-mean throughput over each baseline's", quality.margins),
}


def describe_machine() -> dict[str, str]:
    """What a reader needs to judge the times."""
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    cpu = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine()
    )
    versions = {name: version(name) for name in ("uplink-scheduler", "numba", "scipy")}
    return {"cpu": cpu, "cores": str(os.cpu_count()), "python": platform.python_version(), **versions}
