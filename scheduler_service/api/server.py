"""Run the service: bind, compile, serve, and stop cleanly."""

import asyncio
import contextlib
import gc
import ipaddress
import logging
import os
import signal
import socket
import sys
import threading
import time
from typing import Any, cast

import uvicorn
import uvloop

from scheduler_service.api.app import SchedulerApp
from scheduler_service.api.connections import Guard
from scheduler_service.api.service import Service
from scheduler_service.api.settings import Settings
from scheduler_service.native.cache import cache_folder, is_cache_complete
from scheduler_service.native.machine import now_ns
from scheduler_service.scheduling.warmup import COMPILING, warm_up

logger = logging.getLogger(__name__)

_KEEP_ALIVE_S = 600
_SHUTDOWN_S = 5
_HOUSEKEEPING_S = 0.5


class StartError(Exception):
    """The service cannot start, for the reason given in one line."""


def serve(settings: Settings, stop_with_parent: bool = False) -> None:
    """Serve until SIGTERM or SIGINT, and finish what is in flight."""
    listener = _listen(settings)
    host, port = listener.getsockname()[:2]
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    logger.info("listening on %s", url)
    if not (ipaddress.ip_address(host).is_loopback or settings.api_token):
        logger.warning(
            "%s is beyond loopback and SCHEDULER_API_TOKEN is not set, so anyone there can use it", host
        )
    service = Service(settings)
    guard = Guard(
        settings.max_connections, settings.request_timeout_s, service.metrics.refusals["connection"].inc
    )
    config = uvicorn.Config(
        SchedulerApp(service),
        http=cast(Any, guard.protocol),
        ws="none",
        lifespan="off",
        workers=1,  # a cell's memory lives in one process
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=_SHUTDOWN_S,
    )
    server = uvicorn.Server(config)
    for signal_number in signal.SIGINT, signal.SIGTERM:  # uvicorn raises the signal again once it has stopped
        signal.signal(signal_number, server.handle_exit)
    if stop_with_parent:
        threading.Thread(target=_stop_when_orphaned, args=(server, os.getppid()), daemon=True).start()
    uvloop.run(_run(server, listener, service, guard))


def _stop_when_orphaned(server: uvicorn.Server, parent_id: int) -> None:
    """A service that another command started must not outlive it, even if that is killed."""
    while os.getppid() == parent_id:
        time.sleep(2)
    server.should_exit = True


def _listen(settings: Settings) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)[
            0
        ]
        return socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise StartError(f"cannot listen on {settings.host}:{settings.port}: {cause}") from None


async def _run(server: uvicorn.Server, listener: socket.socket, service: Service, guard: Guard) -> None:
    async with asyncio.TaskGroup() as tasks:
        helpers = tasks.create_task(_get_ready(service)), tasks.create_task(_keep_house(service, guard))
        await server.serve([listener])
        for helper in helpers:
            helper.cancel()


async def _get_ready(service: Service) -> None:
    if not is_cache_complete():
        if cache_folder():
            logger.warning(COMPILING)
            await _compile_in_child()
        if not is_cache_complete():
            await asyncio.to_thread(warm_up)  # in a thread, so that /healthz answers meanwhile
    warm_up()
    gc.collect()
    gc.freeze()
    service.is_ready = True
    logger.info("ready")


async def _compile_in_child() -> None:
    """The compiler needs several hundred MB, which a child process gives back."""
    quiet = asyncio.subprocess.DEVNULL
    command = sys.executable, "-m", "scheduler_service", "compile"
    child = await asyncio.create_subprocess_exec(*command, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        await child.wait()
    finally:
        with contextlib.suppress(ProcessLookupError):
            child.kill()


async def _keep_house(service: Service, guard: Guard) -> None:
    while True:
        await asyncio.sleep(_HOUSEKEEPING_S)
        service.cells.forget_idle(now_ns() / 1e9)
        guard.drop_stalled()
