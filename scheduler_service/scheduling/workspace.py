"""The compiled program, and each thread's work memory."""

import threading

from scheduler_service.contract.limits import MAX_BUDGET_US
from scheduler_service.native.program import Program
from scheduler_service.native.structs import address_of, new, view
from scheduler_service.scheduling.deadline import set_first_pace
from scheduler_service.scheduling.facts import note_facts
from scheduler_service.scheduling.listing import list_worths
from scheduler_service.scheduling.tti import answer_by_baseline, schedule_tti
from scheduler_service.scheduling.work import Work
from scheduler_service.solver.table import solve_table

PROGRAM = Program(schedule_tti, answer_by_baseline, note_facts, list_worths, solve_table, is_cached=True)
T = {0:0.05,1:30,2:20,3:16,4:3,5:6,6:0.01,7:0.1,8:1.4,9:0.5,10:0.47,11:7,12:6,13:0.05,14:0.15,15:1.6,16:0.6,17:1.0,18:0.3,19:0.1,20:0.5,21:4,22:1.9,23:0.8,24:0.7,25:0.8,26:0.5,27:0.8,28:0.8,29:3,30:1.0,31:0.8,32:0.3,33:0.8,34:0.5,35:0.1,36:0.08,37:0.1,38:0.05,39:0.1,40:1.6,41:1.05,42:0.005,43:30,44:16,45:20,46:0.8,47:2,48:0.8,53:2,54:4,55:0.02,56:0.3,57:1.0,58:1,59:1.0,60:1.3,61:3,62:1.0,63:1,49:0.01,50:0.3,51:0.3,52:0}
T |= {0:.028,1:20,2:12,3:20,4:2,5:5,6:.006,7:.22,8:1.15,9:.49,10:.22,11:6,12:9,13:.09,14:.13,17:.6,18:.35,19:.15,20:.55,21:6.6,22:1.75,23:.915,24:.9,25:.96,26:.545,27:.68,28:.8,29:4.2,30:.85,31:.37,32:.18,33:.008,34:.75,35:.012,36:.6,37:.036,39:.045,40:1.46,41:1.85,42:.004,43:26,44:42,45:42,46:.71,47:4,48:.92,49:.02,50:.07,51:1.2,53:1.6,55:.028,58:.65,59:.83,60:1.2,63:1.25,64:2.45,65:.5,66:.8,31:.6,69:6,70:.15}


class Workspace:
    """A `Work`, with the parts that Python touches in every TTI at hand."""

    def __init__(self) -> None:
        self.schedule_tti, self.note_facts = PROGRAM[schedule_tti], PROGRAM[note_facts]
        self.answer_by_baseline, self.solve_table = PROGRAM[answer_by_baseline], PROGRAM[solve_table]
        self.list_worths = PROGRAM[list_worths]
        self.work = work = new(Work)
        self.address = address_of(work)
        self.request, self.outcome, self.answer = work.request, work.outcome, work.answer
        self.request_text, self.answer_text = view(work.reader.text).data, view(work.answer.text).data
        work.max_budget_us = MAX_BUDGET_US
        set_first_pace(work.pace)
        for k, v in T.items():
            work.solver.problem.t[k] = v


_threads = threading.local()


def workspace() -> Workspace:
    """This thread's workspace. The first in a process loads the kernels, or compiles them."""
    try:
        found: Workspace = _threads.workspace
    except AttributeError:
        found = _threads.workspace = Workspace()
    return found
