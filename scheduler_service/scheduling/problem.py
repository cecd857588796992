"""Pose one TTI's problem: who competes, with what weight, for which RBs."""

import math

from scheduler_service.limits import MAX_RBS
from scheduler_service.native.jit import entry, inline
from scheduler_service.native.records import Record
from scheduler_service.radio.channel import count_free_runs, linear
from scheduler_service.scheduling import workspace as fields
from scheduler_service.scheduling.memory import recall_users
from scheduler_service.scheduling.retransmissions import place_retransmissions
from scheduler_service.table import lay_out, leave_out_wide_ranges

_LEAST_RELATIVE_WEIGHT = 1e-200
_CROWD_OF_USERS, _ALWAYS_KEPT_WIDTH = 17, 10


@entry
def pose_problem(
    tti: Record, channel: Record, link: Record, cell: Record, table: Record, target_bler: float, is_dual: bool
) -> None:
    """Recall the users, place retransmissions, and lay the table out for those with new data."""
    recall_users(tti, cell, target_bler)
    _describe_users(tti, channel, link, cell)
    table.max_grants = place_retransmissions(tti, channel)
    table.num_free_rbs = count_free_runs(channel)
    for rb in range(channel.num_rbs):
        table.free[rb] = channel.free[rb]
    num_columns, tti.weight_unit = 0, 0.0
    for user in range(tti.num_users):
        reported = tti.reported[user]
        tti.outcome[user], tti.new_bps[user] = fields.NO_ROOM, 0.0
        if reported[fields.RESEND_WIDTH]:
            continue
        if min(reported[fields.WEIGHT], reported[fields.BUFFER_BYTES], reported[fields.TARGET_BPS]) == 0:
            tti.outcome[user] = fields.NOTHING_TO_SEND
        elif table.num_free_rbs:
            channel.reporter[num_columns] = user
            tti.last_allocation.start[num_columns] = cell.last_start[tti.slot[user]]
            tti.last_allocation.width[num_columns] = cell.last_width[tti.slot[user]]
            tti.weight_unit = max(tti.weight_unit, reported[fields.WEIGHT])
            num_columns += 1
    lay_out(table, num_columns, channel.num_rbs, link.legal_width)
    # If the smallest block is allowed, a user whom no narrow range can serve has no wide one either.
    may_leave_out = is_dual and tti.objective != fields.MIN_POWER and link.payload_bits[1, 0] > 0
    if may_leave_out and num_columns >= _CROWD_OF_USERS:
        widest = int(cell.warm.widest_needed) if cell.warm.num_rbs else MAX_RBS
        leave_out_wide_ranges(table, _ALWAYS_KEPT_WIDTH, widest)
    _weigh_users(tti, channel, link, cell, table)


@inline
def _describe_users(tti: Record, channel: Record, link: Record, cell: Record) -> None:
    for user in range(tti.num_users):
        reported = tti.reported[user]
        channel.max_power_mw[user] = linear(reported[fields.MAX_POWER_DBM])
        channel.peak_mw[user] = linear(reported[fields.PEAK_DBM])
        channel.snr_offset[user] = linear(cell.offset_db[tti.slot[user]]) if link.is_lte else 1.0
        channel.buffer_bits[user] = 8 * reported[fields.BUFFER_BYTES]
        channel.target_bits[user] = reported[fields.TARGET_BPS] * link.tti_s
        channel.modulations[user] = reported[fields.MODULATIONS]


@inline
def _weigh_users(tti: Record, channel: Record, link: Record, cell: Record, table: Record) -> None:
    """The policy: all that an objective decides is each column's weight and bonus."""
    if tti.objective == fields.MIN_POWER:
        tti.weight_unit = 1.0
    for column in range(table.num_users):
        user = channel.reporter[column]
        weight = max(tti.reported[user, fields.WEIGHT] / tti.weight_unit, _LEAST_RELATIVE_WEIGHT)
        table.weight[column], table.bonus[column] = weight / link.tti_s, 0.0
        if tti.objective == fields.PROPORTIONAL_FAIR:
            table.weight[column] /= cell.average_bps[tti.slot[user]]
        elif tti.objective == fields.MIN_POWER:
            table.weight[column], table.bonus[column] = 1.0, math.exp(channel.max_power_mw[user] / 1e3)
