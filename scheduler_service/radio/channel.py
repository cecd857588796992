"""One TTI's radio conditions, and the exact float64 arithmetic of a single range."""

import math

import numpy as np

from scheduler_service.limits import MAX_RBS, MAX_USERS
from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import LANES
from scheduler_service.native.machine import at
from scheduler_service.native.records import Record, record_type

NEPERS_PER_DB = math.log(10) / 10

_BY_RB = (np.float32, (MAX_RBS + 1) * LANES)
GROUP = record_type(
    # Sixteen users side by side, indexed by rb * LANES + lane.
    gain=_BY_RB,
    peak_mw=_BY_RB,
    noise=_BY_RB,  # per-RB terms of the effective SNR, see snr.py
    signal=_BY_RB,
    noise_tail=_BY_RB,
    signal_tail=_BY_RB,
    noise_prefix=_BY_RB,  # sums from RB 0, at the power of prefix_width
    prefix_width=np.int64,
    snr=_BY_RB,  # by start, for the width in hand
    limit_mw=_BY_RB,  # the most power per RB: likewise if it varies, or else at start 0
    limit_varies=np.bool_,
    # Indexed by lane. Lanes without a user have no modulations.
    max_power_mw=(np.float32, LANES),
    lowest_peak_mw=(np.float32, LANES),
    highest_peak_mw=(np.float32, LANES),
    terms_power_mw=(np.float32, LANES),  # the power at which noise and signal were computed
    snr_offset=(np.float32, LANES),
    buffer_bits=(np.float32, LANES),
    modulations=(np.float32, LANES),
    bonus=(np.float32, LANES),
    least_snr=(np.float32, (MAX_RBS + 1, LANES)),  # by width; infinite where nothing is granted
)

CHANNEL = record_type(
    num_rbs=np.int64,
    zero_forcing=np.bool_,
    free=(np.uint8, MAX_RBS),
    free_run=(np.int64, MAX_RBS + 1),  # free RBs in a row from this one on
    reporter=(np.int64, MAX_USERS),  # by column of the table, the user's place in the report
    # The rest is indexed by place in the report.
    max_power_mw=(np.float64, MAX_USERS),
    peak_mw=(np.float64, MAX_USERS),  # NaN where peaks_dbm holds one for each RB
    snr_offset=(np.float64, MAX_USERS),  # linear
    buffer_bits=(np.float64, MAX_USERS),
    target_bits=(np.float64, MAX_USERS),  # per TTI
    modulations=(np.int64, MAX_USERS),
    gains_db=(np.float32, MAX_USERS * MAX_RBS),  # indexed by user * num_rbs + rb
    peaks_dbm=(np.float64, MAX_USERS * MAX_RBS),  # likewise
    range_gains=(np.float64, MAX_RBS),  # linear; set by load_gains
    group=GROUP,
)


@inline
def linear(decibels: float) -> float:
    """A ratio from dB, or mW from dBm."""
    return math.exp(NEPERS_PER_DB * decibels)


@inline
def decibels(ratio: float) -> float:
    """The inverse of `linear`."""
    return math.log(ratio) / NEPERS_PER_DB


@kernel
def count_free_runs(channel: Record) -> int:
    """Renew `free_run` from `free`, and return the number of free RBs."""
    channel.free_run[channel.num_rbs] = total = 0
    for rb in range(channel.num_rbs - 1, -1, -1):
        channel.free_run[rb] = channel.free_run[rb + 1] + 1 if channel.free[rb] else 0
        total += channel.free[rb]
    return total


@kernel
def load_gains(channel: Record, user: int, start: int, width: int) -> None:
    """Put the user's linear gains on a range into `range_gains`, for `effective_snr`."""
    for rb in range(start, start + width):
        channel.range_gains[rb] = linear(channel.gains_db[user * channel.num_rbs + rb])


@kernel
def most_power_mw(channel: Record, user: int, start: int, width: int) -> float:
    """The most power per RB that both of the user's limits allow on a range."""
    peak_mw = channel.peak_mw[user]
    if math.isnan(peak_mw):
        peak_dbm = np.inf
        for rb in range(start, start + width):
            peak_dbm = min(peak_dbm, channel.peaks_dbm[user * channel.num_rbs + rb])
        peak_mw = linear(peak_dbm)
    return min(peak_mw, channel.max_power_mw[user] / width)


@kernel
def effective_snr(channel: Record, start: int, width: int, power_mw: float) -> tuple[float, float]:
    """The SNR after equalisation at this power per RB, and its derivative by that power."""
    regulariser = 0.0 if channel.zero_forcing else 1.0
    noise = signal = slope = 0.0
    for rb in range(start, start + width):
        snr = power_mw * channel.range_gains[at(rb)]
        term = 1.0 / (regulariser + snr)
        noise += term
        signal += snr * term
        slope += snr * term * term
    return signal / noise, width * (slope / noise) / (noise * power_mw)
