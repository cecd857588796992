"""From an allocation to grants, with every reported figure recomputed in float64."""

import math

from scheduler_service.native.jit import entry, inline
from scheduler_service.native.records import Record
from scheduler_service.radio import lte
from scheduler_service.radio.transmission import NO_SCHEME, at_most_power, least_power, most_bits
from scheduler_service.scheduling import workspace as fields
from scheduler_service.scheduling.memory import learn_from_grants
from scheduler_service.scheduling.response import write_lists
from scheduler_service.table import FORBIDDEN, entry_of, servable

_NOBODY = -1


@entry
def make_grants(
    tti: Record, channel: Record, link: Record, cell: Record, table: Record
) -> tuple[int, float, float, float, float]:
    """Turn `tti.allocation` and the retransmissions into grants, and let the cell learn from them.

    Returns the length of `tti.response_text`, the utility, the part of it that is not bonuses, by
    how much the table overrated it, and the unit of these three.
    """
    _order_by_start(tti, channel, table)
    tti.num_grants = covered = 0
    bonuses = earned = overrated = 0.0
    for start in range(channel.num_rbs):
        user, column = tti.starter[start, 0], tti.starter[start, 1]
        if user == _NOBODY:
            continue
        width = tti.resent.width[user] if column == _NOBODY else tti.allocation.width[column]
        if start < covered or start + width > channel.num_rbs:
            raise RuntimeError("ranges overlap or leave the band")
        if column != _NOBODY and entry_of(table, column, start, width) == FORBIDDEN:
            raise RuntimeError("a range is forbidden")
        power_mw, covered = _add_grant(tti, channel, link, user, start, width), start + width
        if column != _NOBODY:
            exact_entry = tti.new_bps[user] * link.tti_s
            if tti.objective == fields.MIN_POWER:
                exact_entry = table.bonus[column] * math.expm1(-power_mw / 1e3)
            bonuses, earned = bonuses + table.bonus[column], earned + table.weight[column] * exact_entry
            overrated += table.weight[column] * (entry_of(table, column, start, width) - exact_entry)
    _note_outcomes(tti, channel, cell, table)
    _add_up(tti, link, table)
    learn_from_grants(tti, cell)
    return write_lists(tti, channel, link), bonuses + earned, earned, overrated, tti.weight_unit


@inline
def _order_by_start(tti: Record, channel: Record, table: Record) -> None:
    tti.starter[: channel.num_rbs] = _NOBODY
    for user in range(tti.num_users):
        if tti.resent.width[user]:
            tti.starter[tti.resent.start[user], 0] = user
    for column in range(table.num_users):
        user, start = channel.reporter[column], tti.allocation.start[column]
        tti.outcome[user], tti.new_bps[user] = fields.NO_ROOM, 0.0  # a failed try may have set these
        if tti.allocation.width[column]:
            if not 0 <= start < channel.num_rbs or tti.starter[start, 0] != _NOBODY:
                raise RuntimeError("ranges overlap or leave the band")
            tti.starter[start, 0], tti.starter[start, 1] = user, column


@inline
def _add_grant(tti: Record, channel: Record, link: Record, user: int, start: int, width: int) -> float:
    """Append one grant, and return its total power."""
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
    grants, row, rate_bps = tti.grants, tti.num_grants, carried_bits * (1 / link.tti_s)
    grants.user[row], grants.start[row], grants.width[row], grants.scheme[row] = user, start, width, scheme
    grants.power_per_rb_mw[row], grants.snr[row], grants.rate_bps[row] = power_mw, snr, rate_bps
    tti.outcome[user], tti.new_bps[user] = fields.SERVED, 0.0 if is_resent else rate_bps
    tti.num_grants += 1
    return power_mw * width


@inline
def _note_outcomes(tti: Record, channel: Record, cell: Record, table: Record) -> None:
    """Who could not be served at all, and each user's range, for the next warm start."""
    for user in range(tti.num_users):
        cell.last_width[tti.slot[user]] = 0
    for column in range(table.num_users):
        user = channel.reporter[column]
        cell.last_start[tti.slot[user]] = tti.allocation.start[column]
        cell.last_width[tti.slot[user]] = tti.allocation.width[column]
        if not servable(table, column):
            tti.outcome[user] = fields.CHANNEL_TOO_WEAK


@inline
def _add_up(tti: Record, link: Record, table: Record) -> None:
    grants, totals = tti.grants, tti.totals
    totals[:] = 0.0
    totals[fields.RBS_OFFERED] = table.num_free_rbs
    for row in range(tti.num_grants):
        totals[fields.RBS_OFFERED] += tti.resent.width[grants.user[row]]
        totals[fields.RBS_GRANTED] += grants.width[row]
        totals[fields.NEW_BITS] += tti.new_bps[grants.user[row]] * link.tti_s
        totals[fields.GRANTS_BY_MODULATION + link.modulation[grants.scheme[row]]] += 1
