"""A trace, and what its user may have to say about the file."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from scheduler_service.emulator.channel import Array

Axes = Literal[
    "auto", "tti,user,rb", "user,tti,rb", "tti,rb,user", "user,rb,tti", "rb,tti,user", "rb,user,tti"
]
Units = Literal["auto", "db", "linear", "amplitude", "loss-db"]
UserIds = Literal["auto", "column", "order"]
MAX_TRACE_BYTES = 1 << 30
MAX_VALUES = 1 << 28


class TraceError(Exception):
    """A trace cannot be used, for the reason given in one line."""


@dataclass(frozen=True)
class Hints:
    """Each is a flag that begins with `--trace-`, and settles what the file leaves open."""

    axes: Axes = "auto"
    step_ms: float | None = None
    units: Units = "auto"
    offset_db: float | None = None
    array: str | None = None
    ignore: tuple[str, ...] = ()
    wrap: int | None = None
    user_ids: UserIds = "auto"


@dataclass
class Samples:
    """What a file holds, in its own units."""

    values: Array
    """By sample, user and RB; real or complex. NaN where the user is absent."""
    ticks: Array
    ids: list[int]
    name: str
    """Of the array or the columns, which may tell the units."""
    tick_ms: float | None = None
    """None if the file counts TTIs."""
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Trace:
    """Each sample holds until the next begins."""

    name: str
    gains_db: Array
    """By sample, user and RB. NaN where the user is absent."""
    ids: list[int]
    start_ms: Array
    duration_ms: float
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        samples, users, rbs = self.gains_db.shape
        gains = f"gains from {np.nanmin(self.gains_db):.1f} to {np.nanmax(self.gains_db):.1f} dB"
        facts = f"{users} users on {rbs} RBs, {samples} samples over {self.duration_ms:.10g} ms, {gains}"
        return "; ".join([f"{self.name}: {facts}", *self.notes])


def check_size(size_bytes: int) -> None:
    """Refuse a file, or its unpacked content, that is too large."""
    if size_bytes > MAX_TRACE_BYTES:
        raise TraceError(f"a trace may hold at most {MAX_TRACE_BYTES >> 20} MiB")
