"""Who is in the cell at each TTI, and their true gains. Each user occupies one of a fixed set of seats."""

import math
from itertools import cycle

import numpy as np

from scheduler_service.emulator.channel import Array, Fading, drop_users
from scheduler_service.emulator.scenario import Scenario
from scheduler_service.emulator.trace import Trace
from scheduler_service.limits import MAX_GAIN_DB, MIN_POWER_DBM

HANDSET_POWER_DBM = 23.0
TARGET_SNR_DB = 14.0  # open-loop power control: no user's mean SNR per RB exceeds this
COVERAGE_GAIN_DB = -22.0  # a weaker user could not have attached
_MEAN_VACANCY_TTIS = 100
_RNTIS = range(61, 65524)


class ModelPopulation:
    """Users of the paper's cell, who leave after a random stay and are replaced."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._scenario, self._rng, self._rntis = scenario, rng, cycle(_RNTIS)
        self._fading = Fading(rng, scenario.users, scenario.rbs, scenario.profile, scenario.speed_kmh)
        self._mean_gain_db, self._changes_at = np.zeros((scenario.users, 1)), [0.0] * scenario.users
        self.ids: list[int | None] = [None] * scenario.users

    def advance(self, tti: int) -> Array:
        """Update `ids`, and return gains_db[seat, rb]."""
        for seat, changes_at in enumerate(self._changes_at):
            if changes_at <= tti:
                self._changes_at[seat] = tti + self._change(seat)
        return np.asarray(self._fading.advance() + self._mean_gain_db)

    def peak_power_dbm(self, seat: int) -> float | None:
        """The most that power control lets this user send on one RB."""
        peak_dbm = round(TARGET_SNR_DB - float(self._mean_gain_db[seat, 0]), 1)
        return max(peak_dbm, MIN_POWER_DBM) if peak_dbm < HANDSET_POWER_DBM else None

    def _change(self, seat: int) -> float:
        """Vacate or fill a seat, and return the TTIs until its next change."""
        if self.ids[seat] is not None:
            self.ids[seat] = None
            return self._rng.exponential(_MEAN_VACANCY_TTIS)
        self.ids[seat] = next(rnti for rnti in self._rntis if rnti not in self.ids)
        gains_db = drop_users(self._rng, 64, self._scenario.radius_km)
        self._mean_gain_db[seat] = next(iter(gains_db[gains_db > COVERAGE_GAIN_DB]), gains_db.max())
        return self._rng.exponential(self._scenario.stay_s * 1e3) or math.inf


class TracePopulation:
    """The users of a trace, which is replayed as it is and starts again at its end."""

    def __init__(self, scenario: Scenario, trace: Trace) -> None:
        self._trace, self._gains_db = trace, trace.gains_db[:, : scenario.users, : scenario.rbs]
        self.ids: list[int | None] = [None] * scenario.users

    def advance(self, tti: int) -> Array:
        """Update `ids`, and return gains_db[seat, rb]."""
        sample = np.searchsorted(self._trace.start_ttis, tti % self._trace.num_ttis, "right") - 1
        gains_db = self._gains_db[sample].astype(float)
        is_absent = np.isnan(gains_db[:, 0]).tolist()
        self.ids = [
            None if absent else each for each, absent in zip(self._trace.ids, is_absent, strict=False)
        ]
        return np.nan_to_num(gains_db, nan=-MAX_GAIN_DB)

    def peak_power_dbm(self, seat: int) -> float | None:
        """A trace's users are not power-controlled."""
        return None
