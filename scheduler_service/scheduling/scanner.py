"""The fast way in: from the text of a well-formed request straight to the workspace.

It accepts nothing that `report` and `intake` refuse. Whatever it gives up on goes to them, and
they word the errors.
"""

from typing import get_args

import numpy as np

from scheduler_service import limits
from scheduler_service.native.jit import entry, inline, kernel
from scheduler_service.native.machine import at
from scheduler_service.native.records import Array, Record
from scheduler_service.radio import lte
from scheduler_service.radio.link import ALL_MODULATIONS
from scheduler_service.scheduling import workspace as fields
from scheduler_service.scheduling.report import MOST_MODULATIONS, MOST_RESERVED, Equalizer, Report, UserReport
from scheduler_service.scheduling.workspace import ABSENT
from scheduler_service.wire import reading
from scheduler_service.wire.reading import (
    CLOSE_LIST,
    CLOSE_OBJECT,
    OPEN_LIST,
    OPEN_OBJECT,
    has_item,
    read_number,
    read_whole,
    read_word,
    require,
    vocabulary,
)

# In each object the required keys come first.
_REPORT_KEYS = vocabulary(list(Report.model_fields))
_TTI, _NUM_RBS, _USERS, _OBJECTIVE, _LINK, _EQUALIZER, _RESERVED, _MAX_GRANTS, _SOLVER, _BUDGET, _WINDOW = (
    range(11)
)
_USER_KEYS = vocabulary(list(UserReport.model_fields))
_ID, _GAINS, _MAX_POWER, _PEAK, _WEIGHT, _BUFFER, _TARGET, _MODULATIONS, _RESEND, _CRC_OK = range(10)
_RESEND_KEYS = vocabulary(["rb_count", "mcs", "rb_start"])
_END = -1
_OBJECTIVES, _SOLVERS = vocabulary(fields.OBJECTIVES), vocabulary(fields.SOLVERS)
_EQUALIZERS, _MODULATION_NAMES = vocabulary(get_args(Equalizer)), vocabulary(lte.MODULATIONS)

_DEFAULT_WINDOW_TTIS = Report.model_fields["pf_window_ttis"].default
_DEFAULT_USER = np.zeros(fields.NUM_REPORTED)
_DEFAULT_USER[[fields.PEAK_DBM, fields.BUFFER_BYTES, fields.TARGET_BPS]] = np.inf
_DEFAULT_USER[[fields.CRC_OK, fields.RESEND_START]] = ABSENT
_DEFAULT_USER[fields.MAX_POWER_DBM] = UserReport.model_fields["max_power_dbm"].default
_DEFAULT_USER[fields.WEIGHT], _DEFAULT_USER[fields.MODULATIONS] = 1.0, ALL_MODULATIONS


@entry
def scan_report(
    reader: Record, length: int, tti: Record, channel: Record
) -> tuple[bool, bool, int, int, int, int, int, int, float]:
    """Returns success, whether a user needs `lte`, the link's span, and `Order`'s first fields."""
    reading.begin(reader, length)
    tti.objective, tti.max_grants, tti.pf_window_ttis = 0, limits.MAX_USERS, _DEFAULT_WINDOW_TTIS
    channel.num_rbs, channel.zero_forcing, channel.free[:] = 0, False, 1
    number = solver = link_start = link_end = tti.num_users = 0
    budget_us = float(limits.DEFAULT_BUDGET_US)
    key, seen = _next_key(reader, _REPORT_KEYS, 3, 0)
    while key != _END:
        if key == _TTI:
            number = read_whole(reader, 0, limits.MAX_COUNT)
        elif key == _SOLVER:
            solver = read_word(reader, _SOLVERS, True)
        elif key == _BUDGET:
            budget_us = read_number(reader, 1.0, float(limits.MAX_BUDGET_US))
        elif key == _LINK:
            link_start = reader.cursor
            reading.skip_object(reader)
            link_end = reader.cursor
        else:
            _scan_setting(reader, tti, channel, key)
        key, seen = _next_key(reader, _REPORT_KEYS, 3, seen)
    reading.peek(reader)
    needs_lte = require(reader, reader.cursor == length) and _check_whole_report(reader, tti, channel)
    return (
        not reader.gave_up,
        needs_lte,
        link_start,
        link_end,
        number,
        tti.num_users,
        tti.objective,
        solver,
        budget_us,
    )


@kernel
def _next_key(reader: Record, keys: Array, num_required: int, seen: int) -> tuple[int, int]:
    """Move to an object's next value, past any optional nulls. `seen` has a bit for each key so far."""
    while has_item(reader, seen, OPEN_OBJECT, CLOSE_OBJECT):
        key = read_word(reader, keys, False)
        is_sound = require(reader, reading.accept(reader, reading.COLON) and not seen >> key & 1)
        seen |= 1 << key
        if is_sound and (key < num_required or not reading.accept_null(reader)):
            return key, seen
    require(reader, ~seen & ((1 << num_required) - 1) == 0)
    return _END, seen


@inline
def _scan_setting(reader: Record, tti: Record, channel: Record, key: int) -> None:
    count = 0
    if key == _NUM_RBS:
        _agree_on_rbs(reader, channel, read_whole(reader, 1, limits.MAX_RBS))
    elif key == _USERS:
        while has_item(reader, count, OPEN_LIST, CLOSE_LIST) and require(reader, count < limits.MAX_USERS):
            _scan_user(reader, tti.reported[count], channel, count)
            count = tti.num_users = count + 1
    elif key == _OBJECTIVE:
        tti.objective = read_word(reader, _OBJECTIVES, True)
    elif key == _EQUALIZER:
        channel.zero_forcing = read_word(reader, _EQUALIZERS, True) == 1
    elif key == _RESERVED:
        while has_item(reader, count, OPEN_LIST, CLOSE_LIST) and require(reader, count < MOST_RESERVED):
            channel.free[read_whole(reader, 0, limits.MAX_RBS - 1)] = 0
            count += 1
    elif key == _MAX_GRANTS:
        tti.max_grants = read_whole(reader, 0, limits.MAX_COUNT)
    elif require(reader, key == _WINDOW):
        tti.pf_window_ttis = read_whole(reader, 1, limits.MAX_WINDOW_TTIS)


@inline
def _agree_on_rbs(reader: Record, channel: Record, count: int) -> None:
    """`num_rbs` may come after the users, so the first count that is met stands for it."""
    if require(reader, count > 0 and channel.num_rbs in (0, count)):
        channel.num_rbs = count


@kernel
def _scan_user(reader: Record, reported: Array, channel: Record, user: int) -> None:
    for column in range(fields.NUM_REPORTED):
        reported[column] = _DEFAULT_USER[column]
    lowest_dbm, highest_dbm, first = limits.MIN_POWER_DBM, limits.MAX_POWER_DBM, user * channel.num_rbs
    key, seen = _next_key(reader, _USER_KEYS, 2, 0)
    while key != _END:
        if key == _ID:
            reported[fields.ID] = read_whole(reader, 0, limits.MAX_ID)
        elif key == _GAINS:
            _agree_on_rbs(reader, channel, _scan_gains(reader, channel.gains_db, first))
        elif key == _MAX_POWER:
            reported[fields.MAX_POWER_DBM] = read_number(reader, lowest_dbm, highest_dbm)
        elif key == _PEAK and reading.peek(reader) == OPEN_LIST:
            _agree_on_rbs(
                reader,
                channel,
                reading.read_per_rb(reader, channel.peaks_dbm, first, lowest_dbm, highest_dbm),
            )
            reported[fields.PEAK_DBM] = np.nan
        elif key == _PEAK:
            reported[fields.PEAK_DBM] = read_number(reader, lowest_dbm, highest_dbm)
        elif key == _WEIGHT:
            reported[fields.WEIGHT] = read_number(reader, 0.0, limits.MAX_WEIGHT)
        elif key == _BUFFER:
            reported[fields.BUFFER_BYTES] = read_whole(reader, 0, limits.MAX_COUNT)
        elif key == _TARGET:
            reported[fields.TARGET_BPS] = read_number(reader, 0.0, limits.MAX_TARGET_BPS)
        elif key == _MODULATIONS:
            reported[fields.MODULATIONS] = _scan_modulations(reader)
        elif key == _RESEND:
            _scan_retransmission(reader, reported)
        elif require(reader, key == _CRC_OK):
            reported[fields.CRC_OK] = reading.read_truth(reader)
        key, seen = _next_key(reader, _USER_KEYS, 2, seen)


@inline
def _scan_gains(reader: Record, gains_db: Array, first: int) -> int:
    if reading.peek(reader) == OPEN_LIST:
        return reading.read_per_rb(reader, gains_db, first, -limits.MAX_GAIN_DB, limits.MAX_GAIN_DB)
    size = reading.read_base64(reader, gains_db[first : first + limits.MAX_RBS].view(np.uint8))
    return size // 4 if size % 4 == 0 else 0


@inline
def _scan_modulations(reader: Record) -> int:
    allowed = count = 0
    while has_item(reader, count, OPEN_LIST, CLOSE_LIST):
        allowed, count = allowed | 1 << read_word(reader, _MODULATION_NAMES, True), count + 1
    require(reader, 1 <= count <= MOST_MODULATIONS)
    return allowed


@inline
def _scan_retransmission(reader: Record, reported: Array) -> None:
    key, seen = _next_key(reader, _RESEND_KEYS, 2, 0)
    while key != _END:
        reported[fields.RESEND_WIDTH + key] = read_whole(reader, 0, limits.MAX_RBS)
        key, seen = _next_key(reader, _RESEND_KEYS, 2, seen)
    require(
        reader,
        lte.LEGAL_WIDTH[int(reported[fields.RESEND_WIDTH])] and reported[fields.RESEND_MCS] < lte.NUM_MCS,
    )


@inline
def _check_whole_report(reader: Record, tti: Record, channel: Record) -> bool:
    """Check the rules that join several fields, and say whether any user needs the `lte` link."""
    faults, needs_lte, highest_id = 0, False, -1.0
    for rb in range(channel.num_rbs, limits.MAX_RBS):
        faults += not channel.free[rb]
    for index in range(tti.num_users * channel.num_rbs):
        faults += not abs(channel.gains_db[at(index)]) <= limits.MAX_GAIN_DB
    for user in range(tti.num_users):
        reported = tti.reported[user]
        for other in range(user if reported[fields.ID] <= highest_id else 0):
            faults += tti.reported[other, fields.ID] == reported[fields.ID]
        highest_id = max(highest_id, reported[fields.ID])
        faults += tti.objective == fields.MIN_POWER and reported[fields.TARGET_BPS] == np.inf
        faults += max(reported[fields.RESEND_START], 0) + reported[fields.RESEND_WIDTH] > channel.num_rbs
        needs_lte |= reported[fields.RESEND_WIDTH] > 0 or reported[fields.CRC_OK] != ABSENT
    require(reader, faults == 0)
    return needs_lte
