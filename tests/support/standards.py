"""The standards' tables and formulas, written naively. It shares data files with the package, and no code."""

import csv
import math
from functools import cache

import numpy as np

from tests.support.tools import ROOT

RADIO = ROOT / "scheduler_service/radio"
TBS = np.loadtxt(RADIO / "tbs.csv", int, delimiter=",", skiprows=1)
BITS = {"PI2BPSK": 1, "QPSK": 2, "16QAM": 4, "64QAM": 6, "256QAM": 8}
_LTE_SNR = list(csv.reader((RADIO / "lte_snr.csv").read_text().splitlines()))
_NR_ROWS = list(csv.DictReader((RADIO / "nr_mcs.csv").read_text().splitlines()))
_NR_SMALL = np.loadtxt(RADIO / "nr_tbs_small.csv", int, delimiter=",", skiprows=1)[:, 1].tolist()


def modulation_of(mcs):
    return "QPSK" if mcs <= 10 else "16QAM" if mcs <= 20 else "64QAM"


def tbs_of(mcs, width):
    return int(TBS[mcs if mcs <= 10 else mcs - 1 if mcs <= 20 else mcs - 2, width])


def is_smooth(width):
    for prime in 2, 3, 5:
        while width % prime == 0:
            width //= prime
    return width == 1


@cache
def lte_thresholds_db(width, has_srs=False):
    widths, rows = np.log(np.array(_LTE_SNR[0][2:], float)), _LTE_SNR[1 + 29 * has_srs :][:29]
    return [float(np.interp(math.log(width), widths, np.array(row[2:], float))) for row in rows]


def nr_rows(link):
    """By MCS: the modulation, the code rate, and the SNR that an ideal receiver needs."""
    table, names = (
        link.get("mcs_table", "qam64") + "_pi2bpsk" * link.get("pi2_bpsk", False),
        {v: k for k, v in BITS.items()},
    )
    rows = [row for row in _NR_ROWS if row["table"] == table]
    return [
        (names[int(row["modulation_order"])], float(row["code_rate_x1024"]) / 1024, float(row["snr_db"]))
        for row in rows
    ]


def nr_block(elements, bits_per_symbol, rate):
    """TS 38.214 5.1.3.2: the block's bits, and its CRCs'. Every figure here is exact in a float."""
    info = elements * bits_per_symbol * rate
    if info <= 3824:
        n = max(3, math.floor(math.log2(info)) - 6)
        rounded = max(24, 2**n * math.floor(info / 2**n))
        return next(size for size in _NR_SMALL if size >= rounded), 16
    n = math.floor(math.log2(info - 24)) - 5
    rounded = max(3840, 2**n * math.floor((info - 24) / 2**n + 0.5))
    blocks = 1
    if rate <= 1 / 4:
        blocks = math.ceil((rounded + 24) / 3816)
    elif rounded > 8424:
        blocks = math.ceil((rounded + 24) / 8424)
    return 8 * blocks * math.ceil((rounded + 24) / (8 * blocks)) - 24, 24 + (24 * blocks if blocks > 1 else 0)


def reduction_db(model, num_rbs, start, width, modulation):
    """MPR."""
    if model == "lte":
        narrow = [5, 4, 8, 12, 16, 18][sum(num_rbs >= band for band in (15, 25, 50, 75, 100))]
        return {"QPSK": 0, "16QAM": 1, "64QAM": 2}[modulation] + (width > narrow)
    lowest = max(1, math.floor(width / 2))
    is_inner = lowest <= start <= num_rbs - lowest - width and width <= math.ceil(num_rbs / 2)
    inner, outer = {
        "PI2BPSK": (0, 0.5),
        "QPSK": (0, 1),
        "16QAM": (1, 2),
        "64QAM": (2.5, 2.5),
        "256QAM": (4.5, 4.5),
    }[modulation]
    return inner if is_inner else outer
