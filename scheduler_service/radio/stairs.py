"""A row's worths as stairs: the few steps from its best SNR down to the last that could pay.

The steps come from the scalar `load_at`, so they hold whatever that models. Placing every range
of the row on them then takes only comparisons.
"""

import numpy as np

from scheduler_service.native.jit import inline
from scheduler_service.native.lanes import LANES, fill, load, maximum, store, where
from scheduler_service.native.structs import Floats
from scheduler_service.radio import noise
from scheduler_service.radio.envelope import TINY
from scheduler_service.radio.ladder import Ladder
from scheduler_service.radio.link import Link
from scheduler_service.radio.sender import MAX_STEPS, Band, Sender
from scheduler_service.radio.snr import QUICK_ERROR
from scheduler_service.radio.worth import Load, load_below
from scheduler_service.solver.problem import FORBIDDEN

_STEPS_AT_ONCE = 3
_FLOAT32_UP = 1 + 2.0**-22


@inline
def build_stairs(band: Band, link: Link, sender: Sender, ladder: Ladder, top: Load, least_worth: float) -> int:
    """Fill `band.stairs` from the top, and return the number of steps."""
    stairs, width, step, count = band.stairs, ladder.rungs.width, top, 0
    error, regulariser = noise.noise_error(band, width), noise.regulariser_of(band)
    while step.worth >= least_worth and count < MAX_STEPS:
        edge = width / (step.least_snr + regulariser)
        stairs.worth[count], stairs.ceiling[count] = step.worth, step.worth * _FLOAT32_UP + TINY
        stairs.most_noise[count] = edge * (1 + 2 * QUICK_ERROR) + error
        stairs.clear_noise[count] = edge * (1 - 2 * QUICK_ERROR) - error
        step, count = load_below(link, sender, ladder, step), count + 1
    if count == MAX_STEPS:  # the last step stands for all below it
        stairs.most_noise[count - 1] = np.inf
    stairs.most_noise[count] = stairs.most_noise[count + 1] = -np.inf
    return count


@inline
def climb_stairs(band: Band, width: int, count: int, costs: Floats, hope: Floats) -> None:
    """After `scan_row`, fill `step_of_start`, and `hope` with each range's ceiling less its cost."""
    stairs, lowest = band.stairs, (count - 1) // _STEPS_AT_ONCE * _STEPS_AT_ONCE
    for step in range(lowest, -1, -_STEPS_AT_ONCE):
        edges = fill(stairs.most_noise[step]), fill(stairs.most_noise[step + 1]), fill(stairs.most_noise[step + 2])
        worths = fill(stairs.ceiling[step]), fill(stairs.ceiling[step + 1]), fill(stairs.ceiling[step + 2])
        for start in range(0, band.num_rbs - width + 1, LANES):
            own = load(band.noise, start)
            worth = where(edges[0] >= own, worths[0], where(edges[1] >= own, worths[1], worths[2]))
            number = where(edges[0] >= own, step, where(edges[1] >= own, step + 1, step + 2))
            is_reached = maximum(edges[0], maximum(edges[1], edges[2])) >= own
            below = fill(FORBIDDEN) if step == lowest else load(hope, start)
            store(hope, start, where(is_reached, worth - load(costs, start), below))
            store(stairs.step_of_start, start, where(is_reached, number, load(stairs.step_of_start, start)))
