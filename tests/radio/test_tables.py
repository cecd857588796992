"""The table kernels beside the naive model, entry by entry."""

import math
import platform
import re

import numpy as np
import pytest

from scheduler_service.evaluation.program import program_of
from scheduler_service.native.jit import ENTRIES, kernel
from scheduler_service.radio import lte
from scheduler_service.scheduling.workspace import workspace
from scheduler_service.solver.pricing import price_table
from tests.support.judge import LENIENCE_DB
from tests.support.model import MCS_SNR_DB, MODULATION_SNR_DB, UserModel
from tests.support.reports import random_report


@pytest.mark.parametrize("objective", ["weighted_rate", "min_power"])
@pytest.mark.parametrize("is_extreme", [False, True])
@pytest.mark.parametrize(
    ("num_users", "num_rbs", "count"), [(3, 1, 10), (5, 12, 30), (18, 25, 3), (2, 110, 4)]
)
def test_every_entry_is_close_to_the_model_and_never_below_it(
    objective, is_extreme, num_users, num_rbs, count, rng
):
    for _ in range(count):
        report = random_report(rng, num_users, num_rbs, objective, is_extreme)
        report["users"] = [user for user in report["users"] if "retransmission" not in user]
        free, program = [rb not in report["reserved_rbs"] for rb in range(num_rbs)], program_of(report)
        users = [user for user in report["users"] if UserModel(report, user).has_data]
        table = dict(
            zip(zip(program.user, program.start, program.width, strict=True), program.gain, strict=True)
        )
        strict, lenient = (
            {
                (column, option.start, option.width): gain_of(option, objective)
                for column, user in enumerate(users)
                for option in UserModel(eased(report, lenience_db), user).options(free)
            }
            for lenience_db in (0, LENIENCE_DB)
        )
        assert set(strict) <= set(table) <= set(lenient)
        assert all(table[key] >= gain - 1e-11 * abs(gain) for key, gain in strict.items())
        assert all(gain <= lenient[key] + 5e-5 * abs(gain) for key, gain in table.items())


def eased(report, lenience_db):
    """With lower thresholds. Beside a dead RB the SNR barely grows with power, so this can save much."""
    link = report["link"]
    if link["model"] == "lte":
        lowered = {"mcs_snr_db": [each - lenience_db for each in link.get("mcs_snr_db", MCS_SNR_DB)]}
    else:
        given = link.get("modulation_snr_db", MODULATION_SNR_DB)
        lowered = {"modulation_snr_db": {name: each - lenience_db for name, each in given.items()}}
    return report | {"link": link | lowered}


def gain_of(option, objective):
    return -option.worth * math.expm1(option.power_mw / 1e3) if objective == "min_power" else option.worth


@pytest.mark.parametrize("is_extreme", [False, True])
def test_no_entry_is_above_its_ceiling(is_extreme, rng):
    compared = 0
    for _ in range(40):
        program, table = program_of(random_report(rng, 40, 110, is_extreme=is_extreme)), workspace().table
        widths = slice(table["first_ceiling"], table["num_legal_widths"])
        best, ceiling = (table[name][widths, : program.num_users] for name in ("best_of_width", "ceiling"))
        assert (best <= ceiling).all()
        compared += np.isfinite(best).sum()
    assert compared > 5000


def test_the_standards_figures():
    widths = np.flatnonzero(lte.LEGAL_WIDTH)
    assert [sum(band - widths[widths <= band] + 1) for band in (25, 50, 100)] == [238, 738, 2176]
    assert lte.riv(15, 0, 8) == 105
    assert (lte.TBS_BITS[0, 1], lte.TBS_BITS[6, 1], lte.TBS_BITS[28, 100]) == (16, 328, 75376)
    assert lte.usable_tbs_bits(srs=False)[6, 1] == 0
    assert np.count_nonzero(lte.usable_tbs_bits(srs=True)[28, widths[widths <= 100]] == 0) == 17


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the instructions named here are x86's")
def test_the_hot_loops_are_vectorised():
    table_type, solver_type, *_ = ENTRIES["solve_table"].signatures[0]
    rate_table = ENTRIES["fill_rate_table"]
    for function, signature, packed in (
        (price_table.py_func, (table_type, solver_type), ("maxps", "(mulps|fmsub...ps)")),
        (rate_table.py_func, rate_table.signatures[0], ("divps", "addps", "minps", "cmp.*ps", "mulpd")),
    ):
        fresh = kernel(function)  # a cached kernel cannot be inspected
        fresh.compile(signature)
        assembly = fresh.inspect_asm(signature)
        assert [name for name in packed if not re.search(rf"\sv?{name}\s", assembly)] == []
