"""The section that times a real service over loopback."""

import json
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from scheduler_service.client import Client, encode_report
from scheduler_service.emulator.local import local_service
from scheduler_service.evaluation.bench.workloads import Plan, Row, cells_of, name_of

_Call = tuple[str, str, bytes]
_SCRAPE_PERIOD_S = 1.0


def round_trips(plan: Plan) -> Iterator[Row]:
    """Each workload at one request per millisecond, and `rate` back to back too, beside an empty route."""
    with local_service() as service, Client(service.url) as client, _scraping(service.url):
        for workload, period_s in ("rate", 1e-3), ("rate", 0.0), ("live", 1e-3), ("min_power", 1e-3):
            for size in plan.sizes:
                calls = [
                    (
                        "POST",
                        f"/v1/cells/{workload}-{size[0]}-{period_s}-{number}/schedule",
                        encode_report(request),
                    )
                    for number, requests in enumerate(cells_of(workload, size, plan))
                    for request in requests
                ]
                cpu_before_s = _cpu_s(client)
                answers, server_us, trip_us = _time_calls(client, calls, period_s)
                cpu_s = _cpu_s(client) - cpu_before_s
                _, _, empty_us = _time_calls(client, [("GET", "/healthz", b"")] * plan.ttis, period_s)
                responses = [json.loads(answer) for answer in answers]
                yield {
                    "workload": workload,
                    "size": name_of(size),
                    "pace": "1 ms" if period_s else "none",
                    "server_p50_us": np.median(server_us),
                    "server_p99_us": np.percentile(server_us, 99),
                    "trip_p50_us": np.median(trip_us),
                    "trip_p99_us": np.percentile(trip_us, 99),
                    "empty_p50_us": np.median(empty_us),
                    "proven_gap_pct": 100 * np.mean([each["gap"] for each in responses]),
                    "proven_pct": 100 * np.mean([each["status"] == "optimal" for each in responses]),
                    "cells_per_core": len(calls) * 1e-3 / cpu_s if cpu_s else None,
                }


def _time_calls(
    client: Client, calls: list[_Call], period_s: float
) -> tuple[list[bytes], list[float], list[float]]:
    answers, server_us, trip_us, due_s = [], [], [], 0.0
    for call in calls:
        while (now_s := time.perf_counter()) < due_s:  # a sleep would add the client's own waking up
            pass
        due_s = now_s + period_s
        answers.append(client.request(*call))
        server_us.append(client.server_us)
        trip_us.append(client.round_trip_us)
    return answers, server_us, trip_us


def _cpu_s(client: Client) -> float:
    """The service's own count, which only Linux gives."""
    found = re.search(rb"^scheduler_process_cpu_seconds_total (\S+)", client.request("GET", "/metrics"), re.M)
    return float(found[1]) if found else 0.0


@contextmanager
def _scraping(url: str) -> Iterator[None]:
    done = threading.Event()

    def scrape() -> None:
        with Client(url) as client:
            while not done.wait(_SCRAPE_PERIOD_S):
                client.request("GET", "/metrics")

    thread = threading.Thread(target=scrape)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
