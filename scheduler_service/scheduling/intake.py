"""Copy a parsed report into the workspace, checking the rules that join several fields."""

import math
import struct
from functools import cache
from itertools import pairwise
from typing import get_args

from scheduler_service.limits import MAX_GAIN_DB, MAX_RBS, MAX_USERS
from scheduler_service.native.jit import entry
from scheduler_service.native.machine import at
from scheduler_service.native.records import Record
from scheduler_service.radio import lte
from scheduler_service.radio.link import ALL_MODULATIONS, ideal_link, lte_link
from scheduler_service.scheduling.parsing import InvalidReport, invalid
from scheduler_service.scheduling.report import LteLink, Modulation, Report, UserReport
from scheduler_service.scheduling.workspace import ABSENT, NUM_REPORTED, OBJECTIVES, Workspace

_DEFAULT_LINK = LteLink()
_ALL_FREE = bytes([1] * MAX_RBS)
_MODULATION_BIT = {name: 1 << index for index, name in enumerate(get_args(Modulation))}
_NO_RESEND = (0, 0, ABSENT)
_pack_user = struct.Struct(f"{NUM_REPORTED}d").pack


def load_report(report: Report, work: Workspace) -> Record:
    """Fill the workspace and return the link, or raise `InvalidReport`. No cell is touched."""
    num_rbs = report.num_rbs
    link, target_bler = _link_of(report)
    work.free[:] = _ALL_FREE
    for rb in report.reserved_rbs:
        if rb >= num_rbs:
            raise invalid(
                f"Should be below num_rbs ({num_rbs})", "reserved_rbs", report.reserved_rbs.index(rb)
            )
        work.free[rb] = 0
    _load_users(report, work)
    bad_gain = _finish_loading(
        work.tti,
        work.channel,
        len(report.users),
        num_rbs,
        OBJECTIVES.index(report.objective),
        report.equalizer == "zf",
        MAX_USERS if report.max_grants is None else report.max_grants,
        report.pf_window_ttis,
        target_bler,
    )
    if bad_gain != ABSENT:
        message = f"Should be a finite float32 from {-MAX_GAIN_DB:g} to {MAX_GAIN_DB:g}"
        raise invalid(message, "users", bad_gain // num_rbs, "gains_db", bad_gain % num_rbs)
    return link


def _link_of(report: Report) -> tuple[Record, float]:
    link = report.link or _DEFAULT_LINK
    if link.model == "lte":
        if link.mcs_snr_db is None:
            return lte_link(None, link.srs), link.target_bler
        return lte_link(_never_decreasing(link.mcs_snr_db, "mcs_snr_db"), link.srs), link.target_bler
    given, snr_db = link.modulation_snr_db, lte.DEFAULT_MODULATION_SNR_DB
    if given is not None:
        snr_db = _never_decreasing([given.qpsk, given.qam16, given.qam64], "modulation_snr_db")
    return ideal_link(snr_db, link.tti_ms, link.symbols_per_rb), _DEFAULT_LINK.target_bler


def _never_decreasing(snr_db: list[float], name: str) -> tuple[float, ...]:
    if any(later < earlier for earlier, later in pairwise(snr_db)):
        raise invalid("Thresholds should never decrease", "link", name)
    return tuple(snr_db)


@cache
def _gains_format(num_rbs: int) -> struct.Struct:
    return struct.Struct(f"{num_rbs}f")


def _load_users(report: Report, work: Workspace) -> None:
    num_rbs, gains_format, inf = report.num_rbs, _gains_format(report.num_rbs), math.inf
    is_ideal = report.link is not None and report.link.model == "ideal"
    needs_target, packed_size = report.objective == "min_power", gains_format.size
    rows: list[bytes] = []
    gains: list[bytes] = []
    for place, user in enumerate(report.users):
        gains_db, peak_dbm, crc_ok = user.gains_db, user.peak_power_dbm, user.crc_ok
        if isinstance(gains_db, bytes):
            if len(gains_db) != packed_size:
                message = f"Should hold {num_rbs} float32 ({packed_size} bytes), not {len(gains_db)} bytes"
                raise invalid(message, "users", place, "gains_db")
            gains.append(gains_db)
        elif len(gains_db) == num_rbs:
            gains.append(gains_format.pack(*gains_db))
        else:
            raise _not_one_per_rb(num_rbs, len(gains_db), place, "gains_db")
        if isinstance(peak_dbm, list):
            if len(peak_dbm) != num_rbs:
                raise _not_one_per_rb(num_rbs, len(peak_dbm), place, "peak_power_dbm")
            work.peaks_dbm[place * num_rbs : (place + 1) * num_rbs] = peak_dbm
            peak_dbm = math.nan
        if needs_target and user.target_rate_bps is None:
            raise invalid("Field required by min_power", "users", place, "target_rate_bps", kind="missing")
        if is_ideal and (crc_ok is not None or user.retransmission):
            name = "retransmission" if user.retransmission else "crc_ok"
            raise invalid("Only the lte link takes this field", "users", place, name)
        width, mcs, start = _resend_of(user, place, num_rbs) if user.retransmission else _NO_RESEND
        rows.append(
            _pack_user(
                user.id,
                user.max_power_dbm,
                inf if peak_dbm is None else peak_dbm,
                user.weight,
                inf if user.buffer_bytes is None else user.buffer_bytes,
                inf if user.target_rate_bps is None else user.target_rate_bps,
                sum({_MODULATION_BIT[name] for name in user.modulations})
                if user.modulations
                else ALL_MODULATIONS,
                ABSENT if crc_ok is None else crc_ok,
                width,
                mcs,
                start,
            )
        )
    if len({user.id for user in report.users}) < len(rows):
        ids = [user.id for user in report.users]
        place = next(place for place, each in enumerate(ids) if ids.index(each) < place)
        raise invalid(f"Should be unique, but user {ids.index(ids[place])} has it too", "users", place, "id")
    work.reported[: len(rows) * NUM_REPORTED * 8] = b"".join(rows)
    work.gains_db[: len(rows) * packed_size] = b"".join(gains)


def _not_one_per_rb(num_rbs: int, count: int, place: int, name: str) -> InvalidReport:
    return invalid(f"Should have one number per RB ({num_rbs}), not {count}", "users", place, name)


def _resend_of(user: UserReport, place: int, num_rbs: int) -> tuple[int, int, int]:
    block, location = user.retransmission, ("users", place, "retransmission")
    assert block is not None
    if block.rb_count > num_rbs:
        raise invalid(f"Should be at most num_rbs ({num_rbs})", *location, "rb_count")
    if not lte.LEGAL_WIDTH[block.rb_count]:
        raise invalid("Should be a product of 2, 3 and 5", *location, "rb_count")
    if block.rb_start is not None and block.rb_start + block.rb_count > num_rbs:
        raise invalid(f"The range should end within num_rbs ({num_rbs})", *location, "rb_start")
    return block.rb_count, block.mcs, ABSENT if block.rb_start is None else block.rb_start


@entry
def _finish_loading(
    tti: Record,
    channel: Record,
    num_users: int,
    num_rbs: int,
    objective: int,
    zero_forcing: bool,
    max_grants: int,
    pf_window_ttis: int,
    target_bler: float,
) -> int:
    """Store the settings, and return the index of the first gain that is out of range or NaN."""
    tti.num_users, tti.objective, tti.max_grants = num_users, objective, max_grants
    tti.pf_window_ttis, tti.target_bler = pf_window_ttis, target_bler
    channel.num_rbs, channel.zero_forcing = num_rbs, zero_forcing
    in_range = 0
    for index in range(num_users * num_rbs):  # no early exit, so that the loop vectorises
        in_range += abs(channel.gains_db[at(index)]) <= MAX_GAIN_DB
    for index in range(num_users * num_rbs if in_range < num_users * num_rbs else 0):
        if not abs(channel.gains_db[index]) <= MAX_GAIN_DB:
            return index
    return ABSENT
