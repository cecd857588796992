"""What to emulate. docs/emulator.md explains each setting."""

from dataclasses import dataclass
from typing import Literal

from scheduler_service.emulator.channel import Profile
from scheduler_service.emulator.trace import Trace
from scheduler_service.limits import DEFAULT_BUDGET_US

Traffic = Literal["full", "constant", "bursts"]


@dataclass(frozen=True)
class Scenario:
    """Equal scenarios give equal channels, arrivals and decoding luck, whatever the solver."""

    users: int = 10
    rbs: int = 25
    cells: int = 1
    ttis: int = 5000
    """0 runs until interrupted."""
    seed: int = 1
    solver: str = "canonical_dual"
    objective: str = "proportional_fair"
    budget_us: int = DEFAULT_BUDGET_US
    max_grants: int | None = None
    target_bler: float = 0.1
    traffic: Traffic = "full"
    rate_kbps: float = 500.0
    profile: Profile = "ETU"
    speed_kmh: float = 3.0
    radius_km: float = 1.0
    stay_s: float = 10.0
    """0 keeps every user for good."""
    realtime: bool = False
    trace: Trace | None = None
