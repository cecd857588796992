"""Bounds on what connections may hold: uvicorn itself waits for a request without any limit."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

MAX_HEAD_BYTES = 32 << 10
MAX_HEADERS = 100
MAX_PIPELINED = 64
MAX_UNFINISHED_BYTES = 32 << 20
"""Over all connections, the bytes of requests that are still arriving."""


class Guard:
    """Watches one server's connections, and drops those that hold too much or stall too long."""

    def __init__(self, max_connections: int, request_timeout_s: float, on_drop: Callable[[], None]) -> None:
        self._max_connections, self._timeout_s, self._on_drop = max_connections, request_timeout_s, on_drop
        self._connections: set[GuardedProtocol] = set()
        self._unfinished_bytes = 0

    def protocol(self, **arguments: Any) -> "GuardedProtocol":
        """uvicorn's protocol factory."""
        return GuardedProtocol(self, **arguments)

    def admit(self, connection: "GuardedProtocol") -> None:
        """When full, drop whoever has longest owed a request. That may be the newcomer."""
        self._connections.add(connection)
        if len(self._connections) > self._max_connections:
            self.drop(min(self._connections, key=lambda each: each.owing_since_s))

    def release(self, connection: "GuardedProtocol") -> None:
        """Forget a connection that has closed."""
        self._connections.discard(connection)
        self.hold(connection, 0)

    def hold(self, connection: "GuardedProtocol", held_bytes: int) -> None:
        """Note what a connection's unfinished request holds; over the limit, drop the largest."""
        self._unfinished_bytes += held_bytes - connection.held_bytes
        connection.held_bytes = held_bytes
        if held_bytes and self._unfinished_bytes > MAX_UNFINISHED_BYTES:
            self.drop(max(self._connections, key=lambda each: each.held_bytes))

    def drop_stalled(self) -> None:
        """Drop the connections whose request, or the reading of whose answer, is overdue."""
        overdue_s = time.monotonic() - self._timeout_s
        for connection in [each for each in self._connections if each.owing_since_s < overdue_s]:
            self.drop(connection)

    def drop(self, connection: "GuardedProtocol") -> None:
        """Close a connection at once, and count it."""
        self.release(connection)
        connection.transport.abort()
        self._on_drop()


class GuardedProtocol(HttpToolsProtocol):
    """A request that arrives in one piece pays for a few assignments."""

    def __init__(self, guard: Guard, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.owing_since_s = time.monotonic()  # infinite between requests
        self.held_bytes = 0
        self._guard, self._is_in_head, self._is_in_message = guard, False, False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._guard.admit(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._guard.release(self)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self.owing_since_s = min(self.owing_since_s, time.monotonic())
        was_in_head = self._is_in_head
        super().data_received(data)
        if (self._is_in_message or self.pipeline) and not self.transport.is_closing():
            if len(self.headers) > MAX_HEADERS or (
                was_in_head and self._is_in_head and self.held_bytes > MAX_HEAD_BYTES
            ):
                self._guard.drop(self)
            else:
                self._guard.hold(self, self.held_bytes + len(data))

    def on_message_begin(self) -> None:
        if len(self.pipeline) >= MAX_PIPELINED:
            raise ValueError("too many pipelined requests")  # uvicorn answers 400 and closes
        self._is_in_head = self._is_in_message = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._is_in_head = False
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._is_in_message = False
        super().on_message_complete()
        if self.cycle.response_complete:  # the rest of a refused body has been skipped
            self._settle()

    def on_response_complete(self) -> None:
        if not (self._is_in_message or self.pipeline):
            self._settle()
        else:
            self.owing_since_s = time.monotonic()
        super().on_response_complete()

    def _settle(self) -> None:
        self.owing_since_s = math.inf
        if self.held_bytes:
            self._guard.hold(self, 0)
