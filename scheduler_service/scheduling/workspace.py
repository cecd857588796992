"""The arrays that one TTI passes through. Each thread has one set, shared by all its cells."""

import threading
from typing import get_args

import numpy as np

from scheduler_service.limits import MAX_RBS, MAX_USERS, Objective, SolverName
from scheduler_service.native.records import new_record, part_of, record_type
from scheduler_service.radio.channel import CHANNEL
from scheduler_service.scheduling.deadline import Deadlines
from scheduler_service.scheduling.decision import Reason
from scheduler_service.solver.state import SOLVER
from scheduler_service.table import ALLOCATION, TABLE
from scheduler_service.wire.reading import READER

OBJECTIVES = get_args(Objective)
WEIGHTED_RATE, PROPORTIONAL_FAIR, MIN_POWER = range(3)
SOLVERS = get_args(SolverName)
CANONICAL_DUAL = 0
REASONS = get_args(Reason)
NOTHING_TO_SEND, CHANNEL_TOO_WEAK, NO_ROOM, SERVED = range(4)

# The columns of `TTI.reported`, as the user sent them.
ID, MAX_POWER_DBM, PEAK_DBM, WEIGHT, BUFFER_BYTES, TARGET_BPS, MODULATIONS, CRC_OK = range(8)
RESEND_WIDTH, RESEND_MCS, RESEND_START = range(8, 11)
NUM_REPORTED = 11
ABSENT = -1

# The places in `TTI.totals`. The last takes one for each modulation.
RBS_OFFERED, RBS_GRANTED, NEW_BITS, GRANTS_BY_MODULATION = range(4)

GRANTS = record_type(
    user=(np.int64, MAX_RBS),  # its place in the report
    start=(np.int64, MAX_RBS),
    width=(np.int64, MAX_RBS),
    scheme=(np.int64, MAX_RBS),
    power_per_rb_mw=(np.float64, MAX_RBS),
    snr=(np.float64, MAX_RBS),
    rate_bps=(np.float64, MAX_RBS),
)

TTI = record_type(
    # The report.
    num_users=np.int64,
    objective=np.int64,
    max_grants=np.int64,
    pf_window_ttis=np.int64,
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
    num_grants=np.int64,
    grants=GRANTS,
    totals=(np.float64, GRANTS_BY_MODULATION + 3),
    response_text=(np.uint8, 300 * MAX_RBS + 50 * MAX_USERS),
)


class Workspace:
    """The records, and views of the fields that Python touches in every TTI."""

    def __init__(self) -> None:
        self.table, self.solver = new_record(TABLE), new_record(SOLVER)
        self.tti, self.channel = new_record(TTI), new_record(CHANNEL)
        self.allocation = part_of(self.tti, "allocation")
        self.last_allocation = part_of(self.tti, "last_allocation")
        self.deadlines = Deadlines()
        self.reader = new_record(READER)
        self.request_text = memoryview(self.reader["text"])
        self.response_text = memoryview(self.tti["response_text"])
        self.totals = self.tti["totals"]


_threads = threading.local()


def workspace() -> Workspace:
    """This thread's workspace."""
    try:
        found: Workspace = _threads.workspace
    except AttributeError:
        found = _threads.workspace = Workspace()
    return found
