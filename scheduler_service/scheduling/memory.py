"""What a cell remembers between TTIs: its prices, and each user's average, offset and last range."""

import numpy as np

from scheduler_service.limits import MAX_USERS
from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.records import Record, record_type
from scheduler_service.scheduling.decision import UserState
from scheduler_service.scheduling.workspace import ABSENT, CHANNEL_TOO_WEAK, CRC_OK, ID
from scheduler_service.solver.state import WARM_START

MAX_REMEMBERED_USERS = 2 * MAX_USERS
USER_EXPIRY_TTIS = 1000
LEAST_AVERAGE_BPS = 1000.0  # keeps the weight of a new or long idle user finite

OFFSET_STEP_DB = 0.5
LOWEST_OFFSET_DB, HIGHEST_OFFSET_DB = -15.0, 10.0
RECOVERY_STEP_DB = 0.05  # a user whom its offset shuts out gets no grant, and so reports no success

CELL = record_type(
    num_ttis=np.int64,
    num_users=np.int64,
    warm=WARM_START,
    # By slot.
    id=(np.uint32, MAX_REMEMBERED_USERS),
    absent_ttis=(np.int16, MAX_REMEMBERED_USERS),
    average_bps=(np.float64, MAX_REMEMBERED_USERS),
    offset_db=(np.float64, MAX_REMEMBERED_USERS),
    last_start=(np.uint8, MAX_REMEMBERED_USERS),
    last_width=(np.uint8, MAX_REMEMBERED_USERS),
)


@kernel
def recall_users(tti: Record, cell: Record, target_bler: float) -> None:
    """Find or make each reported user's slot, and apply its `crc_ok` to its offset."""
    _age_users(cell)
    slot = ABSENT
    for user in range(tti.num_users):
        tti.slot[user] = _find(cell, int(tti.reported[user, ID]), slot + 1)
        if tti.slot[user] != ABSENT:
            slot = tti.slot[user]
            cell.absent_ttis[slot] = 0
    for user in range(tti.num_users):
        if tti.slot[user] == ABSENT:
            tti.slot[user] = _admit(cell, int(tti.reported[user, ID]))
        crc_ok, slot = tti.reported[user, CRC_OK], tti.slot[user]
        if crc_ok != ABSENT:
            steps = target_bler / (1 - target_bler) if crc_ok else -1.0
            offset_db = cell.offset_db[slot] + steps * OFFSET_STEP_DB
            cell.offset_db[slot] = min(max(offset_db, LOWEST_OFFSET_DB), HIGHEST_OFFSET_DB)


@inline
def _age_users(cell: Record) -> None:
    for slot in range(cell.num_users - 1, -1, -1):
        cell.absent_ttis[slot] += 1
        if cell.absent_ttis[slot] > USER_EXPIRY_TTIS:
            last = cell.num_users = cell.num_users - 1
            cell.id[slot], cell.absent_ttis[slot] = cell.id[last], cell.absent_ttis[last]
            cell.average_bps[slot], cell.offset_db[slot] = cell.average_bps[last], cell.offset_db[last]
            cell.last_start[slot], cell.last_width[slot] = cell.last_start[last], cell.last_width[last]


@inline
def _find(cell: Record, user_id: int, likely_slot: int) -> int:
    """Users mostly keep their order, so the search starts after the previous user's slot."""
    for slot in range(likely_slot, cell.num_users):
        if cell.id[slot] == user_id:
            return slot
    for slot in range(likely_slot):
        if cell.id[slot] == user_id:
            return slot
    return ABSENT


@inline
def _admit(cell: Record, user_id: int) -> int:
    """Take a new slot, or else that of the user who has been away longest."""
    slot = cell.num_users
    if slot < MAX_REMEMBERED_USERS:
        cell.num_users += 1
    else:
        slot = 0
        for other in range(MAX_REMEMBERED_USERS):
            slot = other if cell.absent_ttis[other] > cell.absent_ttis[slot] else slot
    cell.id[slot], cell.absent_ttis[slot], cell.last_width[slot] = user_id, 0, 0
    cell.average_bps[slot], cell.offset_db[slot] = LEAST_AVERAGE_BPS, 0.0
    return slot


@kernel
def learn_from_grants(tti: Record, cell: Record) -> None:
    """Move every average towards this TTI's new data; a user who was not listed got none."""
    cell.num_ttis += 1
    share = 1 / tti.pf_window_ttis
    for slot in range(cell.num_users):
        cell.average_bps[slot] *= 1 - share
    for user in range(tti.num_users):
        slot = tti.slot[user]
        cell.average_bps[slot] += share * tti.new_bps[user]
        is_shut_out = tti.outcome[user] == CHANNEL_TOO_WEAK and cell.offset_db[slot] < 0
        if is_shut_out and tti.reported[user, CRC_OK] == ABSENT:
            cell.offset_db[slot] = min(cell.offset_db[slot] + RECOVERY_STEP_DB, 0.0)
    for slot in range(cell.num_users):
        cell.average_bps[slot] = max(cell.average_bps[slot], LEAST_AVERAGE_BPS)


def user_states(cell: Record) -> list[UserState]:
    """The users in a cell's memory, by id."""
    count = cell["num_users"]
    columns = (cell[name][:count].tolist() for name in ("id", "average_bps", "offset_db", "absent_ttis"))
    return [
        {
            "id": user_id,
            "average_rate_bps": average_bps,
            "snr_offset_db": offset_db,
            "absent_ttis": absent_ttis,
        }
        for user_id, average_bps, offset_db, absent_ttis in sorted(zip(*columns, strict=True))
    ]
