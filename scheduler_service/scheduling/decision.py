"""The response of the contract, as the plain dictionaries that JSON gives."""

from typing import Literal, NotRequired

from pydantic import ConfigDict, with_config
from typing_extensions import TypedDict

from scheduler_service.scheduling.report import Modulation

Reason = Literal["nothing_to_send", "channel_too_weak", "no_room"]
documented = with_config(ConfigDict(use_attribute_docstrings=True))


@documented
class Grant(TypedDict):
    """One user's range of adjacent RBs. The last four fields belong to the `lte` link."""

    id: int
    rb_start: int
    rb_count: int
    power_dbm: float
    """The total power: a target for the eNodeB's power control."""
    power_per_rb_dbm: float
    snr_db: float
    """After equalisation, without the user's learned offset."""
    modulation: Modulation
    rate_bps: float
    mcs: NotRequired[int]
    tbs_bits: NotRequired[int]
    riv: NotRequired[int]
    retransmission: NotRequired[bool]


@documented
class Unserved(TypedDict):
    """A user without a grant."""

    id: int
    reason: Reason


@documented
class Decision(TypedDict):
    """The grants of one TTI, and how good they are proven to be."""

    cell_id: str
    tti: int
    status: Literal["optimal", "feasible"]
    """`optimal` if `gap` is at most 1e-4."""
    value: float
    """The objective of these grants, retransmissions aside."""
    bound: float | None
    """No allocation is better than this. Null for a baseline."""
    gap: float | None
    """The relative distance from `value` to `bound`. Null for a baseline."""
    warm_start: bool
    """Whether this cell's previous prices were used."""
    solve_us: float
    """From validated input to grants, the utility table included."""
    grants: list[Grant]
    """In order of `rb_start`."""
    unserved: list[Unserved]


@documented
class UserState(TypedDict):
    """What a cell remembers of one user."""

    id: int
    average_rate_bps: float
    """The moving average of granted new data, which `proportional_fair` divides by."""
    snr_offset_db: float
    """Learned from `crc_ok`."""
    absent_ttis: int
    """Requests since the user was last in one."""
