"""The service's state, and the schedule route in plain ASGI, which spares each TTI FastAPI's layers."""

import hmac
import json
from collections.abc import Iterable
from typing import Any

from starlette.types import Receive, Scope, Send

from scheduler_service.api.metrics import Metrics
from scheduler_service.api.settings import Settings
from scheduler_service.api.store import CellStore, StoredCell
from scheduler_service.limits import MAX_BODY_BYTES
from scheduler_service.native.machine import now_ns
from scheduler_service.scheduling.cell import Cell
from scheduler_service.scheduling.intake import load_report
from scheduler_service.scheduling.parsing import InvalidReport, invalid
from scheduler_service.scheduling.workspace import workspace

NOT_READY = "The kernels are being compiled; /readyz answers 200 once they are ready"
_REASON_OF_STATUS = {401: "unauthorized", 413: "too_large", 422: "invalid", 503: "not_ready"}


class Service:
    """All that outlives a request."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.is_ready = settings, False
        self.cells = CellStore(settings.max_cells, settings.cell_idle_s)
        self.metrics = Metrics(self.cells.__len__)
        self._max_budget_us = settings.max_budget_us
        self._token = settings.api_token and settings.api_token.get_secret_value().encode()

    def admits(self, scope: Scope) -> bool:
        """Whether a request bears the token, if one is set."""
        if not self._token:
            return True
        scheme, _, token = _header(scope, b"authorization").partition(b" ")
        return hmac.compare_digest(token.strip(), self._token) and scheme.lower() == b"bearer"

    async def schedule(self, cell_id: str, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer one TTI. Nothing is awaited between parsing and encoding, so TTIs never interleave."""
        body = await _read_body(scope, receive)
        arrival_ns = now_ns()
        if body is None:
            return await self.refuse(send, 413, f"The body should be at most {MAX_BODY_BYTES} bytes")
        if not self.is_ready:
            return await self.refuse(send, 503, NOT_READY, [(b"retry-after", b"1")])
        work = workspace()
        try:
            order = load_report(body, work)
            if order.budget_us > self._max_budget_us:
                raise invalid(f"Should be at most this service's cap, {self._max_budget_us}", "budget_us")
        except InvalidReport as error:
            return await self.refuse(send, 422, error.detail)
        stored = self.cells.get(cell_id) or StoredCell(Cell(cell_id))
        answer = stored.cell.schedule(order, work, arrival_ns)
        stored.response, totals = answer.text, work.totals.tolist()
        if not self.cells.keep(stored, arrival_ns / 1e9):
            self.metrics.unremembered.inc()
        duration_ns = now_ns() - arrival_ns
        await _respond(send, 200, answer.text, [(b"server-timing", b"total;dur=%.3f" % (duration_ns / 1e6))])
        self.metrics.count_tti(order, answer, totals, duration_ns / 1e9)

    async def refuse(
        self, send: Send, status: int, detail: Any, headers: Iterable[tuple[bytes, bytes]] = ()
    ) -> None:
        """Answer with an error, and count it."""
        self.metrics.refusals[_REASON_OF_STATUS[status]].inc()
        await _respond(send, status, json.dumps({"detail": detail}).encode(), headers)


def _header(scope: Scope, wanted: bytes) -> bytes:
    for name, value in scope["headers"]:
        if name == wanted:
            return value
    return b""


async def _read_body(scope: Scope, receive: Receive) -> bytes | None:
    """The body, or None as soon as it is known to be too large. A broken-off body reads as empty."""
    if float(_header(scope, b"content-length") or 0) > MAX_BODY_BYTES:
        return None
    message = await receive()
    body = message.get("body", b"")
    if message.get("more_body"):
        gathered = bytearray(body)
        while message.get("more_body") and len(gathered) <= MAX_BODY_BYTES:
            message = await receive()
            gathered += message.get("body", b"")
        body = bytes(gathered) if message["type"] == "http.request" else b""
    return body if len(body) <= MAX_BODY_BYTES else None


async def _respond(send: Send, status: int, body: bytes, headers: Iterable[tuple[bytes, bytes]]) -> None:
    all_headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body)), *headers]
    await send({"type": "http.response.start", "status": status, "headers": all_headers})
    await send({"type": "http.response.body", "body": body})
