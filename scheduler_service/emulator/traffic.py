"""One user's packets, from their arrival to their delivery or loss."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from scheduler_service.emulator.scenario import Scenario
from scheduler_service.emulator.tally import Tally

BUFFER_REPORT_DELAY_TTIS = 4
QUEUE_LIMIT_BYTES = 150_000
CONSTANT_PERIOD_TTIS = 20
BURST_PACKETS, PACKET_BYTES = 10, 1500


@dataclass(slots=True)
class Packet:
    """It is delivered once all its bytes are, in whatever order their blocks decode."""

    arrived_tti: int
    ungranted_bytes: int
    undelivered_bytes: int


Payload = list[tuple[Packet | None, int]]
"""What a transport block carries: bytes of packets, or of a full buffer."""


class Queue:
    """The handset's buffer, of which the eNodeB learns a little late."""

    def __init__(self, scenario: Scenario, tally: Tally, rng: np.random.Generator, tti: int) -> None:
        self._traffic, self._bytes_per_tti = scenario.traffic, scenario.rate_kbps / 8
        self._tally, self._rng = tally, rng
        self._unreported: deque[Packet] = deque()
        self._reported: deque[Packet] = deque()
        self._next_arrival_tti = tti + rng.random() * self._pause_ttis()
        self._held_bytes = 0
        self.reported_bytes = None if scenario.traffic == "full" else 0

    def advance(self, tti: int) -> None:
        """Let packets arrive, and let the eNodeB learn of those that came earlier."""
        if self.reported_bytes is None:
            return
        while self._next_arrival_tti <= tti:
            self._next_arrival_tti += self._pause_ttis()
            if self._traffic == "constant":
                self._arrive(tti, max(1, round(self._bytes_per_tti * CONSTANT_PERIOD_TTIS)))
            else:
                self._arrive(tti, BURST_PACKETS * PACKET_BYTES)
        while self._unreported and self._unreported[0].arrived_tti + BUFFER_REPORT_DELAY_TTIS <= tti:
            self._reported.append(self._unreported.popleft())
            self.reported_bytes += self._reported[-1].ungranted_bytes

    def take(self, block_bytes: int) -> Payload:
        """Fill a transport block. The rest of it is padding."""
        if self.reported_bytes is None:
            self._tally.offered_bits += 8 * block_bytes
            return [(None, block_bytes)]
        payload: Payload = []
        while block_bytes and self._reported:
            packet = self._reported[0]
            taken = min(block_bytes, packet.ungranted_bytes)
            payload.append((packet, taken))
            block_bytes -= taken
            packet.ungranted_bytes -= taken
            self.reported_bytes -= taken
            self._held_bytes -= taken
            if not packet.ungranted_bytes:
                self._reported.popleft()
        return payload

    def waiting_bits(self) -> int:
        """Counted from the packets themselves, so that the accounts are a real check."""
        return 8 * sum(packet.ungranted_bytes for packet in (*self._unreported, *self._reported))

    def _pause_ttis(self) -> float:
        if self._traffic == "constant":
            return CONSTANT_PERIOD_TTIS
        return self._rng.exponential(BURST_PACKETS * PACKET_BYTES / self._bytes_per_tti)

    def _arrive(self, tti: int, total_bytes: int) -> None:
        self._tally.offered_bits += 8 * total_bytes
        for sent_bytes in range(0, total_bytes, PACKET_BYTES):
            size = min(PACKET_BYTES, total_bytes - sent_bytes)
            if self._held_bytes + size > QUEUE_LIMIT_BYTES:
                self._tally.dropped_bits += 8 * size
            else:
                self._held_bytes += size
                self._unreported.append(Packet(tti, size, size))
