"""Place retransmissions before new data: in place where possible, or else where the SNR is best."""

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.records import Record
from scheduler_service.radio.channel import count_free_runs, effective_snr, load_gains, most_power_mw
from scheduler_service.scheduling.workspace import ABSENT, RESEND_START, RESEND_WIDTH


@kernel
def place_retransmissions(tti: Record, channel: Record) -> int:
    """Fill `tti.resent`, take those RBs out of `channel.free`, and return the grants still left."""
    count_free_runs(channel)
    waiting_rbs = widest = 0
    for user in range(tti.num_users):
        start, width = int(tti.reported[user, RESEND_START]), int(tti.reported[user, RESEND_WIDTH])
        tti.resent.width[user] = 0
        if start != ABSENT and channel.free_run[start] >= width:
            _place(tti, channel, user, start, width)
        else:
            waiting_rbs, widest = waiting_rbs + width, max(widest, width)
    grants_left = tti.max_grants
    for width in range(widest, 0, -1):  # the widest are the hardest to fit
        for user in range(tti.num_users):
            if tti.reported[user, RESEND_WIDTH] == width and not tti.resent.width[user] and grants_left:
                grants_left -= 1
                waiting_rbs -= width
                start = _best_start(channel, user, width, waiting_rbs if grants_left else 0)
                if start == ABSENT:
                    grants_left += 1
                else:
                    _place(tti, channel, user, start, width)
    return grants_left


@inline
def _place(tti: Record, channel: Record, user: int, start: int, width: int) -> None:
    tti.resent.start[user], tti.resent.width[user] = start, width
    channel.free[start : start + width] = 0
    count_free_runs(channel)


@inline
def _best_start(channel: Record, user: int, width: int, waiting_rbs: int) -> int:
    """The free range with the best SNR, of those that do not split the room that others need."""
    best_start, best_snr, room_before = ABSENT, 0.0, 0
    for start in range(channel.num_rbs):
        room_after = channel.free_run[start] - width
        is_flush = room_before == 0 or room_after == 0
        if room_after >= 0 and (is_flush or max(room_before, room_after) >= waiting_rbs):
            if best_start == ABSENT:
                load_gains(channel, user, start, channel.num_rbs - start)
            snr, _ = effective_snr(channel, start, width, most_power_mw(channel, user, start, width))
            if snr > best_snr:
                best_start, best_snr = start, snr
        room_before = room_before + 1 if channel.free[start] else 0
    return best_start
