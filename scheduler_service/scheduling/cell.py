"""One cell: its memory, and the Python around a TTI's kernel."""

import json
import logging
import math
from typing import NamedTuple

from scheduler_service.contract import limits
from scheduler_service.contract.careful_reader import read_carefully
from scheduler_service.contract.limits import MAX_BODY_BYTES, OPTIMAL_GAP
from scheduler_service.contract.rules import error_of
from scheduler_service.native.machine import now_ns
from scheduler_service.native.program import KernelError
from scheduler_service.native.structs import view
from scheduler_service.policy.memory import Memory
from scheduler_service.scheduling.deadline import learn_lateness
from scheduler_service.scheduling.room import Room
from scheduler_service.scheduling.tti import ALREADY_READ
from scheduler_service.scheduling.work import BREAKS_A_RULE, DONE, NEEDS_ROOM, UNREAD
from scheduler_service.scheduling.workspace import Workspace

logger = logging.getLogger(__name__)

_RESPONSE = b'{"cell_id":%b,"tti":%d,"status":"%b","value":%a,%b,"warm_start":%b,"solve_us":%.1f,%b'


class Reply(NamedTuple):
    """A response, and what the metrics need to know of it."""

    text: bytes
    is_optimal: bool
    gap: float | None
    is_warm: bool
    solve_us: float


class Cell:
    """Not safe to share between threads."""

    def __init__(self, cell_id: str) -> None:
        self.cell_id = cell_id
        self.memory = Memory()
        self.room = Room(self.memory)
        self.solver_errors = 0
        self._quoted_id = json.dumps(cell_id).encode()

    def schedule(self, body: bytes, space: Workspace, arrival_ns: int) -> Reply:
        """Decide one TTI, or raise `InvalidReport` and remember nothing of it."""
        outcome, length = space.outcome, len(body)
        try:
            if length <= MAX_BODY_BYTES:
                space.request_text[:length] = body
                space.schedule_tti(space.work, self.memory, length, arrival_ns)
            else:
                outcome.status = UNREAD
            if outcome.status != DONE:
                self._schedule_slowly(body, space, arrival_ns)
        except KernelError:
            self._fall_back(space, arrival_ns)
        earned, unit = outcome.earned, outcome.unit
        utility, gap, proof = outcome.bonuses + earned, None, b'"bound":null,"gap":null'
        if outcome.has_bound:
            bound, gap = _bound_and_gap(utility, earned, outcome.slack)
            proof = b'"bound":%a,"gap":%a' % (bound * unit + 0.0, gap)
        is_optimal, is_warm, solve_us = gap is not None and gap <= OPTIMAL_GAP, outcome.is_warm, outcome.solve_ns / 1e3
        status, warm = b"optimal" if is_optimal else b"feasible", b"true" if is_warm else b"false"
        value, lists = utility * unit + 0.0, space.answer_text[: space.answer.length]  # never -0.0
        text = _RESPONSE % (self._quoted_id, space.request.tti, status, value, proof, warm, solve_us, lists)
        if outcome.ran_out_of_time:
            learn_lateness(space.work.pace, space.request.budget_us, now_ns() - arrival_ns)
        return Reply(text, is_optimal, gap, is_warm, solve_us)

    def _schedule_slowly(self, body: bytes, space: Workspace, arrival_ns: int) -> None:
        """For a request that is wrong or oddly spelled, or that makes the cell grow."""
        work, request, outcome = space.work, space.request, space.outcome
        if outcome.status != NEEDS_ROOM:
            report = read_carefully(body, request)
            view(work.roll.text_print)[:] = 0
            space.schedule_tti(work, self.memory, ALREADY_READ, arrival_ns)
            if outcome.status == BREAKS_A_RULE:
                raise error_of(work.fault, report)
        if outcome.status == NEEDS_ROOM:
            has_forecasts = request.link.adaptation == limits.GOODPUT
            self.room.make(outcome.needed_slots, request.num_rbs, request.objective == limits.QOS, has_forecasts)
            space.schedule_tti(work, self.memory, ALREADY_READ, arrival_ns)

    def _fall_back(self, space: Workspace, arrival_ns: int) -> None:
        self.solver_errors += 1
        if self.solver_errors.bit_count() == 1:  # a fault in every TTI must not flood the log
            logger.exception("solver error %d in cell %s; answering with greedy", self.solver_errors, self.cell_id)
        self.memory.warm.num_rbs = 0
        space.answer_by_baseline(space.work, self.memory, limits.GREEDY, arrival_ns)


def _bound_and_gap(utility: float, earned: float, slack: float) -> tuple[float, float]:
    """The gap is that of the reported figures, yet their rounding never decides the status."""
    if slack <= 0:
        return utility, 0.0
    bound = utility + slack
    scale = bound if earned >= 0 else -earned
    is_proven, looks_proven = slack <= OPTIMAL_GAP * scale, bound - utility <= OPTIMAL_GAP * scale
    if is_proven != looks_proven:
        bound = utility if is_proven else math.nextafter(bound, math.inf)
    return bound, min((bound - utility) / scale, 1.0)
