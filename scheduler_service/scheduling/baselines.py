"""The heuristics that the solver is measured against. Each fills `tti.allocation` from the table."""

import math

import numpy as np

from scheduler_service.native.jit import entry, inline, kernel
from scheduler_service.native.records import Record
from scheduler_service.radio.channel import linear, most_power_mw
from scheduler_service.scheduling.workspace import MIN_POWER
from scheduler_service.table import (
    FORBIDDEN,
    best_inside,
    entry_of,
    narrowest_width,
    servable,
    utility_of,
)


@entry
def round_robin(tti: Record, channel: Record, cell: Record, table: Record) -> bool:
    """Equal adjacent shares in turn, the first user rotating each TTI.

    Returns whether ranges that the table leaves out might have changed the answer.
    """
    users_left, widest_share = _clear(tti, channel, table), 0
    rb, rbs_left, grants_left = 0, table.num_free_rbs, table.max_grants
    first_user = _nth_servable(table, cell.num_ttis % max(users_left, 1))
    for turn in range(table.num_users):
        user = (first_user + turn) % table.num_users
        if not (servable(table, user) and grants_left and rbs_left):
            continue
        while not channel.free[rb]:
            rb += 1
        share = max(rbs_left // min(users_left, grants_left), narrowest_width(table, user))
        share, users_left = min(share, channel.free_run[rb]), users_left - 1
        widest_share = max(widest_share, share)
        if tti.objective == MIN_POWER:
            start, width, _ = best_inside(table, user, rb, rb + share)
        else:
            start, width = rb, _useful_width(table, user, rb, share)
            share = width  # what a user cannot use passes to the next
        if width:
            tti.allocation.start[user], tti.allocation.width[user] = start, width
            rb, rbs_left, grants_left = rb + share, rbs_left - share, grants_left - 1
    _grant_one_if_empty(tti, table)
    if table.num_widths == table.num_legal_widths:
        return False
    return bool(grants_left == table.max_grants or widest_share >= table.widths[table.num_widths])


@inline
def _nth_servable(table: Record, count: int) -> int:
    for user in range(table.num_users):
        count -= servable(table, user)
        if count < 0:
            return user
    return 0


@inline
def _useful_width(table: Record, user: int, start: int, share: int) -> int:
    """The widest grantable range from `start`, unless a narrower one carries all that any share could."""
    widest, best = 0, FORBIDDEN
    for index in range(table.num_widths):
        best = max(best, table.best_of_width[index, user]) if table.widths[index] <= share else best
    for width in range(1, share + 1):
        if entry_of(table, user, start, width) >= best > FORBIDDEN:
            return width
        if entry_of(table, user, start, width) > FORBIDDEN:
            widest = width
    return widest


@entry
def greedy(tti: Record, channel: Record, cell: Record, table: Record) -> None:
    """Wong, Oteri and McCoy: repeat the opening or widening of a range that gains most."""
    _clear(tti, channel, table)
    for user in range(table.num_users):
        _plan_greedy_move(tti, table, user)
    grants_left = table.max_grants
    mover = _best_mover(tti, table, grants_left)
    while mover >= 0:
        grants_left -= _make_move(tti, mover)
        for user in range(table.num_users):
            if user == mover or _is_in_the_way(tti, mover, user):
                _plan_greedy_move(tti, table, user)
        mover = _best_mover(tti, table, grants_left)


@kernel
def _plan_greedy_move(tti: Record, table: Record, user: int) -> None:
    """Widen to the next legal width, or open at the narrowest width that can still be granted."""
    own_start, own_width = tti.allocation.start[user], tti.allocation.width[user]
    held = entry_of(table, user, own_start, own_width) if own_width else FORBIDDEN
    tti.move_gain[user], best = 0.0, held
    for index in range(table.width_index[own_width] + 1, table.num_widths):
        width, room = table.widths[index], 0
        if table.best_of_width[index, user] > best:
            first, end = (
                (max(0, own_start + own_width - width), own_start + width)
                if own_width
                else (0, table.num_rbs)
            )
            for rb in range(first, min(end, table.num_rbs)):
                room = room + 1 if not tti.taken[rb] or own_start <= rb < own_start + own_width else 0
                if room >= width and entry_of(table, user, rb + 1 - width, width) > best:
                    best = entry_of(table, user, rb + 1 - width, width)
                    tti.move.start[user], tti.move.width[user] = rb + 1 - width, width
        if best > held:
            tti.move_gain[user] = (
                table.weight[user] * (best - held) if own_width else utility_of(table, user, best)
            )
        if own_width or best > held:
            return


@entry
def riding_peaks(tti: Record, channel: Record, cell: Record, table: Record) -> None:
    """Lee et al.: repeat the best (user, RB) pair that keeps ranges adjacent, then trim each range."""
    num_servable = _clear(tti, channel, table)
    share = max(1, table.num_free_rbs // max(1, min(num_servable, table.max_grants)))
    for user in range(table.num_users):
        _rate_each_rb(tti, channel, table, user, share)
        _plan_next_peak(tti, table, user, share)
    grants_left = table.max_grants
    mover = _best_mover(tti, table, grants_left)
    while mover >= 0:
        grants_left -= _make_move(tti, mover)
        for user in range(table.num_users):
            if user == mover or _is_in_the_way(tti, mover, user):
                _plan_next_peak(tti, table, user, share)
        mover = _best_mover(tti, table, grants_left)
    for user in range(table.num_users):
        start, width = tti.allocation.start[user], tti.allocation.width[user]
        tti.allocation.start[user], tti.allocation.width[user], _ = best_inside(
            table, user, start, start + width
        )
    _grant_one_if_empty(tti, table)


@inline
def _rate_each_rb(tti: Record, channel: Record, table: Record, user: int, share: int) -> None:
    """The metric: Shannon's rate at an equal share's power, scaled to what one RB is worth in the table.

    Under `min_power` nobody has priority, so each user's rates are relative to its own best.
    """
    place, metric, best_snr = channel.reporter[user], tti.peak_metric[user], 0.0
    for rb in range(table.num_rbs):
        most_mw = most_power_mw(channel, place, rb, 1)
        gain = linear(channel.gains_db[place * table.num_rbs + rb])
        metric[rb] = math.log1p(min(most_mw, channel.max_power_mw[place] / share) * gain)
        best_snr = max(best_snr, most_mw * gain)
    worth = 1.0 if tti.objective == MIN_POWER else table.weight[user] * max(table.best_of_width[0, user], 0)
    for rb in range(table.num_rbs):
        metric[rb] *= servable(table, user) * worth / math.log1p(best_snr)


@kernel
def _plan_next_peak(tti: Record, table: Record, user: int, share: int) -> None:
    """A user stops riding once its range carries its buffer, or meets its target on a fair share."""
    own_start, own_width = tti.allocation.start[user], tti.allocation.width[user]
    held = entry_of(table, user, own_start, own_width) if own_width else FORBIDDEN
    tti.move_gain[user] = 0.0
    if held >= table.best_entry[user] or (
        tti.objective == MIN_POWER and own_width >= share and held > FORBIDDEN
    ):
        return
    for rb in range(own_start - 1, own_start + own_width + 1) if own_width else range(table.num_rbs):
        if 0 <= rb < table.num_rbs and not tti.taken[rb] and tti.peak_metric[user, rb] > tti.move_gain[user]:
            tti.move_gain[user] = tti.peak_metric[user, rb]
            tti.move.start[user], tti.move.width[user] = (
                min(rb, own_start) if own_width else rb,
                own_width + 1,
            )


@inline
def _clear(tti: Record, channel: Record, table: Record) -> int:
    """Start from the empty allocation, and return the number of users who could be served."""
    count = 0
    for rb in range(table.num_rbs):
        tti.taken[rb] = not channel.free[rb]
    for user in range(table.num_users):
        tti.allocation.start[user] = tti.allocation.width[user] = 0
        count += servable(table, user)
    return count


@inline
def _best_mover(tti: Record, table: Record, grants_left: int) -> int:
    mover, best_gain = -1, 0.0
    for user in range(table.num_users):
        if tti.move_gain[user] > best_gain and (grants_left or tti.allocation.width[user]):
            mover, best_gain = user, tti.move_gain[user]
    return mover


@inline
def _make_move(tti: Record, user: int) -> bool:
    """Give the user its planned range, and say whether that is a new grant."""
    is_new, start, width = tti.allocation.width[user] == 0, tti.move.start[user], tti.move.width[user]
    tti.allocation.start[user], tti.allocation.width[user] = start, width
    tti.taken[start : start + width] = 1
    return bool(is_new)


@inline
def _is_in_the_way(tti: Record, mover: int, user: int) -> bool:
    start, planned = tti.allocation.start[mover], tti.move.start[user]
    overlaps = start < planned + tti.move.width[user] and planned < start + tti.allocation.width[mover]
    return bool(overlaps and tti.move_gain[user] > 0)


@kernel
def _grant_one_if_empty(tti: Record, table: Record) -> None:
    """No answer is empty while a grant is possible."""
    best_user, best = -1, -np.inf
    for user in range(table.num_users):
        if tti.allocation.width[user]:
            return
        if utility_of(table, user, table.best_entry[user]) > best:
            best_user, best = user, utility_of(table, user, table.best_entry[user])
    if best_user >= 0 and table.max_grants:
        start, width, _ = best_inside(table, best_user, 0, table.num_rbs)
        tti.allocation.start[best_user], tti.allocation.width[best_user] = start, width
