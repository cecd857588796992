"""The arrays that one TTI passes through. Each thread has one set, shared by all its cells."""

import threading
from typing import get_args

import numpy as np

from scheduler_service.limits import MAX_RBS, MAX_USERS
from scheduler_service.native.records import new_record, part_of, record_type
from scheduler_service.radio.channel import CHANNEL
from scheduler_service.scheduling.decision import Reason
from scheduler_service.scheduling.report import Objective
from scheduler_service.solver.state import SOLVER
from scheduler_service.table import ALLOCATION, TABLE

OBJECTIVES = get_args(Objective)
WEIGHTED_RATE, PROPORTIONAL_FAIR, MIN_POWER = range(3)
REASONS = get_args(Reason)
NOTHING_TO_SEND, CHANNEL_TOO_WEAK, NO_ROOM, SERVED = range(4)

# The columns of `TTI.reported`, as the user sent them.
ID, MAX_POWER_DBM, PEAK_DBM, WEIGHT, BUFFER_BYTES, TARGET_BPS, MODULATIONS, CRC_OK = range(8)
RESEND_WIDTH, RESEND_MCS, RESEND_START = range(8, 11)
NUM_REPORTED = 11
ABSENT = -1

TTI = record_type(
    # The report.
    num_users=np.int64,
    objective=np.int64,
    max_grants=np.int64,
    pf_window_ttis=np.int64,
    target_bler=np.float64,
    reported=(np.float64, (MAX_USERS, NUM_REPORTED)),
    # By place in the report.
    slot=(np.int64, MAX_USERS),  # in the cell's memory
    outcome=(np.int64, MAX_USERS),  # SERVED, or the reason why not
    new_bps=(np.float64, MAX_USERS),
    resent=ALLOCATION,
    # By column of the table.
    allocation=ALLOCATION,
    last_allocation=ALLOCATION,
    weight_unit=np.float64,  # the table's weights are relative to this
    peak_metric=(np.float64, (MAX_USERS, MAX_RBS)),  # for riding_peaks
    move_gain=(np.float64, MAX_USERS),  # each user's best next move, in a baseline
    move=ALLOCATION,
    taken=(np.uint8, MAX_RBS + 1),
    # The answer.
    starter=(np.int64, (MAX_RBS, 2)),  # by RB, the place and column of the user whose range starts there
    grant_numbers=(np.int64, (MAX_RBS, 8)),  # id, start, width, modulation, scheme, TBS, RIV, resent
    grant_figures=(np.float64, (MAX_RBS, 4)),  # power, power per RB, SNR, rate
    unserved=(np.int64, (MAX_USERS, 2)),  # id, reason
)


class Workspace:
    """The records, and views of the fields that Python touches in every TTI."""

    def __init__(self) -> None:
        self.table, self.solver = new_record(TABLE), new_record(SOLVER)
        self.tti, self.channel = new_record(TTI), new_record(CHANNEL)
        self.allocation = part_of(self.tti, "allocation")
        self.last_allocation = part_of(self.tti, "last_allocation")
        self.reported = memoryview(self.tti["reported"]).cast("B")
        self.gains_db = memoryview(self.channel["gains_db"]).cast("B")
        self.free = memoryview(self.channel["free"])
        self.peaks_dbm = self.channel["peaks_dbm"]
        self.grant_numbers, self.grant_figures = self.tti["grant_numbers"], self.tti["grant_figures"]
        self.unserved = self.tti["unserved"]


_threads = threading.local()


def workspace() -> Workspace:
    """This thread's workspace."""
    try:
        found: Workspace = _threads.workspace
    except AttributeError:
        found = _threads.workspace = Workspace()
    return found
