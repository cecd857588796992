"""A row's worths as stairs: the few steps between its best SNR and the last worth that could pay.

A step is a scheme, or under `goodput` a point of the SNR's grid. A set of steps is a bit mask, and
a higher step needs less noise. Placing every range of the row on them takes only comparisons.
"""

import numpy as np

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import LANES, Lanes, bits, fill, load, maximum, minimum, store, where
from scheduler_service.native.machine import highest_bit, lowest_bit
from scheduler_service.native.structs import Floats
from scheduler_service.radio import noise
from scheduler_service.radio.envelope import TINY
from scheduler_service.radio.ladder import Ladder
from scheduler_service.radio.link import MAX_SCHEMES, Link
from scheduler_service.radio.sender import Band, Sender
from scheduler_service.radio.snr import QUICK_ERROR, WORTH_LENIENCE
from scheduler_service.radio.worth import load_at, load_of_scheme, needed_schemes
from scheduler_service.solver.problem import FORBIDDEN

_FLOAT32_UP = 1 + 2.0**-21
_EDGE_ERROR = 2 * QUICK_ERROR


@inline
def lay_schemes(band: Band, link: Link, sender: Sender, ladder: Ladder) -> int:
    """Make each scheme a step, and return those that the user may want."""
    rungs, stairs, per_offset = ladder.rungs, band.stairs, 1 / (ladder.offset * WORTH_LENIENCE)
    error, regulariser = noise.noise_error(band, rungs.width), noise.regulariser_of(band)
    for first in range(0, MAX_SCHEMES, LANES):
        edge = rungs.width * (1 + _EDGE_ERROR) / (load(rungs.threshold, first) * per_offset + regulariser)
        worth = (load(rungs.tbs_bits, first) - link.header_bits) * sender.per_bit + sender.head_start
        store(stairs.most_noise, first, edge + error)
        store(stairs.ceiling, first, minimum(worth, sender.most_worth) * _FLOAT32_UP + TINY)
    return needed_schemes(link, sender, ladder, ladder.usable)


@kernel
def lay_grid(band: Band, link: Link, sender: Sender, ladder: Ladder, snr: float, least_worth: float) -> int:
    """Under `goodput`, make steps from this SNR down to the first that is worth too little."""
    stairs, width, step = band.stairs, ladder.rungs.width, MAX_SCHEMES
    error, regulariser = noise.noise_error(band, width), noise.regulariser_of(band)
    while step:
        found, step = load_at(link, sender, ladder, snr, WORTH_LENIENCE), step - 1
        stairs.worth[step], stairs.ceiling[step] = found.worth, found.worth * _FLOAT32_UP + TINY
        if found.worth < least_worth or found.worth == FORBIDDEN:
            break
        stairs.most_noise[step] = width * (1 + _EDGE_ERROR) / (found.least_snr + regulariser) + error
        snr = found.least_snr * (1 - 1e-9)
    stairs.most_noise[step] = np.inf  # the last step stands for all below it
    return (1 << MAX_SCHEMES) - (1 << step)


@inline
def steps_from(figures: Floats, least: float) -> int:
    """The steps whose `most_noise`, or `ceiling`, is at least this."""
    return bits(load(figures, 0) >= least) | bits(load(figures, LANES) >= least) << LANES


@inline
def climb(band: Band, width: int, steps: int, costs: Floats, hope: Floats) -> Lanes:
    """After `scan_row`, fill `hope` with each range's ceiling less its cost. Returns each lane's highest."""
    stairs, is_first, highest = band.stairs, True, fill(FORBIDDEN)
    while steps:  # three at a time
        low, top, steps = lowest_bit(steps), 1 << highest_bit(steps), steps & steps - 1
        middle, steps = lowest_bit(steps | top), steps & steps - 1
        high, steps = lowest_bit(steps | top), steps & steps - 1
        edges = fill(stairs.most_noise[low]), fill(stairs.most_noise[middle]), fill(stairs.most_noise[high])
        worths = fill(stairs.ceiling[low]), fill(stairs.ceiling[middle]), fill(stairs.ceiling[high])
        for start in range(0, band.num_rbs - width + 1, LANES):
            own = load(band.noise, start)
            worth = where(edges[1] >= own, worths[1], where(edges[0] >= own, worths[0], FORBIDDEN))
            surplus = where(edges[2] >= own, worths[2], worth) - load(costs, start)
            store(hope, start, surplus if is_first else maximum(surplus, load(hope, start)))
            highest = maximum(highest, surplus)
        is_first = False
    return highest


@inline
def sure_worth(band: Band, link: Link, sender: Sender, ladder: Ladder, start: int) -> float:
    """The worth of a range at the row's power, or NaN if it lies too near a step's edge to tell."""
    stairs, own = band.stairs, band.noise[start]
    step = highest_bit(steps_from(stairs.most_noise, own) & stairs.steps | 1)
    edge = stairs.most_noise[step] * (1 - 2 * _EDGE_ERROR) - 2 * noise.noise_error(band, ladder.rungs.width)
    if not (own <= edge < np.inf and stairs.steps >> step & 1):
        return np.nan
    if link.is_goodput:
        return stairs.worth[step]
    return load_of_scheme(link, sender, ladder, step, WORTH_LENIENCE).worth
