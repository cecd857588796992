"""Reach a service that is ready: the user's, or one of our own on a free loopback port."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from scheduler_service.client import Client, ServiceError

_READY_TIMEOUT_S = 900  # a first start compiles
_POLL_S = 0.05


@dataclass(frozen=True)
class LocalService:
    """A service in a child process."""

    url: str
    process: subprocess.Popen[bytes]
    log: Path


def wait_until_ready(client: Client, say: Callable[[str], None] = lambda text: None) -> None:
    """Wait while `/readyz` answers 503. Any other failure is raised at once."""
    began_s, has_said = time.monotonic(), False
    while True:
        try:
            client.request("GET", "/readyz")
            return
        except ServiceError as error:
            if error.status != 503 or time.monotonic() > began_s + _READY_TIMEOUT_S:
                raise
        if not has_said:
            say("Waiting for the service. Its first start is spent compiling, for a minute or two.")
        has_said = True
        time.sleep(_POLL_S)


@contextmanager
def local_service(
    say: Callable[[str], None] = lambda text: None, **settings: object
) -> Iterator[LocalService]:
    """Start a service with these settings, wait until it is ready, and stop it afterwards."""
    inherited = {
        k: v for k, v in os.environ.items() if not k.startswith("SCHEDULER_") or k.endswith("CACHE_DIR")
    }
    own = {f"SCHEDULER_{name.upper()}": str(value) for name, value in ({"port": 0} | settings).items()}
    command = [sys.executable, "-m", "scheduler_service", "serve", "--stop-with-parent"]
    with tempfile.NamedTemporaryFile(prefix="uplink-scheduler-", suffix=".log") as log:
        # In its own session, so that Ctrl-C reaches only us, and we finish the TTI in hand.
        process = subprocess.Popen(
            command,
            env=inherited | own,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            url = _url_from_log(process, Path(log.name))
            with Client(url, timeout_s=60) as client:
                wait_until_ready(client, say)
            yield LocalService(url, process, Path(log.name))
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _url_from_log(process: subprocess.Popen[bytes], log: Path) -> str:
    while not (found := re.search(r"listening on (\S+)\n", log.read_text())):
        if process.poll() is not None:
            raise ServiceError(f"the service did not start: {log.read_text().strip()}")
        time.sleep(_POLL_S)
    return found[1]
