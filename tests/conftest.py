import numpy as np
import pytest

from scheduler_service import Client
from scheduler_service.emulator.local import local_service
from scheduler_service.scheduling.warmup import warm_up

pytest.register_assert_rewrite("tests.support")


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    warm_up()


@pytest.fixture(scope="session")
def service():
    with local_service() as running:
        yield running


@pytest.fixture
def client(service):
    with Client(service.url) as connected:
        yield connected


@pytest.fixture
def rng():
    return np.random.default_rng(7)
