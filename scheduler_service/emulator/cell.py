"""An emulated eNodeB: each TTI it plays the radio, writes a request, and takes the grants."""

from collections import deque
from typing import Any

import numpy as np

from scheduler_service.client import pack_gains
from scheduler_service.emulator.channel import Array
from scheduler_service.emulator.handset import GRANT_DELAY_TTIS, Handset
from scheduler_service.emulator.population import ModelPopulation, TracePopulation
from scheduler_service.emulator.scenario import Scenario
from scheduler_service.emulator.tally import Tally
from scheduler_service.emulator.traffic import Queue
from scheduler_service.limits import MAX_GAIN_DB

SRS_PERIOD_TTIS, SRS_DELAY_TTIS, SRS_NOISE_DB = 5, 2, 1.0
PRACH_PERIOD_TTIS, PRACH_RBS = 10, 6
TTI_WRAP = 10240


def reserved_rbs(num_rbs: int, subframe: int) -> list[int]:
    """PUCCH at both edges, and PRACH beside it once a frame. A band under 6 RBs has neither."""
    if num_rbs < PRACH_RBS:
        return []
    pucch = 3 if num_rbs >= 100 else 2 if num_rbs >= 50 else 1
    prach = PRACH_RBS if subframe % PRACH_PERIOD_TTIS == 1 else 0
    return [rb for rb in range(num_rbs) if rb < pucch + prach or rb >= num_rbs - pucch]


class EmulatedCell:
    """Call `next_report`, then `apply` with the answer, and repeat."""

    def __init__(self, scenario: Scenario, number: int, tally: Tally) -> None:
        # Separate streams, so that no decision changes what the next solver will meet.
        places, self._noise, self._traffic = np.random.default_rng([scenario.seed, number]).spawn(3)
        trace = scenario.trace
        self._population = TracePopulation(scenario, trace) if trace else ModelPopulation(scenario, places)
        self._scenario, self._number, self._tally, self._tti = scenario, number, tally, -1
        self._seats: list[Handset | None] = [None] * scenario.users
        self._handsets: dict[int, Handset] = {}
        self._soundings: deque[tuple[int, list[Handset | None], Array]] = deque()
        self._reserved = [reserved_rbs(scenario.rbs, subframe) for subframe in range(PRACH_PERIOD_TTIS)]

    def next_report(self) -> dict[str, Any]:
        """Play one TTI, and return the request for the subframe 4 ms ahead."""
        tti = self._tti = self._tti + 1
        gains_db = self._population.advance(tti)
        self._seat_users()
        self._sound(gains_db)
        gains, luck = 10 ** (gains_db / 10), self._noise.random(len(self._seats)).tolist()
        for seat, handset in enumerate(self._seats):
            if handset:
                handset.queue.advance(tti)
                handset.transmit(tti, gains[seat], luck[seat])
        scenario, subframe = self._scenario, tti + GRANT_DELAY_TTIS
        users = [handset.report(tti) for handset in self._seats if handset and handset.packed_gains]
        for user in users if scenario.objective == "min_power" else ():
            user["target_rate_bps"] = scenario.rate_kbps * 1e3
        return {
            "tti": tti % TTI_WRAP,
            "num_rbs": scenario.rbs,
            "objective": scenario.objective,
            "solver": scenario.solver,
            "budget_us": scenario.budget_us,
            "max_grants": scenario.max_grants,
            "link": {
                "model": "lte",
                "srs": subframe % SRS_PERIOD_TTIS == 0,
                "target_bler": scenario.target_bler,
            },
            "reserved_rbs": self._reserved[subframe % PRACH_PERIOD_TTIS],
            "users": users,
        }

    def apply(self, decision: dict[str, Any]) -> None:
        """Send the grants to their users."""
        for grant in decision["grants"]:
            self._handsets[grant["id"]].accept(self._tti, grant)

    def finish(self) -> None:
        """Close the accounts of the users who are still here."""
        for handset in self._handsets.values():
            self._tally.queued_bits += handset.undelivered_bits()
            self._count_stay(handset, self._tti + 1)

    def _seat_users(self) -> None:
        for seat, user_id in enumerate(self._population.ids):
            handset = self._seats[seat]
            if handset and handset.id != user_id:
                self._tally.dropped_bits += handset.undelivered_bits()
                self._count_stay(self._handsets.pop(handset.id), self._tti)
                handset = self._seats[seat] = None
            if handset is None and user_id is not None:
                queue = Queue(self._scenario, self._tally, self._traffic.spawn(1)[0], self._tti)
                handset = Handset(
                    user_id, self._population.peak_power_dbm(seat), queue, self._tally, self._tti
                )
                self._seats[seat] = self._handsets[user_id] = handset

    def _count_stay(self, handset: Handset, end_tti: int) -> None:
        self._tally.count_stay(
            self._number, handset.id, end_tti - handset.arrived_tti, handset.delivered_bits
        )

    def _sound(self, gains_db: Array) -> None:
        if self._tti % SRS_PERIOD_TTIS == 0:
            heard_db = (gains_db + self._noise.normal(0, SRS_NOISE_DB, gains_db.shape)).clip(
                -MAX_GAIN_DB, MAX_GAIN_DB
            )
            self._soundings.append((self._tti + SRS_DELAY_TTIS, self._seats.copy(), heard_db))
        if self._soundings and self._soundings[0][0] == self._tti:
            _, handsets, heard_db = self._soundings.popleft()
            for handset, row in zip(handsets, heard_db, strict=True):
                if handset:
                    handset.packed_gains = pack_gains(row)
