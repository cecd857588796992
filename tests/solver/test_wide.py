"""Crowded cells, whose tables leave wide ranges out, beside new cells, whose tables are whole."""

import numpy as np
import pytest

from scheduler_service import Scheduler
from scheduler_service.scheduling.workspace import workspace
from tests.support.judge import judge
from tests.support.reports import fair_report, moving_gains, pick, random_report


def settled(report):
    """A cell that has learnt which widths this report needs."""
    scheduler = Scheduler()
    scheduler.schedule(report)
    return scheduler


def has_left_ranges_out():
    return workspace().table["num_widths"] < workspace().table["num_legal_widths"]


@pytest.mark.parametrize("model", ["lte", "ideal"])
def test_the_proof_holds_whatever_changes_after_a_narrow_table(model, rng):
    left_out = 0
    for case in range(150):
        report = fair_report(moving_gains(rng, 40, 60)[0], link={"model": model})
        scheduler = settled(report)
        for user in report["users"][: rng.integers(4)]:
            user["weight"] *= rng.uniform(1, 3)
        report = pick(
            rng, report, report, report | {"max_grants": 4}, random_report(rng, 30, 60, is_extreme=case % 2)
        )
        report["budget_us"] = pick(rng, 1, 200, 100_000)
        decision = scheduler.schedule(report)
        left_out += has_left_ranges_out()
        whole = Scheduler().schedule(report | {"budget_us": 100_000})
        in_turn = settled(report | {"users": []}).schedule(
            report | {"solver": "round_robin"}
        )  # the same turn
        assert decision["bound"] >= whole["value"] * (1 - 1e-12)
        assert decision["value"] >= in_turn["value"] * (1 - 1e-6)
        assert decision["status"] == "feasible" or decision["value"] >= whole["value"] * (1 - 1e-4)
        weak = [
            [each["id"] for each in d["unserved"] if each["reason"] != "no_room"] for d in (decision, whole)
        ]
        assert weak[0] == weak[1]
    assert left_out >= 30


def test_a_user_who_suddenly_deserves_the_whole_band_gets_it_at_any_budget(rng):
    report = fair_report(moving_gains(rng, 40, 40)[0])
    scheduler = settled(report)
    scheduler.schedule(report)
    assert has_left_ranges_out()
    report["users"][0] |= {"gains_db": np.full(40, 30.0).tolist(), "weight": 100}
    decision = scheduler.schedule(report | {"budget_us": 1})
    judge(report, decision)
    assert [grant["rb_count"] for grant in decision["grants"]] == [40]
