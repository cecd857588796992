"""The radio's side of the solver's screen: find the few of a user's ranges that may pay their price.

Each test is dearer and sharper than the one before:

1. a row's ceiling, from the noise of narrower rows, against its cheapest range;
2. after a scan of the row's noise, the step of the stairs that its best range reaches;
3. each range's place on the stairs below that, against its own price;
4. where the stairs leave a doubt, the exact worth of the range.
"""

import math

import numpy as np

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lanes import (
    LANES,
    fill,
    lane_numbers,
    largest,
    load,
    maximum,
    minimum,
    smallest,
    store,
    where,
)
from scheduler_service.native.machine import highest_bit, lowest_bit, smaller
from scheduler_service.radio import noise
from scheduler_service.radio.envelope import ROUNDED_UP, TINY, bound_rows
from scheduler_service.radio.ladder import Ladder, hopeful_ladder, ladder_of
from scheduler_service.radio.least_power import aim_of, find_powers, power_ceilings, power_worth
from scheduler_service.radio.link import Link, least_power_left
from scheduler_service.radio.ranges import worth_of
from scheduler_service.radio.sender import Band, Sender, highest_power_mw
from scheduler_service.radio.snr import WORTH_LENIENCE
from scheduler_service.radio.stairs import climb, lay_grid, lay_schemes, steps_from, sure_worth
from scheduler_service.radio.units import log2_lanes
from scheduler_service.radio.worth import load_at, load_of_range
from scheduler_service.solver import screen
from scheduler_service.solver.problem import FORBIDDEN
from scheduler_service.solver.screen import Screen

_FLOAT32_UP = 1 + 2.0**-22
_NO_END = 1e9
_TELLING_WIDTH, _TELLING_RISE = 12, 1.2  # a row from which a floor that rose this much is passed on


@kernel
def seed_user(band: Band, link: Link, sender: Sender, found: Screen, index: int) -> None:
    """Learn the surplus of one row's most hopeful range, so that fewer others pass."""
    width, ladder = link.rungs[index].width, hopeful_ladder(link, sender, index)
    if sender.best_worth[index] - found.cheapest[index] > found.need and _hope(
        band, link, sender, ladder, found, index
    ):
        start = screen.most_hopeful(found, band.num_rbs - width + 1)
        if found.hope[start] > found.need:
            screen.note_surplus(
                found,
                screen.surplus_of(found, start, start + width, worth_of(band, link, sender, start, width)),
            )


@kernel
def screen_user(band: Band, link: Link, sender: Sender, found: Screen) -> None:
    """After `open_user` and `turn_to`, go through the user's rows."""
    has_enough, count = False, link.index_of[band.num_rbs] + 1
    for first in range(0, count, LANES):
        rows = (
            screen.rows_that_may_pay(found, sender.best_worth, first)
            & (1 << smaller(count - first, LANES)) - 1
        )
        while rows:
            index, rows = first + lowest_bit(rows), rows & rows - 1
            if not screen.may_pay(found, index, sender.best_worth[index]):
                continue
            if has_enough and not _is_any_wanting(band, link, sender, found, index):
                return
            ladder = (
                ladder_of(band, link, sender, index)
                if sender.uci_symbols
                else hopeful_ladder(link, sender, index)
            )
            width, known_noise, known_size = ladder.rungs.width, sender.least_noise[index], found.size
            if _hope(band, link, sender, ladder, found, index):
                _offer_row(band, link, sender, ladder, found, has_enough)
                if sender.best_worth[index] >= sender.most_worth:
                    has_enough = _note_enough(band, sender, found, known_size, has_enough)
                screen.close_row(found)
                continue
            is_telling = width >= _TELLING_WIDTH and sender.least_noise[index] > _TELLING_RISE * known_noise
            if is_telling and not screen.may_pay(found, index, sender.best_worth[index]):
                noise.pass_on_floor(band, link, sender, index, count - 1)
                bound_rows(band, link, sender, index + 1)


@inline
def _hope(band: Band, link: Link, sender: Sender, ladder: Ladder, found: Screen, index: int) -> bool:
    """Scan a row and lower its ceiling. If it may still pay, fill `found.hope`."""
    width, stairs, least_worth = ladder.rungs.width, band.stairs, screen.least_paying(found, index)
    least_noise = noise.scan_row(band, sender, index, width)
    if band.seeks_least_power:
        _hope_for_power(band, link, sender, ladder, found, index)
        return sender.best_worth[index] >= least_worth
    if link.is_shannon:
        return _hope_for_shannon(band, link, sender, ladder, found, index)
    if link.is_goodput:
        best_snr = noise.snr_ceiling(band, sender, width, sender.least_noise[index])
        stairs.steps = lay_grid(band, link, sender, ladder, best_snr, least_worth)
    else:
        stairs.steps = lay_schemes(band, link, sender, ladder)
    paying = stairs.steps & steps_from(stairs.ceiling, least_worth)
    reached = stairs.steps & steps_from(stairs.most_noise, least_noise)
    sender.best_worth[index] = stairs.ceiling[highest_bit(reached)] if reached else FORBIDDEN
    paying &= reached
    return screen.is_any_within_reach(
        found, climb(band, width, paying, screen.costs_of(found, index), found.hope)
    )


@kernel
def _hope_for_power(
    band: Band, link: Link, sender: Sender, ladder: Ladder, found: Screen, index: int
) -> None:
    aim, costs, ceiling = aim_of(link, sender, ladder), screen.costs_of(found, index), fill(FORBIDDEN)
    per_noise, power_mw = sender.best_gain / aim.width, fill(highest_power_mw(sender, aim.width))
    gain_without_noise = sender.best_gain + per_noise * noise.noise_error(band, aim.width)
    for start in range(0, band.num_rbs - aim.width + 1, LANES):
        mean_gain = gain_without_noise - per_noise * load(band.noise, start)
        worth = power_ceilings(link, sender, fill(aim.width), fill(aim.snr), power_mw, mean_gain)
        store(found.hope, start, worth - load(costs, start))
        ceiling = maximum(ceiling, worth)
    sender.best_worth[index] = largest(ceiling)


@kernel
def _hope_for_shannon(
    band: Band, link: Link, sender: Sender, ladder: Ladder, found: Screen, index: int
) -> bool:
    """Shannon's rate has no steps, and is its own smooth ceiling."""
    width, head_start, per_bit = ladder.rungs.width, sender.head_start, sender.per_bit
    best_snr = noise.snr_ceiling(band, sender, width, sender.least_noise[index])
    sender.best_worth[index] = (
        load_at(link, sender, ladder, best_snr, WORTH_LENIENCE).worth * _FLOAT32_UP + TINY
    )
    if not screen.may_pay(found, index, sender.best_worth[index]):
        return False
    per_octave, error = per_bit * link.envelope.slope[index] * ROUNDED_UP, noise.noise_error(band, width)
    costs, top, lacking = (
        screen.costs_of(found, index),
        sender.best_worth[index],
        1 - noise.regulariser_of(band),
    )
    for start in range(0, band.num_rbs - width + 1, LANES):
        octaves = (
            log2_lanes(width / minimum(maximum(load(band.noise, start) - error, 1e-30), 1e6) + lacking) + 2e-5
        )
        worth = minimum(octaves * per_octave + (head_start * ROUNDED_UP + TINY), top)
        store(found.hope, start, worth - load(costs, start))
    return True


@inline
def _offer_row(
    band: Band, link: Link, sender: Sender, ladder: Ladder, found: Screen, has_enough: bool
) -> None:
    width = ladder.rungs.width
    num_starts = band.num_rbs - width + 1
    for start in range(0, num_starts if has_enough else 0, LANES):
        is_wanting = load(band.enough_by, start) > lane_numbers() + (start + width)
        store(found.hope, start, where(is_wanting, load(found.hope, start), FORBIDDEN))
    num_picks = screen.pick_starts(found, num_starts)
    if num_picks > found.row_quota:
        screen.thin_picks(found, num_starts, num_picks)
    if band.seeks_least_power:
        _offer_powers(band, link, sender, ladder, found)
    elif num_picks:
        _offer_rates(band, link, sender, ladder, found)


@inline
def _offer_rates(band: Band, link: Link, sender: Sender, ladder: Ladder, found: Screen) -> None:
    """Where the row's power is every range's, the stairs give most worths."""
    width = ladder.rungs.width
    is_rows_power = sender.peak_mw <= sender.lowest_peak_mw and not link.has_mpr
    if not is_rows_power:
        is_rows_power = highest_power_mw(sender, width) <= smaller(
            sender.lowest_peak_mw, sender.max_power_mw * least_power_left(link) / width
        )
    is_telling = is_rows_power and not (band.is_zero_forcing or link.is_shannon)
    for word in range(found.num_words):
        picks = found.picks[word]
        while picks:
            start, picks = 64 * word + lowest_bit(picks), picks & picks - 1
            worth = sure_worth(band, link, sender, ladder, start) if is_telling else np.nan
            if math.isnan(worth):
                worth = load_of_range(band, link, sender, ladder, start, False).worth
            screen.offer(found, start, width, worth)


@kernel
def _offer_powers(band: Band, link: Link, sender: Sender, ladder: Ladder, found: Screen) -> None:
    aim = aim_of(link, sender, ladder)
    for first in range(0, band.num_rbs - aim.width + 1 if aim.snr < np.inf else 0, LANES):
        picks = found.picks[first >> 6] >> (first & 63) & (1 << LANES) - 1
        if picks:
            find_powers(band, sender, aim, first, picks)
        while picks:
            start, picks = first + lowest_bit(picks), picks & picks - 1
            screen.offer(found, start, aim.width, power_worth(band, link, sender, aim, start))


@kernel
def _note_enough(band: Band, sender: Sender, found: Screen, first: int, had_enough: bool) -> bool:
    """No optimum needs a range that holds one which empties the buffer.

    So keep in `enough_by`, for each start, the earliest end of such a range from there on. Returns
    whether there is one.
    """
    has_enough, enough_by, earliest = had_enough, band.enough_by, _NO_END
    for each in range(first, found.size):
        if found.utility[each] >= sender.most_worth:
            if not has_enough:
                enough_by[: band.num_rbs + LANES], has_enough = _NO_END, True
            enough_by[found.start[each]] = smaller(enough_by[found.start[each]], found.end[each])
    for start in range(band.num_rbs - 1 if has_enough else -1, -1, -1):
        earliest = enough_by[start] = smaller(earliest, enough_by[start])
    return has_enough


@inline
def _is_any_wanting(band: Band, link: Link, sender: Sender, found: Screen, index: int) -> bool:
    """Whether any range of a row could pay, and holds none that is enough. If not, nor does a wider one."""
    width, costs, least = link.rungs[index].width, screen.costs_of(found, index), fill(np.inf)
    for start in range(0, band.num_rbs - width + 1, LANES):
        is_wanting = load(band.enough_by, start) > lane_numbers() + (start + width)
        least = minimum(least, where(is_wanting, load(costs, start), np.inf))
    return screen.is_within_reach(found, sender.most_worth - smallest(least))
