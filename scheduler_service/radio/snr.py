"""The effective SNR of every range, for sixteen users at a time, in float32.

With x = power * gain on each RB and r = 1 / (1 + x) for MMSE or 1 / x for ZF, both equalisers
give ``SNR = sum(x * r) / sum(r)``. Every term is positive and nothing is ever subtracted, so the
relative error stays within `rounding_margin` at any SNR and beside any dead RB.
"""

import math

import numpy as np

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import LANES, Lanes, bits, fill, load, minimum, store, where
from scheduler_service.native.machine import at
from scheduler_service.native.records import Record
from scheduler_service.radio.channel import NEPERS_PER_DB, linear

_PREFIX_REUSE = 1.2
_HIGHEST_SNR = 1e30  # beyond what the limits on gain and power allow


@inline
def rounding_margin(width: int) -> float:
    """A bound on the relative error of a range's SNR, the float32 form of the gains included."""
    return 2e-6 + 1.2e-7 * (width + 6)


@kernel
def load_group(channel: Record, first_column: int, num_columns: int) -> None:
    """Gather the users of sixteen columns of the table into `channel.group`."""
    group, num_rbs = channel.group, channel.num_rbs
    has_peak_lists, group.prefix_width = False, 0
    for lane in range(LANES):
        # Spare lanes repeat the last user, so that their arithmetic stays finite.
        user = channel.reporter[min(first_column + lane, num_columns - 1)]
        group.modulations[lane] = channel.modulations[user] * (first_column + lane < num_columns)
        group.max_power_mw[lane] = channel.max_power_mw[user]
        group.snr_offset[lane] = channel.snr_offset[user]
        group.buffer_bits[lane] = channel.buffer_bits[user]
        if group.buffer_bits[lane] < channel.buffer_bits[user]:
            group.buffer_bits[lane] *= 1 + 2.0**-23
        group.lowest_peak_mw[lane] = group.highest_peak_mw[lane] = channel.peak_mw[user]
        group.terms_power_mw[lane] = 0.0
        has_peak_lists |= math.isnan(channel.peak_mw[user])
        for rb in range(num_rbs):
            group.gain[at(rb * LANES + lane)] = channel.gains_db[at(user * num_rbs + rb)]
    for cell in range(num_rbs * LANES):
        group.gain[cell] = _linear_gain(group.gain[cell])
    if has_peak_lists:
        _load_peak_lists(channel, first_column, num_columns)


@inline
def _linear_gain(gain_db: float) -> float:
    """`linear` as (exp(x / 1024)) ** 1024: arithmetic alone, so that the loop vectorises."""
    x = gain_db * (NEPERS_PER_DB / 1024)
    ratio = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(10):
        ratio *= ratio
    return ratio


@inline
def _load_peak_lists(channel: Record, first_column: int, num_columns: int) -> None:
    group = channel.group
    for lane in range(LANES):
        user = channel.reporter[min(first_column + lane, num_columns - 1)]
        lowest_mw, highest_mw = np.inf, 0.0
        for rb in range(channel.num_rbs):
            peak_mw = channel.peak_mw[user]
            if math.isnan(peak_mw):
                peak_mw = linear(channel.peaks_dbm[user * channel.num_rbs + rb])
            group.peak_mw[rb * LANES + lane] = peak_mw
            lowest_mw, highest_mw = min(lowest_mw, peak_mw), max(highest_mw, peak_mw)
        group.lowest_peak_mw[lane], group.highest_peak_mw[lane] = lowest_mw, highest_mw


@kernel
def snr_of_width(channel: Record, width: int) -> None:
    """Fill `group.snr` and `group.limit_mw` for every range of this width, at the most power."""
    group = channel.group
    share_mw = load(group.max_power_mw, 0) / width
    power_mw = minimum(share_mw, load(group.lowest_peak_mw, 0))
    group.limit_varies = bits(minimum(share_mw, load(group.highest_peak_mw, 0)) > power_mw) != 0
    if group.limit_varies:
        _snr_under_peak_lists(channel, width)
        return
    terms_power_mw = load(group.terms_power_mw, 0)
    if bits(power_mw > terms_power_mw) or bits(terms_power_mw > power_mw):
        store(group.terms_power_mw, 0, power_mw)
        regulariser = fill(0.0 if channel.zero_forcing else 1.0)
        for cell in range(0, channel.num_rbs * LANES, LANES):
            snr = power_mw * load(group.gain, cell)
            noise = 1.0 / (regulariser + snr)
            store(group.noise, cell, noise)
            store(group.signal, cell, snr * noise)
    _sum_windows(group, channel.num_rbs - width + 1, width)
    store(group.limit_mw, 0, power_mw)


@inline
def _sum_windows(group: Record, num_starts: int, width: int) -> None:
    """Sum each window as the tail of one block of `width` RBs plus the head of the next."""
    for block in range(0, num_starts, width):
        noise = signal = fill(0.0)
        for rb in range(block + width - 1, block - 1, -1):
            noise = noise + load(group.noise, rb * LANES)
            signal = signal + load(group.signal, rb * LANES)
            store(group.noise_tail, rb * LANES, noise)
            store(group.signal_tail, rb * LANES, signal)
        noise = signal = fill(0.0)
        for start in range(block, min(block + width, num_starts)):
            cell = start * LANES
            snr = (signal + load(group.signal_tail, cell)) / (noise + load(group.noise_tail, cell))
            store(group.snr, cell, snr)
            noise = noise + load(group.noise, cell + width * LANES)
            signal = signal + load(group.signal, cell + width * LANES)


@inline
def _snr_under_peak_lists(channel: Record, width: int) -> None:
    """The slower path: where the power depends on the range, each range is summed by itself."""
    group = channel.group
    regulariser = fill(0.0 if channel.zero_forcing else 1.0)
    for start in range(channel.num_rbs - width + 1):
        power_mw = load(group.max_power_mw, 0) / width
        for rb in range(start, start + width):
            power_mw = minimum(power_mw, load(group.peak_mw, rb * LANES))
        noise = signal = fill(0.0)
        for rb in range(start, start + width):
            snr = power_mw * load(group.gain, rb * LANES)
            term = 1.0 / (regulariser + snr)
            noise, signal = noise + term, signal + snr * term
        store(group.snr, start * LANES, signal / noise)
        store(group.limit_mw, start * LANES, power_mw)


@kernel
def snr_ceiling(channel: Record, width: int) -> Lanes:
    """An SNR that no range of this width exceeds. Call it for rising widths, after `load_group`.

    It costs little, because one prefix sum serves every range of several widths.
    """
    group, regulariser = channel.group, 0.0 if channel.zero_forcing else 1.0
    if width > group.prefix_width * _PREFIX_REUSE:  # a narrower width's power is higher, so it errs upwards
        power_mw = minimum(load(group.max_power_mw, 0) / width, load(group.highest_peak_mw, 0))
        group.prefix_width, noise = width, fill(0.0)
        for cell in range(0, channel.num_rbs * LANES, LANES):
            noise = noise + 1.0 / (regulariser + power_mw * load(group.gain, cell))
            store(group.noise_prefix, cell + LANES, noise)
    least = fill(np.inf)
    for cell in range(0, (channel.num_rbs - width + 1) * LANES, LANES):
        least = minimum(
            least, load(group.noise_prefix, cell + width * LANES) - load(group.noise_prefix, cell)
        )
    least = least - load(group.noise_prefix, channel.num_rbs * LANES) * (2 * rounding_margin(channel.num_rbs))
    return minimum(where(least > 0.0, width / least, np.inf) * (1 + 1e-4), _HIGHEST_SNR) - regulariser
