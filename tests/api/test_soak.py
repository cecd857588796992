"""Eight cells in the closed loop, with scraping. SOAK_TTIS=1000000 runs the long form."""

import os
from pathlib import Path

from scheduler_service import Client
from scheduler_service.emulator.local import local_service
from scheduler_service.emulator.run import emulate
from scheduler_service.emulator.scenario import Scenario
from scheduler_service.native.cache import cache_folder
from tests.support.tools import metrics_of, resident_mb

CELLS, SCRAPE_PERIOD_TTIS = 8, 125


def cached_files():
    return {path: path.stat().st_mtime_ns for path in Path(cache_folder()).rglob("*.nb?")}


def test_a_long_run_stays_legal_flat_and_compiles_nothing():
    scenario = Scenario(
        cells=CELLS, ttis=int(os.environ.get("SOAK_TTIS", 16_000)) // CELLS, traffic="bursts", stay_s=2
    )
    with local_service() as service, Client(service.url) as client, Client(service.url) as scraper:
        memory_mb, files, log = [], cached_files(), service.log.read_text()

        def scrape(ttis):
            if ttis % SCRAPE_PERIOD_TTIS == 0:
                metrics_of(scraper)
                memory_mb.append(resident_mb(service.process))
            return True

        summary = emulate(
            scenario, client, scrape
        ).summary()  # raises on an illegal grant, or any status but 200
        metrics = metrics_of(scraper)
        assert service.log.read_text() == log
    print(summary, f"memory: {memory_mb[1]:.1f} to {max(memory_mb):.1f} MB")
    assert metrics["request_duration_seconds_count"] == CELLS * scenario.ttis
    assert metrics["solver_errors_total"] == 0
    assert max(memory_mb) < min(memory_mb[1] + 3, 300)
    assert files
    assert cached_files() == files
