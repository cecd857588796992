"""The two link models, as one record: a ladder of schemes, each with a threshold and a payload.

A scheme is an MCS on the `lte` link and a modulation on the `ideal` one.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from scheduler_service.limits import MAX_RBS
from scheduler_service.native.lanes import STEPS
from scheduler_service.native.records import Array, Record, new_record, record_type
from scheduler_service.radio import lte

# An SNR that equals a threshold must reach it despite rounding. The float32 tables are lenient,
# so that bounds stay true; the float64 grants are more so, so that they honour every table entry.
TABLE_LENIENCE = 10 ** (-0.0002 / 10)
GRANT_LENIENCE = 10 ** (-0.0004 / 10)
ALL_MODULATIONS = 0b111
"""Sets of modulations are bit masks, with QPSK as the lowest bit."""

LINK = record_type(
    is_lte=np.bool_,
    num_schemes=np.int64,
    tti_s=np.float64,
    legal_width=(np.uint8, MAX_RBS + 1),
    threshold=(np.float64, lte.NUM_MCS),  # linear SNR, by scheme
    modulation=(np.int64, lte.NUM_MCS),
    payload_bits=(np.float64, (MAX_RBS + 1, lte.NUM_MCS)),  # by width and scheme; 0 if unusable
    steps=(np.float32, STEPS),  # 0, then the lenient thresholds, then infinity
    # By set of modulations, width and step reached: the largest payload, or minus infinity.
    best_bits=(np.float32, (ALL_MODULATIONS + 1, MAX_RBS + 1, STEPS)),
)

_USABLE_TBS_BITS = {srs: lte.usable_tbs_bits(srs).T for srs in (False, True)}
_LINKS_KEPT = 64  # 140 kB each


@lru_cache(_LINKS_KEPT)
def lte_link(mcs_snr_db: tuple[float, ...] | None, srs: bool, min_tbs_bits: int) -> Record:
    """The link whose grants an eNodeB can send."""
    payload_bits = _USABLE_TBS_BITS[srs] * (_USABLE_TBS_BITS[srs] >= min_tbs_bits)
    link = _ladder(mcs_snr_db or lte.DEFAULT_MCS_SNR_DB, lte.MODULATION_OF_MCS, payload_bits)
    link["is_lte"], link["tti_s"], link["legal_width"] = True, lte.TTI_S, lte.LEGAL_WIDTH
    allowed = np.arange(ALL_MODULATIONS + 1)[:, None, None] >> lte.MODULATION_OF_MCS & 1
    usable = (allowed == 1) & (link["payload_bits"] > 0)
    link["best_bits"] = -np.inf
    link["best_bits"][..., 1 : lte.NUM_MCS + 1] = np.where(usable, link["payload_bits"], -np.inf)
    np.maximum.accumulate(link["best_bits"], axis=-1, out=link["best_bits"])
    return link


@lru_cache(_LINKS_KEPT)
def ideal_link(modulation_snr_db: tuple[float, ...], tti_ms: float, symbols_per_rb: int) -> Record:
    """The paper's link: any width, and Shannon's rate under the rate objectives."""
    payload_bits = np.outer(np.arange(MAX_RBS + 1) * symbols_per_rb, lte.BITS_PER_SYMBOL)
    link = _ladder(modulation_snr_db, np.arange(len(lte.MODULATIONS)), payload_bits)
    link["tti_s"], link["legal_width"] = tti_ms / 1e3, True
    return link


def _ladder(snr_db: Sequence[float], modulation: Array, payload_bits: Array) -> Record:
    link, count = new_record(LINK), len(snr_db)
    link["num_schemes"] = count
    link["threshold"][:count] = 10 ** (np.array(snr_db) / 10)
    link["modulation"][:count] = modulation
    link["payload_bits"][:, :count] = payload_bits
    link["steps"][1:] = np.inf
    link["steps"][1 : count + 1] = link["threshold"][:count] * TABLE_LENIENCE
    return link
