"""From an allocation to grants, with every reported figure recomputed in float64."""

import math

from scheduler_service.native.jit import entry, inline
from scheduler_service.native.records import Record
from scheduler_service.radio import lte
from scheduler_service.radio.channel import decibels
from scheduler_service.radio.transmission import NO_SCHEME, at_most_power, least_power, most_bits
from scheduler_service.scheduling import workspace as fields
from scheduler_service.scheduling.decision import Grant, Unserved
from scheduler_service.scheduling.memory import learn_from_grants
from scheduler_service.table import FORBIDDEN, entry_of, servable

_NOBODY = -1
_riv = inline(lte.riv)


@entry
def write_grants(
    tti: Record, channel: Record, link: Record, cell: Record, table: Record
) -> tuple[int, int, float, float, float, float]:
    """Turn `tti.allocation` and the retransmissions into grants, and let the cell learn from them.

    Returns the numbers of grants and of unserved users, the utility, the part of it that is not
    bonuses, by how much the table overrated it, and the unit of these three.
    """
    _order_by_start(tti, channel, table)
    num_grants = covered = 0
    bonuses = earned = overrated = 0.0
    for start in range(channel.num_rbs):
        user, column = tti.starter[start, 0], tti.starter[start, 1]
        if user == _NOBODY:
            continue
        width = tti.resent.width[user] if column == _NOBODY else tti.allocation.width[column]
        if start < covered or (column != _NOBODY and entry_of(table, column, start, width) == FORBIDDEN):
            raise RuntimeError("the allocation is illegal")
        power_mw = _write_grant(tti, channel, link, num_grants, user, start, width)
        num_grants, covered = num_grants + 1, start + width
        if column != _NOBODY:
            exact_entry = tti.new_bps[user] * link.tti_s
            if tti.objective == fields.MIN_POWER:
                exact_entry = table.bonus[column] * math.expm1(-power_mw / 1e3)
            bonuses, earned = bonuses + table.bonus[column], earned + table.weight[column] * exact_entry
            overrated += table.weight[column] * (entry_of(table, column, start, width) - exact_entry)
    num_unserved = _list_unserved(tti, channel, cell, table)
    learn_from_grants(tti, cell)
    return num_grants, num_unserved, bonuses + earned, earned, overrated, tti.weight_unit


@inline
def _order_by_start(tti: Record, channel: Record, table: Record) -> None:
    tti.starter[: channel.num_rbs] = _NOBODY
    for user in range(tti.num_users):
        if tti.resent.width[user]:
            tti.starter[tti.resent.start[user], 0] = user
    for column in range(table.num_users):
        if tti.allocation.width[column]:
            starter = tti.starter[tti.allocation.start[column]]
            starter[0], starter[1] = channel.reporter[column], column


@inline
def _write_grant(
    tti: Record, channel: Record, link: Record, row: int, user: int, start: int, width: int
) -> float:
    """Fill one row of the answer, and return the grant's total power."""
    power_mw, snr = at_most_power(channel, user, start, width)
    is_resent = tti.resent.width[user] > 0
    if is_resent:
        scheme = int(tti.reported[user, fields.RESEND_MCS])
        carried_bits = float(lte.TBS_BITS[scheme, width])
    elif tti.objective == fields.MIN_POWER:
        scheme, power_mw, snr = least_power(channel, link, user, start, width, power_mw)
        carried_bits = link.payload_bits[width, scheme]
    else:
        scheme, carried_bits = most_bits(channel, link, user, width, snr)
    if scheme == NO_SCHEME:
        raise RuntimeError("a granted range carries nothing")
    numbers, figures = tti.grant_numbers[row], tti.grant_figures[row]
    numbers[0], numbers[1], numbers[2] = tti.reported[user, fields.ID], start, width
    numbers[3], numbers[4], numbers[5] = link.modulation[scheme], scheme, lte.TBS_BITS[scheme, width]
    numbers[6], numbers[7] = _riv(channel.num_rbs, start, width), is_resent
    figures[0], figures[1], figures[2] = _shown_db(power_mw * width), _shown_db(power_mw), _shown_db(snr)
    figures[3] = carried_bits * (1 / link.tti_s)
    tti.outcome[user], tti.new_bps[user] = fields.SERVED, 0.0 if is_resent else figures[3]
    return power_mw * width


@inline
def _shown_db(ratio: float) -> float:
    """To a millionth of a dB, so that a budget of 23 dBm does not come back as 23.000000000000004."""
    return math.floor(decibels(ratio) * 1e6 + 0.5) / 1e6


@inline
def _list_unserved(tti: Record, channel: Record, cell: Record, table: Record) -> int:
    """Also remember each user's range, for the next warm start."""
    for user in range(tti.num_users):
        cell.last_width[tti.slot[user]] = 0
    for column in range(table.num_users):
        user = channel.reporter[column]
        cell.last_start[tti.slot[user]] = tti.allocation.start[column]
        cell.last_width[tti.slot[user]] = tti.allocation.width[column]
        if not servable(table, column):
            tti.outcome[user] = fields.CHANNEL_TOO_WEAK
    count = 0
    for user in range(tti.num_users):
        if tti.outcome[user] != fields.SERVED:
            tti.unserved[count, 0], tti.unserved[count, 1] = tti.reported[user, fields.ID], tti.outcome[user]
            count += 1
    return count


def read_grants(work: fields.Workspace, count: int, is_lte: bool) -> list[Grant]:
    """The grants that `write_grants` left in the workspace."""
    rows = zip(work.grant_numbers[:count].tolist(), work.grant_figures[:count].tolist(), strict=True)
    grants: list[Grant] = [
        {
            "id": user_id,
            "rb_start": start,
            "rb_count": width,
            "power_dbm": power_dbm,
            "power_per_rb_dbm": per_rb_dbm,
            "snr_db": snr_db,
            "modulation": lte.MODULATIONS[modulation],
            "rate_bps": rate_bps,
            "mcs": mcs,
            "tbs_bits": tbs_bits,
            "riv": riv,
            "retransmission": resent == 1,
        }
        for (user_id, start, width, modulation, mcs, tbs_bits, riv, resent), (
            power_dbm,
            per_rb_dbm,
            snr_db,
            rate_bps,
        ) in rows
    ]
    for grant in () if is_lte else grants:
        del grant["mcs"], grant["tbs_bits"], grant["riv"], grant["retransmission"]
    return grants


def read_unserved(work: fields.Workspace, count: int) -> list[Unserved]:
    """The unserved users that `write_grants` left in the workspace."""
    reasons = fields.REASONS
    return [{"id": user_id, "reason": reasons[reason]} for user_id, reason in work.unserved[:count].tolist()]
