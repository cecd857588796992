"""The scheme, power, SNR and payload of one granted range, in float64."""

import math

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.records import Record
from scheduler_service.radio.channel import effective_snr, load_gains, most_power_mw
from scheduler_service.radio.link import GRANT_LENIENCE
from scheduler_service.radio.lte import RB_BANDWIDTH_HZ
from scheduler_service.radio.power_table import LTE_MIN_POWER_MW, MAX_NEWTON_STEPS, scheme_for_target

NO_SCHEME = -1


@kernel
def at_most_power(channel: Record, user: int, start: int, width: int) -> tuple[float, float]:
    """The power per RB that the rate objectives use on a range, and the SNR that it gives."""
    load_gains(channel, user, start, width)
    power_mw = most_power_mw(channel, user, start, width)
    return power_mw, effective_snr(channel, start, width, power_mw)[0]


@inline
def most_bits(channel: Record, link: Record, user: int, width: int, snr: float) -> tuple[int, float]:
    """The scheme that the rate objectives choose at this SNR, and the bits that it carries."""
    best_scheme, best_bits = NO_SCHEME, 0.0
    for scheme in range(link.num_schemes):
        if snr * channel.snr_offset[user] < link.threshold[scheme] * GRANT_LENIENCE:
            break
        carried = min(link.payload_bits[width, scheme], channel.buffer_bits[user])
        if channel.modulations[user] >> link.modulation[scheme] & 1 and (
            carried > best_bits or not link.is_lte
        ):
            best_scheme, best_bits = scheme, carried
    if not link.is_lte:
        shannon_bits = RB_BANDWIDTH_HZ * width * link.tti_s * math.log1p(snr) / math.log(2)
        best_bits = min(shannon_bits, channel.buffer_bits[user])
    return best_scheme, best_bits


@inline
def least_power(
    channel: Record, link: Record, user: int, start: int, width: int, limit_mw: float
) -> tuple[int, float, float]:
    """After `at_most_power`: the scheme that meets the target, its least power per RB, and that SNR."""
    scheme = scheme_for_target(channel, link, user, width)
    wanted_snr = link.threshold[scheme] / channel.snr_offset[user]
    total_gain = 0.0
    for rb in range(start, start + width):
        total_gain += channel.range_gains[rb]
    power_mw = wanted_snr * width / total_gain
    for _ in range(MAX_NEWTON_STEPS):  # from below, as in the table
        snr, slope = effective_snr(channel, start, width, power_mw)
        if snr >= wanted_snr * (1 - 1e-11) or power_mw >= limit_mw:
            break
        power_mw += (wanted_snr - snr) / slope
    power_mw = max(min(power_mw, limit_mw), LTE_MIN_POWER_MW / width if link.is_lte else 0.0)
    return scheme, power_mw, effective_snr(channel, start, width, power_mw)[0]
