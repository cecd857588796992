"""Compile or load every kernel and run it, so that no TTI waits for the compiler."""

import json
import logging
import threading
from itertools import product
from typing import get_args

from scheduler_service.limits import MAX_BUDGET_US, Objective, SolverName
from scheduler_service.native.cache import is_cache_complete, mark_cache_complete
from scheduler_service.native.machine import now_ns
from scheduler_service.scheduling.cell import Cell
from scheduler_service.scheduling.intake import load_report
from scheduler_service.scheduling.workspace import workspace
from scheduler_service.table import lay_out_open_band, restore_wide_ranges

logger = logging.getLogger(__name__)

COMPILING = "compiling the kernels, which takes a minute or two; later starts use the cache"
_threads = threading.local()


def warm_up() -> None:
    """Make this thread ready to schedule. Only its first call does any work."""
    if hasattr(_threads, "is_warm"):
        return
    if not is_cache_complete():
        logger.warning(COMPILING)
    work, cell = workspace(), Cell("warm-up")
    lay_out_open_band(work.table, 0, 1, 0)
    restore_wide_ranges(work.table)
    users = [
        {"id": user, "gains_db": [(7 * user + 3 * rb) % 11 - 15 for rb in range(12)], "target_rate_bps": 1e5}
        for user in range(5)
    ]
    for solver, objective, model in product(get_args(SolverName), get_args(Objective), ("lte", "ideal")):
        settings = {"solver": solver, "objective": objective, "link": {"model": model}}
        report = {"tti": 0, "num_rbs": 12, "users": users, "budget_us": MAX_BUDGET_US, **settings}
        cell.schedule(load_report(json.dumps(report).encode(), work), work, now_ns())
    if cell.solver_errors:
        raise RuntimeError("the solver does not work on this machine; see the log above")
    mark_cache_complete()
    _threads.is_warm = True
