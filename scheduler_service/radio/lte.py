"""The LTE uplink's tables and rules."""

from pathlib import Path
from typing import Final

import numpy as np
from numpy.typing import NDArray

from scheduler_service.limits import MAX_RBS

RB_BANDWIDTH_HZ = 180_000.0
TTI_S = 1e-3
MODULATIONS: Final = ("QPSK", "16QAM", "64QAM")
BITS_PER_SYMBOL = (2, 4, 6)
NUM_MCS = 29
MAX_CODE_RATE = 0.93  # srsRAN's limit for the uplink
CRC_BITS = 24

# An estimate, not a standard: 10% block errors in ns-3's AWGN model, plus 2 dB for a real receiver.
DEFAULT_MCS_SNR_DB = (
    -4.4, -3.2, -2.4, -1.2, -0.2, 0.7, 1.5, 2.5, 3.2, 3.8, 4.4, 5.4, 6.1, 7.1, 7.9,
    8.8, 9.3, 9.6, 10.8, 11.6, 12.4, 13.1, 13.8, 14.8, 15.6, 16.1, 17.1, 17.6, 19.7,
)  # fmt: skip

# TS 36.213 Table 8.6.1-1. Each change of modulation repeats one TBS index.
MODULATION_OF_MCS = np.repeat([0, 1, 2], [11, 10, 8])
_TBS_INDEX_OF_MCS = np.arange(NUM_MCS) - MODULATION_OF_MCS
DEFAULT_MODULATION_SNR_DB = tuple(DEFAULT_MCS_SNR_DB[mcs] for mcs in (0, 11, 21))

# TS 36.213 Table 7.1.7.2.1-1, as TBS_BITS[mcs, width]; width 0 carries nothing.
TBS_BITS = np.loadtxt(Path(__file__).with_name("tbs.csv"), np.int64, delimiter=",", skiprows=1)
TBS_BITS = TBS_BITS[_TBS_INDEX_OF_MCS]
TBS_BITS[:, 0] = 0

# TS 36.211 5.3.3: the DFT takes widths of 2^a 3^b 5^c, which are the divisors of a power of 30.
LEGAL_WIDTH = np.array([width > 0 and 30**7 % width == 0 for width in range(MAX_RBS + 1)])


def usable_tbs_bits(srs: bool) -> NDArray[np.int64]:
    """TBS_BITS with 0 where the width is illegal or the code rate too high."""
    symbols = np.arange(MAX_RBS + 1) * (132 if srs else 144)
    coded_bits = np.outer(np.take(BITS_PER_SYMBOL, MODULATION_OF_MCS), symbols)
    return np.where(LEGAL_WIDTH & (MAX_CODE_RATE * coded_bits >= TBS_BITS + CRC_BITS), TBS_BITS, 0)


def riv(num_rbs: int, start: int, width: int) -> int:
    """The resource indication value of a range (TS 36.213 8.1)."""
    if width - 1 <= num_rbs // 2:
        return num_rbs * (width - 1) + start
    return num_rbs * (num_rbs - width + 1) + (num_rbs - 1 - start)
