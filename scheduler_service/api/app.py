"""The FastAPI application and its routes."""

import json
import re
from importlib.metadata import version
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Path, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse, RedirectResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.routing import compile_path
from starlette.types import Receive, Scope, Send
from typing_extensions import TypedDict

from scheduler_service.api.openapi import Invalid, Refused, describe_request
from scheduler_service.api.service import NOT_READY, Service
from scheduler_service.api.store import StoredCell
from scheduler_service.native.machine import now_ns
from scheduler_service.scheduling.decision import Decision, UserState
from scheduler_service.scheduling.memory import user_states

_CELL_ID = "[A-Za-z0-9_.-]{1,64}"
_SCHEDULE_PATH = "/v1/cells/{cell_id}/schedule"
_match_schedule_path = re.compile(_SCHEDULE_PATH.format(cell_id=f"({_CELL_ID})")).fullmatch
CellId = Annotated[str, Path(pattern=f"^{_CELL_ID}$", examples=["cell-1"])]


class CellSummary(TypedDict):
    """A cell in memory."""

    cell_id: str
    ttis: int
    idle_s: float


class CellList(TypedDict):
    """The cells in memory, by id."""

    cells: list[CellSummary]


class CellDetail(CellSummary):
    """A cell's latest decision, and what it remembers of each user."""

    decision: Decision
    users: list[UserState]


class Status(TypedDict):
    """A probe's answer."""

    status: str


class SchedulerApp(FastAPI):
    """Checks the token, and takes well-formed TTIs past the router."""

    def __init__(self, service: Service) -> None:
        super().__init__(
            title="Uplink scheduler",
            summary="LTE uplink grants that are proven optimal inside the TTI",
            version=version("uplink-scheduler"),
            redoc_url=None,
            redirect_slashes=False,
            telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
            exception_handlers={RequestValidationError: self._refuse_path, 405: self._refuse_method},
        )
        self.service = service
        self.include_router(_cell_routes(service))
        self.include_router(_operator_routes(service))
        describe_request(self.openapi(), _SCHEDULE_PATH)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"].startswith("/v1"):
            if not self.service.admits(scope):
                detail = "Send the service's token as 'Authorization: Bearer TOKEN'"
                return await self.service.refuse(send, 401, detail, [(b"www-authenticate", b"Bearer")])
            if scope["method"] == "POST" and (match := _match_schedule_path(scope["path"])):
                return await self.service.schedule(match[1], scope, receive, send)
        await super().__call__(scope, receive, send)

    async def _refuse_path(self, request: Request, error: RequestValidationError) -> Response:
        """FastAPI's own handler would echo the input."""
        self.service.metrics.refusals["invalid"].inc()
        return JSONResponse(
            {"detail": [{key: e[key] for key in ("loc", "msg", "type")} for e in error.errors()]}, 422
        )

    async def _refuse_method(self, request: Request, error: Exception) -> Response:
        """Starlette's `Allow` names the methods of only the first route on a path."""
        paths = self.openapi()["paths"].items()
        methods = [
            name
            for path, each in paths
            for name in each
            if compile_path(path)[0].match(request.scope["path"])
        ]
        return JSONResponse(
            {"detail": "Method Not Allowed"}, 405, {"allow": ", ".join(methods or ["get"]).upper()}
        )


class _Handover(Response):
    """Lets a routed request end in the same code as one that took the short way."""

    def __init__(self, service: Service, cell_id: str) -> None:
        super().__init__()
        self._service, self._cell_id = service, cell_id

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._service.schedule(self._cell_id, scope, receive, send)


def _refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Invalid if status == 422 else Refused} for status in statuses}


def _summary(stored: StoredCell) -> CellSummary:
    idle_s = round(now_ns() / 1e9 - stored.heard_s, 3)
    return {"cell_id": stored.cell.cell_id, "ttis": int(stored.cell.memory["num_ttis"]), "idle_s": idle_s}


def _cell_routes(service: Service) -> APIRouter:
    shown_in_docs = [Depends(HTTPBearer(auto_error=False))] if service.settings.api_token else []
    router = APIRouter(tags=["cells"], dependencies=shown_in_docs, responses=_refusals(401))

    @router.post(_SCHEDULE_PATH, response_model=Decision, responses=_refusals(404, 413, 422, 503))
    async def schedule(cell_id: CellId) -> Response:
        """Decide one TTI of one cell. The `Server-Timing` header gives the milliseconds spent."""
        return _Handover(service, cell_id)

    @router.get("/v1/cells")
    async def list_cells() -> CellList:
        """The cells in memory."""
        return {"cells": sorted(map(_summary, service.cells), key=lambda summary: summary["cell_id"])}

    @router.get("/v1/cells/{cell_id}", responses=_refusals(404, 422))
    async def show_cell(cell_id: CellId) -> CellDetail:
        """One cell's latest decision, and each user's average rate and SNR offset."""
        if (stored := service.cells.get(cell_id)) is None:
            raise HTTPException(404, "No such cell is in memory")
        return {
            **_summary(stored),
            "decision": json.loads(stored.response),
            "users": user_states(stored.cell.memory),
        }

    @router.delete("/v1/cells/{cell_id}", status_code=204, responses=_refusals(404, 422))
    async def forget_cell(cell_id: CellId) -> None:
        """Forget a cell, whether or not it is in memory."""
        service.cells.forget(cell_id)

    return router


def _operator_routes(service: Service) -> APIRouter:
    router = APIRouter(tags=["operations"])

    @router.get("/healthz")
    async def healthz() -> Status:
        """200 while the process lives."""
        return {"status": "alive"}

    @router.get("/readyz", responses=_refusals(503))
    async def readyz() -> Status:
        """200 once every kernel is compiled and warm."""
        if not service.is_ready:
            raise HTTPException(503, NOT_READY)
        return {"status": "ready"}

    @router.get("/metrics", response_class=PlainTextResponse)
    async def metrics() -> Response:
        """Prometheus text."""
        return Response(service.metrics.render(), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @router.get("/", include_in_schema=False)
    async def home() -> Response:
        return RedirectResponse("docs")

    return router
