"""From a request's text to the workspace, or to an error. No cell is touched."""

import math
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scheduler_service.limits import MAX_BODY_BYTES, MAX_GAIN_DB, MAX_USERS
from scheduler_service.native.records import Array, Record
from scheduler_service.radio import lte
from scheduler_service.radio.link import ideal_link, lte_link
from scheduler_service.scheduling.parsing import InvalidReport, invalid, parse_report
from scheduler_service.scheduling.report import LteLink, Report, Retransmission, UserReport
from scheduler_service.scheduling.scanner import scan_report
from scheduler_service.scheduling.workspace import ABSENT, OBJECTIVES, SOLVERS, Workspace

_LONGEST_CACHED_LINK_BYTES = 2048


class Order(NamedTuple):
    """What Python needs to know of a report that is in the workspace."""

    tti: int
    num_users: int
    objective: int
    solver: int
    budget_us: float
    link: Record
    is_lte: bool
    target_bler: float


def load_report(body: bytes, work: Workspace) -> Order:
    """Fill the workspace, or raise `InvalidReport`."""
    return load_quickly(body, work) or load_carefully(body, work)


def load_quickly(body: bytes, work: Workspace) -> Order | None:
    """By the scanner. None means that the request is wrong, or oddly spelled."""
    if len(body) > MAX_BODY_BYTES:
        return None
    work.request_text[: len(body)] = body
    found = scan_report(work.reader, len(body), work.tti, work.channel)
    is_read, needs_lte, link_start, link_end = found[:4]
    if is_read and link_end - link_start <= _LONGEST_CACHED_LINK_BYTES:
        link = _link_of_text(body[link_start:link_end])
        if link and (link[1] or not needs_lte):
            return Order._make(found[4:] + link)
    return None


@lru_cache(64)
def _link_of_text(text: bytes) -> tuple[Record, bool, float] | None:
    """A cell sends the same few links again and again, so pydantic can afford to read them."""
    with suppress(InvalidReport):
        return _link_of(
            parse_report(b'{"tti": 0, "num_rbs": 1, "users": [], "link": %b}' % (text or b"null"))
        )
    return None


def load_carefully(body: bytes, work: Workspace) -> Order:
    """By pydantic, and then the rules that join several fields."""
    report, tti, channel = parse_report(body), work.tti, work.channel
    link, is_lte, target_bler = _link_of(report)
    for place, rb in enumerate(report.reserved_rbs):
        if rb >= report.num_rbs:
            raise invalid(f"Should be below num_rbs ({report.num_rbs})", "reserved_rbs", place)
    channel["num_rbs"], channel["zero_forcing"], channel["free"] = report.num_rbs, report.equalizer == "zf", 1
    channel["free"][report.reserved_rbs] = 0
    tti["num_users"], tti["objective"] = len(report.users), OBJECTIVES.index(report.objective)
    tti["max_grants"] = MAX_USERS if report.max_grants is None else report.max_grants
    tti["pf_window_ttis"] = report.pf_window_ttis
    places: dict[int, int] = {}
    for place, user in enumerate(report.users):
        if places.setdefault(user.id, place) != place:
            raise invalid(f"Should be unique, but user {places[user.id]} has it too", "users", place, "id")
        if report.objective == "min_power" and user.target_rate_bps is None:
            raise invalid("Field required by min_power", "users", place, "target_rate_bps", kind="missing")
        if not is_lte and (user.crc_ok is not None or user.retransmission):
            name = "retransmission" if user.retransmission else "crc_ok"
            raise invalid("Only the lte link takes this field", "users", place, name)
        _load_user(user, place, report.num_rbs, work)
    objective, solver = OBJECTIVES.index(report.objective), SOLVERS.index(report.solver)
    return Order(
        report.tti, len(report.users), objective, solver, report.budget_us, link, is_lte, target_bler
    )


def _link_of(report: Report) -> tuple[Record, bool, float]:
    link = report.link or LteLink()
    if link.model == "lte":
        snr_db = _never_decreasing(link.mcs_snr_db, "mcs_snr_db") if link.mcs_snr_db else None
        return lte_link(snr_db, link.srs, link.min_tbs_bits), True, link.target_bler
    given, snr_db = link.modulation_snr_db, lte.DEFAULT_MODULATION_SNR_DB
    if given is not None:
        snr_db = _never_decreasing([given.qpsk, given.qam16, given.qam64], "modulation_snr_db")
    return ideal_link(snr_db, link.tti_ms, link.symbols_per_rb), False, 0.0


def _never_decreasing(snr_db: list[float], name: str) -> tuple[float, ...]:
    if any(later < earlier for earlier, later in pairwise(snr_db)):
        raise invalid("Thresholds should never decrease", "link", name)
    return tuple(snr_db)


def _load_user(user: UserReport, place: int, num_rbs: int, work: Workspace) -> None:
    rbs, peak_dbm = slice(place * num_rbs, (place + 1) * num_rbs), user.peak_power_dbm
    work.channel["gains_db"][rbs] = _gains_of(user, place, num_rbs)
    if isinstance(peak_dbm, list):
        work.channel["peaks_dbm"][rbs] = _one_per_rb(peak_dbm, num_rbs, place, "peak_power_dbm")
        peak_dbm = math.nan
    work.tti["reported"][place] = (
        user.id,
        user.max_power_dbm,
        math.inf if peak_dbm is None else peak_dbm,
        user.weight,
        math.inf if user.buffer_bytes is None else user.buffer_bytes,
        math.inf if user.target_rate_bps is None else user.target_rate_bps,
        sum(
            1 << bit
            for bit, name in enumerate(lte.MODULATIONS)
            if name in (user.modulations or lte.MODULATIONS)
        ),
        ABSENT if user.crc_ok is None else user.crc_ok,
        *(_resend_of(user.retransmission, place, num_rbs) if user.retransmission else (0, 0, ABSENT)),
    )


def _gains_of(user: UserReport, place: int, num_rbs: int) -> Array | list[float]:
    if isinstance(user.gains_db, list):
        return _one_per_rb(user.gains_db, num_rbs, place, "gains_db")
    if len(user.gains_db) != 4 * num_rbs:
        message = f"Should hold {num_rbs} float32 ({4 * num_rbs} bytes), not {len(user.gains_db)} bytes"
        raise invalid(message, "users", place, "gains_db")
    gains_db = np.frombuffer(user.gains_db, "<f4")
    if not (in_range := np.abs(gains_db) <= MAX_GAIN_DB).all():
        message = f"Should be a finite float32 from {-MAX_GAIN_DB:g} to {MAX_GAIN_DB:g}"
        raise invalid(message, "users", place, "gains_db", int(in_range.argmin()))
    return gains_db


def _one_per_rb(numbers: list[float], num_rbs: int, place: int, name: str) -> list[float]:
    if len(numbers) != num_rbs:
        raise invalid(f"Should have one number per RB ({num_rbs}), not {len(numbers)}", "users", place, name)
    return numbers


def _resend_of(block: Retransmission, place: int, num_rbs: int) -> tuple[int, int, int]:
    location = "users", place, "retransmission"
    if block.rb_count > num_rbs:
        raise invalid(f"Should be at most num_rbs ({num_rbs})", *location, "rb_count")
    if not lte.LEGAL_WIDTH[block.rb_count]:
        raise invalid("Should be a product of 2, 3 and 5", *location, "rb_count")
    if block.rb_start is not None and block.rb_start + block.rb_count > num_rbs:
        raise invalid(f"The range should end within num_rbs ({num_rbs})", *location, "rb_start")
    return block.rb_count, block.mcs, ABSENT if block.rb_start is None else block.rb_start
