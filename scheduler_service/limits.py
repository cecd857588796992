"""The choices, sizes and ranges of the contract. Kernels size their work arrays from these."""

from typing import Literal

Objective = Literal["weighted_rate", "proportional_fair", "min_power"]
SolverName = Literal["canonical_dual", "greedy", "riding_peaks", "round_robin"]

MAX_RBS = 110
MAX_USERS = 512
MAX_RANGES = MAX_RBS * (MAX_RBS + 1) // 2
MAX_BODY_BYTES = 4 << 20
MAX_BUDGET_US = 100_000
DEFAULT_BUDGET_US = 500
MAX_ID = 2**32 - 1
MAX_COUNT = 2**53 - 1  # the largest integer that every JSON library keeps exact
MAX_WEIGHT = 1e12
MAX_TARGET_BPS = 1e15
MAX_WINDOW_TTIS = 10**9
MAX_GAIN_DB = 200.0
MIN_POWER_DBM = -40.0
MAX_POWER_DBM = 33.0
OPTIMAL_GAP = 1e-4
"""An answer whose proven gap is at most this is called optimal."""
