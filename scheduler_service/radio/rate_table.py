"""The table for the rate objectives: each entry is the bits per TTI that a grant would carry.

Entries are exact on `lte` and rounded up on `ideal`, so a bound on the table is a true bound.
"""

import math

import numpy as np

from scheduler_service.native.jit import entry, inline
from scheduler_service.native.lanes import (
    LANES,
    Lanes,
    bits,
    fill,
    load,
    load_steps,
    look_up,
    minimum,
    rank,
    split_exponent,
    store,
    where,
)
from scheduler_service.native.records import Record
from scheduler_service.radio.link import ALL_MODULATIONS
from scheduler_service.radio.lte import RB_BANDWIDTH_HZ
from scheduler_service.radio.snr import load_group, rounding_margin, snr_ceiling, snr_of_width
from scheduler_service.table import FORBIDDEN, row_of

_NATS_PER_BIT = math.log(2)


@entry
def fill_rate_table(table: Record, channel: Record, link: Record) -> None:
    """Fill the entries of a table that is laid out for the users in `channel.reporter`."""
    for column in range(0, table.row_length, LANES):
        load_group(channel, column, table.num_users)
        for index in range(table.num_widths):
            snr_of_width(channel, table.widths[index])
            if link.is_lte:
                _transport_block_rows(table, channel, link, index, column)
            else:
                _shannon_rows(table, channel, link, index, column)
        for index in range(table.first_ceiling, table.num_legal_widths):
            store(table.ceiling[index], column, _ceiling(channel, link, table.widths[index]))


@inline
def _ceiling(channel: Record, link: Record, width: int) -> Lanes:
    """Bits that no range of this width exceeds, even with every modulation allowed."""
    group, snr = channel.group, snr_ceiling(channel, width)
    step = rank(load_steps(link.steps), snr * load(group.snr_offset, 0))
    most_bits = look_up(load_steps(link.best_bits[ALL_MODULATIONS, width]), step)
    if not link.is_lte:
        most_bits = _log2_of_one_plus(snr) * (RB_BANDWIDTH_HZ * width * link.tti_s * (1 + 1e-4))
    return where(load(group.modulations, 0) > 0.0, minimum(most_bits, load(group.buffer_bits, 0)), FORBIDDEN)


@inline
def _transport_block_rows(table: Record, channel: Record, link: Record, index: int, column: int) -> None:
    """One pass for each set of modulations in the group; nearly always there is one."""
    group, width = channel.group, table.widths[index]
    offset, buffer_bits = load(group.snr_offset, 0), load(group.buffer_bits, 0)
    sets, is_first_pass = load(group.modulations, 0), True
    steps, num_starts, row_length = load_steps(link.steps), table.num_rbs - width + 1, table.row_length
    for modulations in range(ALL_MODULATIONS, 0, -1):
        in_set = (sets >= modulations) & (modulations >= sets)
        if not bits(in_set):
            continue
        best_bits, cell = load_steps(link.best_bits[modulations, width]), row_of(table, index, 0) + column
        for start in range(num_starts):
            entries = fill(FORBIDDEN) if is_first_pass else load(table.entries, cell)
            if channel.free_run[start] >= width:
                step = rank(steps, load(group.snr, start * LANES) * offset)
                entries = where(in_set, minimum(look_up(best_bits, step), buffer_bits), entries)
            store(table.entries, cell, entries)
            cell += row_length
        is_first_pass = False


@inline
def _shannon_rows(table: Record, channel: Record, link: Record, index: int, column: int) -> None:
    group, width = channel.group, table.widths[index]
    least_snr, sets = fill(np.inf), load(group.modulations, 0)
    for modulation in range(link.num_schemes - 1, -1, -1):  # peel the set's bits off from the top
        allowed = sets >= 1 << modulation
        least_snr = where(allowed, link.steps[modulation + 1], least_snr)
        sets = where(allowed, sets - (1 << modulation), sets)
    symbols = RB_BANDWIDTH_HZ * width * link.tti_s * (1 + rounding_margin(width))
    for start in range(table.num_rbs - width + 1):
        entries = fill(FORBIDDEN)
        if channel.free_run[start] >= width:
            snr = load(group.snr, start * LANES)
            carried = minimum(_log2_of_one_plus(snr) * symbols, load(group.buffer_bits, 0))
            entries = where(snr >= least_snr, carried, entries)
        store(table.entries, row_of(table, index, start) + column, entries)


@inline
def _log2_of_one_plus(x: Lanes) -> Lanes:
    """By the series of 2 artanh((m - 1) / (m + 1)); good to 3e-7 relative, tiny x included."""
    mantissa, exponent = split_exponent(1.0 + x)
    z = where(exponent > 0.0, mantissa - 1.0, x) / (mantissa + 1.0)
    square = z * z
    series = 2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return exponent + z * series * (1 / _NATS_PER_BIT)
