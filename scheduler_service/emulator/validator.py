"""Whether an eNodeB could send these grants. It shares a table with the scheduler, and no code."""

import csv
import math
from importlib.resources import files
from typing import Any

from scheduler_service.emulator.population import HANDSET_POWER_DBM

_TBS_ROWS = csv.reader(files("scheduler_service.radio").joinpath("tbs.csv").read_text().splitlines()[1:])
_TBS_BITS = [list(map(int, row)) for row in _TBS_ROWS]  # by TBS index and width
_WIDTHS = {2**a * 3**b * 5**c for a in range(7) for b in range(5) for c in range(3)}
# By MCS: the modulation, its bits per symbol, and the TBS index (TS 36.213 Table 8.6.1-1).
_SCHEMES = (
    [("QPSK", 2, index) for index in range(11)]
    + [("16QAM", 4, index) for index in range(10, 20)]
    + [("64QAM", 6, index) for index in range(19, 27)]
)
_POWER_TOLERANCE_DB = 1e-4


class IllegalGrant(Exception):
    """The service's answer breaks a rule."""


def validate(report: dict[str, Any], decision: dict[str, Any]) -> None:
    """Raise `IllegalGrant` unless the decision is a legal answer to one of the emulator's requests."""
    try:
        fault = _fault_of_decision(report, decision)
    except (LookupError, TypeError, ValueError) as error:
        fault = f"the answer is malformed ({error!r})"
    if fault:
        raise IllegalGrant(f"illegal answer in TTI {report['tti']}: {fault}")


def _fault_of_decision(report: dict[str, Any], decision: dict[str, Any]) -> str | None:
    users = {user["id"]: user for user in report["users"]}
    if decision["tti"] != report["tti"]:
        return f"it answers TTI {decision['tti']}"
    if sorted(each["id"] for each in decision["grants"] + decision["unserved"]) != sorted(users):
        return "it does not list each user exactly once"
    free, signalled = set(range(report["num_rbs"])).difference(report["reserved_rbs"]), 0
    for grant in decision["grants"]:
        user, rbs = users[grant["id"]], range(grant["rb_start"], grant["rb_start"] + grant["rb_count"])
        if not free.issuperset(rbs):
            return f"user {grant['id']} has RBs {rbs.start} to {rbs.stop - 1}, which are not all free"
        free.difference_update(rbs)
        if (
            fault := _fault_of_format(report, grant)
            or _fault_of_block(report, user, grant)
            or _fault_of_power(user, grant)
        ):
            return f"user {grant['id']} has {fault}"
        signalled += user.get("retransmission", {}).get("rb_start") != rbs.start
    if report["max_grants"] is not None and signalled > report["max_grants"]:
        return f"{signalled} grants exceed max_grants"
    return None


def _fault_of_format(report: dict[str, Any], grant: dict[str, Any]) -> str | None:
    width, band = grant["rb_count"], report["num_rbs"]
    if width not in _WIDTHS:
        return f"a width of {width}, which is not a product of 2, 3 and 5"
    if not 0 <= grant["mcs"] < len(_SCHEMES):
        return f"MCS {grant['mcs']}"
    modulation, _, tbs_index = _SCHEMES[grant["mcs"]]
    if (grant["modulation"], grant["tbs_bits"]) != (modulation, _TBS_BITS[tbs_index][width]):
        return f"a modulation or block size that is not that of MCS {grant['mcs']}"
    length, start = divmod(grant["riv"], band)
    if length + start >= band:
        length, start = band - length, band - 1 - start
    if (start, length + 1) != (grant["rb_start"], width):
        return f"RIV {grant['riv']}, which means another range"
    return None


def _fault_of_block(report: dict[str, Any], user: dict[str, Any], grant: dict[str, Any]) -> str | None:
    resend = user.get("retransmission")
    if grant["retransmission"] != bool(resend):
        return "a new block and a retransmission confused"
    if resend:
        is_kept = (resend["rb_count"], resend["mcs"]) == (grant["rb_count"], grant["mcs"])
        return None if is_kept else "a retransmission with another width or MCS"
    if user.get("buffer_bytes") == 0:
        return "a grant, but nothing to send"
    coded_bits = grant["rb_count"] * (132 if report["link"]["srs"] else 144) * _SCHEMES[grant["mcs"]][1]
    return "a code rate above 0.93" if grant["tbs_bits"] + 24 > 0.93 * coded_bits else None


def _fault_of_power(user: dict[str, Any], grant: dict[str, Any]) -> str | None:
    total_dbm, per_rb_dbm = grant["power_dbm"], grant["power_per_rb_dbm"]
    if not abs(total_dbm - per_rb_dbm - 10 * math.log10(grant["rb_count"])) <= _POWER_TOLERANCE_DB:
        return "a total power that is not the sum over its RBs"
    if (
        max(total_dbm - HANDSET_POWER_DBM, per_rb_dbm - user.get("peak_power_dbm", math.inf))
        > _POWER_TOLERANCE_DB
    ):
        return f"{total_dbm:.2f} dBm, which is beyond its limits"
    return None
