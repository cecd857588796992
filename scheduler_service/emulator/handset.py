"""One user's transport blocks: granted, sent 4 ms later, and decoded or sent again."""

import math
from dataclasses import dataclass
from typing import Any

from scheduler_service.emulator.tally import Tally
from scheduler_service.emulator.traffic import Payload, Queue
from scheduler_service.radio.lte import DEFAULT_MCS_SNR_DB

GRANT_DELAY_TTIS, HARQ_PERIOD_TTIS, MAX_TRIES = 4, 8, 4
ERROR_CURVE_WIDTH_DB = 0.25


def block_error_probability(snr_db: float, mcs: int) -> float:
    """A logistic curve through 10% at the MCS's default threshold."""
    return 1 / (1 + 9 * math.exp(min((snr_db - DEFAULT_MCS_SNR_DB[mcs]) / ERROR_CURVE_WIDTH_DB, 100)))


@dataclass(slots=True)
class _Block:
    payload: Payload
    grant: dict[str, Any]
    is_granted: bool = True
    tries: int = 0
    combined_snr: float = 0.0  # Chase combining adds up the tries

    @property
    def bits(self) -> int:
        return 8 * sum(size for _, size in self.payload)


class Handset:
    """A user, with one synchronous HARQ process for each TTI of the period."""

    def __init__(
        self, user_id: int, peak_power_dbm: float | None, queue: Queue, tally: Tally, tti: int
    ) -> None:
        self.id, self.queue, self.arrived_tti, self.delivered_bits = user_id, queue, tti, 0
        self.packed_gains: str | None = None  # until its first sounding has been processed
        self._peak_power_dbm, self._tally = peak_power_dbm, tally
        self._blocks: list[_Block | None] = [None] * HARQ_PERIOD_TTIS
        self._crc_ok: list[bool | None] = [None] * HARQ_PERIOD_TTIS

    def report(self, tti: int) -> dict[str, Any]:
        """This user's entry in the request."""
        process = tti % HARQ_PERIOD_TTIS
        report: dict[str, Any] = {"id": self.id, "gains_db": self.packed_gains}
        if self._peak_power_dbm is not None:
            report["peak_power_dbm"] = self._peak_power_dbm
        if self.queue.reported_bytes is not None:
            report["buffer_bytes"] = self.queue.reported_bytes
        if self._crc_ok[process] is not None:
            report["crc_ok"], self._crc_ok[process] = self._crc_ok[process], None
        if block := self._blocks[process]:
            report["retransmission"] = {name: block.grant[name] for name in ("rb_start", "rb_count", "mcs")}
        return report

    def accept(self, tti: int, grant: dict[str, Any]) -> None:
        """Take a grant for the block that waits in this TTI's process, or else for a new one."""
        if block := self._blocks[tti % HARQ_PERIOD_TTIS]:
            block.grant, block.is_granted = grant, True
        else:
            self._blocks[tti % HARQ_PERIOD_TTIS] = _Block(self.queue.take(grant["tbs_bits"] // 8), grant)

    def transmit(self, tti: int, gains: Any, luck: float) -> None:
        """Use the grant of 4 TTIs ago on these linear gains. A resend that found no room loses a try."""
        process = (tti - GRANT_DELAY_TTIS) % HARQ_PERIOD_TTIS
        if (block := self._blocks[process]) is None:
            return
        is_decoded = block.is_granted and _decodes(block, gains, luck)
        block.tries, block.is_granted = block.tries + 1, False
        if block.tries == 1:
            self._crc_ok[process] = is_decoded
            self._tally.count_first_try(tti, is_decoded)
        if is_decoded:
            self._deliver(tti, block)
        elif block.tries == MAX_TRIES:
            self._tally.dropped_bits += block.bits
        else:
            return
        self._blocks[process] = None

    def undelivered_bits(self) -> int:
        """In the queue, or in a block that is under way."""
        return self.queue.waiting_bits() + sum(block.bits for block in self._blocks if block)

    def _deliver(self, tti: int, block: _Block) -> None:
        for packet, size in block.payload:
            self.delivered_bits += 8 * size
            self._tally.delivered_bits += 8 * size
            if packet:
                packet.undelivered_bytes -= size
                if not packet.undelivered_bytes:
                    self._tally.delay_ms.add(tti + 1 - packet.arrived_tti)


def _decodes(block: _Block, gains: Any, luck: float) -> bool:
    grant = block.grant
    start, width, power_mw = grant["rb_start"], grant["rb_count"], 10 ** (grant["power_per_rb_dbm"] / 10)
    noise = sum(1 / (1 + power_mw * gain) for gain in gains[start : start + width].tolist())
    block.combined_snr += width / noise - 1  # the MMSE equaliser
    return luck >= block_error_probability(10 * math.log10(max(block.combined_snr, 1e-20)), grant["mcs"])
