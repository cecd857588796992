"""The solver's limits on time and work, and where its time went."""

from scheduler_service.native.jit import inline
from scheduler_service.native.lanes import LANES
from scheduler_service.native.machine import clock_ns
from scheduler_service.native.records import Record

PHASES = ("start", "bound", "prices", "allocate", "search")
START, BOUND, PRICES, ALLOCATE, SEARCH = range(len(PHASES))

_SLOWEST_NS_PER_VECTOR = 8  # so that one stalled pass does not end the solve


@inline
def start(table: Record, solver: Record, deadline_ns: int, max_iterations: int) -> None:
    """Set the limits of one solve."""
    solver.deadline_ns, solver.max_iterations, solver.iterations = deadline_ns, max_iterations, 0
    solver.pass_ns = _SLOWEST_NS_PER_VECTOR * table.first_range[table.num_widths] * table.row_length // LANES
    solver.phase_ns[:], solver.lap_began_ns = 0, clock_ns()


@inline
def has_time(solver: Record, passes: int) -> bool:
    """Whether the limits leave room for work that takes as long as this many passes over the table."""
    in_time = clock_ns() + passes * solver.pass_ns < solver.deadline_ns
    return in_time and solver.iterations < solver.max_iterations


@inline
def lap(solver: Record, phase: int) -> None:
    """Book the time since the last lap to a phase."""
    now_ns = clock_ns()
    solver.phase_ns[phase] += now_ns - solver.lap_began_ns
    solver.lap_began_ns = now_ns
