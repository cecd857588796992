"""The contract's radio model, naively and in float64. It shares no code with the package."""

import base64
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tests.support.optimum import Option
from tests.support.tools import ROOT

TBS = np.loadtxt(ROOT / "scheduler_service/radio/tbs.csv", int, delimiter=",", skiprows=1)
MCS_SNR_DB = [
    -4.4, -3.2, -2.4, -1.2, -0.2, 0.7, 1.5, 2.5, 3.2, 3.8, 4.4, 5.4, 6.1, 7.1, 7.9,
    8.8, 9.3, 9.6, 10.8, 11.6, 12.4, 13.1, 13.8, 14.8, 15.6, 16.1, 17.1, 17.6, 19.7,
]  # fmt: skip
MODULATION_SNR_DB = {"QPSK": -4.4, "16QAM": 5.4, "64QAM": 13.1}
BITS = {"QPSK": 2, "16QAM": 4, "64QAM": 6}


def modulation_of(mcs):
    return "QPSK" if mcs <= 10 else "16QAM" if mcs <= 20 else "64QAM"


def tbs_of(mcs, width):
    return int(TBS[mcs if mcs <= 10 else mcs - 1 if mcs <= 20 else mcs - 2, width])


def is_smooth(width):
    for prime in 2, 3, 5:
        while width % prime == 0:
            width //= prime
    return width == 1


def from_db(decibels):
    return 10 ** (np.asarray(decibels, float) / 10)


class UserModel:
    def __init__(self, report, user, lenience_db=0.0):
        self.report, self.user, self.lenience_db = report, user, lenience_db
        self.link = report.get("link", {})
        self.is_lte = self.link.get("model", "lte") == "lte"
        self.tti_s = 1e-3 if self.is_lte else self.link.get("tti_ms", 0.5) / 1e3
        gains_db = user["gains_db"]
        is_packed = isinstance(gains_db, str)
        self.gains = from_db(
            np.frombuffer(base64.b64decode(gains_db), "<f4") if is_packed else np.float32(gains_db)
        )
        self.peaks_mw = np.broadcast_to(from_db(user.get("peak_power_dbm", np.inf)), self.gains.shape)
        self.max_power_mw = float(from_db(user.get("max_power_dbm", 23)))
        self.has_data = 0 not in (user.get(name) for name in ("weight", "buffer_bytes", "target_rate_bps"))

    def most_power_mw(self, width):
        """Per RB, by start."""
        return np.minimum(sliding_window_view(self.peaks_mw, width).min(axis=1), self.max_power_mw / width)

    def snr(self, width, power_mw):
        """By start."""
        each = sliding_window_view(self.gains, width) * np.reshape(power_mw, (-1, 1))
        if self.report.get("equalizer") == "zf":
            return 1 / (1 / each).mean(axis=1)
        return (each / (1 + each)).mean(axis=1) / (1 / (1 + each)).mean(axis=1)

    def schemes(self, width):
        """(scheme, least SNR, payload in bits) of those that are allowed, lowest first."""
        allowed = self.user.get("modulations", BITS)
        if not self.is_lte:
            least_db = MODULATION_SNR_DB | self.link.get("modulation_snr_db", {})
            symbols = width * self.link.get("symbols_per_rb", 12)
            return [
                (i, from_db(least_db[name]), symbols * BITS[name])
                for i, name in enumerate(BITS)
                if name in allowed
            ]
        symbols = width * (132 if self.link.get("srs") else 144)
        return [
            (mcs, from_db(least_db), tbs_of(mcs, width))
            for mcs, least_db in enumerate(self.link.get("mcs_snr_db", MCS_SNR_DB))
            if is_smooth(width)
            and tbs_of(mcs, width) >= self.link.get("min_tbs_bits", 0)
            and modulation_of(mcs) in allowed
            and (tbs_of(mcs, width) + 24) / (symbols * BITS[modulation_of(mcs)]) <= 0.93
        ]

    def options(self, free):
        """Every grant of new data that the free RBs allow."""
        if not self.has_data or "retransmission" in self.user:
            return []
        of_width = self._least_power if self.report.get("objective") == "min_power" else self._most_rate
        return [
            option
            for width in range(1, len(free) + 1)
            for option in of_width(width)
            if all(free[option.start : option.start + width])
        ]

    def _most_rate(self, width):
        power_mw, schemes = self.most_power_mw(width), self.schemes(width)
        cap_bits, lenience = 8 * self.user.get("buffer_bytes", math.inf), float(from_db(self.lenience_db))
        for start, snr in enumerate(self.snr(width, power_mw).tolist()):
            usable = [
                (min(bits, cap_bits), -scheme) for scheme, least, bits in schemes if snr * lenience >= least
            ]
            if not usable:
                continue
            bits, scheme = max(usable)
            if not self.is_lte:
                shannon_bits = 180e3 * width * math.log1p(snr) / math.log(2) * self.tti_s
                bits, scheme = min(shannon_bits, cap_bits), usable[-1][1]
            rate_bps = bits / self.tti_s
            worth = self.user.get("weight", 1) * rate_bps
            yield Option(self.user["id"], start, width, worth, rate_bps, -scheme, power_mw[start] * width)

    def _least_power(self, width):
        enough = [
            each for each in self.schemes(width) if each[2] / self.tti_s >= self.user["target_rate_bps"]
        ]
        for scheme, least, bits in enough[:1]:
            high = self.most_power_mw(width)
            reached, low = self.snr(width, high) * from_db(self.lenience_db) >= least, high * 1e-40
            for _ in range(45):
                middle = np.sqrt(low * high)
                is_enough = self.snr(width, middle) >= least
                low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
            for start in np.flatnonzero(reached).tolist():
                power_mw = max(high[start] * width, 1e-4 if self.is_lte else 0)
                worth = math.exp((self.max_power_mw - power_mw) / 1e3)
                yield Option(self.user["id"], start, width, worth, bits / self.tti_s, scheme, power_mw)
