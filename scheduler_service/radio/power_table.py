"""The table for `min_power`: each entry is ``exp(Pmax) * expm1(-P)``, with powers in watts.

The constant exp(Pmax) that completes the paper's utility is the user's bonus. Powers are rounded
down, so a bound on the table is a true bound.
"""

import numpy as np

from scheduler_service.limits import MIN_POWER_DBM
from scheduler_service.native.jit import entry, inline
from scheduler_service.native.lanes import LANES, Lanes, bits, fill, load, maximum, minimum, store, where
from scheduler_service.native.records import Record
from scheduler_service.radio.link import TABLE_LENIENCE
from scheduler_service.radio.snr import load_group, rounding_margin, snr_of_width
from scheduler_service.table import FORBIDDEN, row_of

LTE_MIN_POWER_MW = 10 ** (MIN_POWER_DBM / 10)
MAX_NEWTON_STEPS = 100
_LAST_STEP = 5e-4  # Newton's method squares the error, so the next step would be lost in float32


@inline
def scheme_for_target(channel: Record, link: Record, user: int, width: int) -> int:
    """The lowest allowed scheme that carries the user's target on this width, or -1."""
    for scheme in range(link.num_schemes):
        payload_bits = link.payload_bits[width, scheme]
        allowed = channel.modulations[user] >> link.modulation[scheme] & 1
        if payload_bits >= channel.target_bits[user] * (1 - 1e-12) and payload_bits > 0 and allowed:
            return scheme
    return -1


@entry
def fill_power_table(table: Record, channel: Record, link: Record, skip_dominated: bool) -> None:
    """Fill the entries; `skip_dominated` forbids widths that an optimum never needs."""
    group = channel.group
    for column in range(0, table.row_length, LANES):
        load_group(channel, column, table.num_users)
        _find_least_snr(table, channel, link, column)
        for index in range(table.num_widths):
            width = table.widths[index]
            least_snr = load(group.least_snr[width], 0)
            if skip_dominated:
                least_snr = _unless_splittable(table, group, index, least_snr)
            is_needed = bits(np.inf > least_snr) != 0
            if is_needed:
                snr_of_width(channel, width)
            for start in range(table.num_rbs - width + 1):
                entries = fill(FORBIDDEN)
                if is_needed and channel.free_run[start] >= width:
                    entries = _entries_of_range(channel, link, start, width, least_snr)
                store(table.entries, row_of(table, index, start) + column, entries)


@inline
def _find_least_snr(table: Record, channel: Record, link: Record, column: int) -> None:
    group = channel.group
    for index in range(table.num_widths):
        store(group.least_snr[table.widths[index]], 0, fill(np.inf))
    for lane in range(min(LANES, table.num_users - column)):
        user = channel.reporter[column + lane]
        group.bonus[lane] = table.bonus[column + lane]
        for index in range(table.num_widths):
            width = table.widths[index]
            scheme = scheme_for_target(channel, link, user, width)
            if scheme >= 0:
                group.least_snr[width, lane] = link.threshold[scheme] / channel.snr_offset[user]


@inline
def _unless_splittable(table: Record, group: Record, index: int, least_snr: Lanes) -> Lanes:
    """Rule out a width that splits into two which need no higher SNR.

    At the same power per RB one of the two parts has at least the whole's SNR, and is cheaper.
    """
    width, needed = table.widths[index], least_snr
    for part_index in range(index):
        part = table.widths[part_index]
        if part <= width - part and table.width_index[width - part] >= 0:
            parts_snr = maximum(load(group.least_snr[part], 0), load(group.least_snr[width - part], 0))
            needed = where(least_snr >= parts_snr, np.inf, needed)
    return needed


@inline
def _entries_of_range(channel: Record, link: Record, start: int, width: int, least_snr: Lanes) -> Lanes:
    group = channel.group
    most_snr, limit_mw = (
        load(group.snr, start * LANES),
        load(group.limit_mw, start * LANES * group.limit_varies),
    )
    reachable = most_snr >= least_snr * TABLE_LENIENCE
    if not bits(reachable):
        return fill(FORBIDDEN)
    wanted_snr = minimum(least_snr, most_snr) * (1 - rounding_margin(width))
    if channel.zero_forcing:  # the SNR is proportional to the power
        power_mw = limit_mw * (wanted_snr / most_snr)
    else:
        power_mw = _mmse_power_mw(group, start, width, wanted_snr, reachable)
    total_mw = maximum(minimum(power_mw, limit_mw) * width, LTE_MIN_POWER_MW if link.is_lte else 0.0)
    cost = load(group.bonus, 0) * _one_less_exp_of_minus(total_mw * 1e-3) * (1 - 1e-6)
    return where(reachable, 0.0 - cost, FORBIDDEN)


@inline
def _mmse_power_mw(group: Record, start: int, width: int, wanted_snr: Lanes, reachable: Lanes) -> Lanes:
    """Newton's method from zero. The SNR is concave in the power, so no step passes the root."""
    total_gain = fill(0.0)
    for rb in range(start, start + width):
        total_gain = total_gain + load(group.gain, rb * LANES)
    power_mw = wanted_snr * width / total_gain
    for _ in range(MAX_NEWTON_STEPS if width > 1 else 0):
        noise = signal = slope = fill(0.0)
        for rb in range(start, start + width):
            snr = power_mw * load(group.gain, rb * LANES)
            term = 1.0 / (1.0 + snr)
            noise, signal, slope = noise + term, signal + snr * term, slope + snr * term * term
        step = where(reachable, (wanted_snr * noise - signal) * noise / (slope * width), 0.0)
        power_mw = power_mw + power_mw * maximum(step, 0.0)
        if not bits(step > _LAST_STEP):
            break
    return power_mw


@inline
def _one_less_exp_of_minus(x: Lanes) -> Lanes:
    """1 - exp(-x) for x up to 2: a series at x / 8, then doubled by y -> y (2 - y)."""
    x = x * 0.125
    y = x * (1.0 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))
    for _ in range(3):
        y = y * (2.0 - y)
    return y
