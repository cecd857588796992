"""The JSON behind the live page."""

import json

import pytest

from scheduler_service import ServiceError
from scheduler_service.api import watching
from tests.support.reports import report_of


def get(client, path):
    return json.loads(client.request("GET", f"/v1/cells/{path}"))


def test_only_a_watched_cell_keeps_a_history_and_a_bounded_one(client):
    report = report_of([[3, 1, 0], [1, 3, 9]])
    client.schedule("watched", report)
    assert get(client, "watched/history") == {"next": 0, "ttis": []}
    decision = client.schedule("watched", report | {"tti": 7})
    (row,) = get(client, "watched/history?hold=true")["ttis"]
    grants = [
        grant[name] for grant in decision["grants"] for name in ("id", "rb_start", "rb_count", "rate_bps")
    ]
    assert (row["number"], row["tti"], row["gap"], row["grants"]) == (0, 7, 0, grants)
    for _ in range(watching.MAX_TTIS + 1):
        client.schedule("watched", report)
    assert [len(get(client, f"watched/history?since={since}")["ttis"]) for since in (0, 2000, 9999)] == [
        500,
        2,
        0,
    ]
    assert get(client, "watched/history/0")["decision"] == decision  # it was held
    for missing in "watched/history/1", "watched/history/2002", "nobody/history":
        with pytest.raises(ServiceError, match="404"):
            get(client, missing)


def test_watches_are_few_and_end_unasked(monkeypatch):
    watches = watching.Watches()
    for name in "abcdae":
        watches.ask(name)
    assert list(watches.by_cell) == list("cdae")
    monkeypatch.setattr(watching, "LEASE_S", -1)
    watches.end_unasked()
    assert not watches.by_cell


def test_each_user_is_told_what_limited_it(client):
    limits = {
        "nothing_to_send": {"buffer_bytes": 0},
        "channel_too_weak": {"gains_db": [-90] * 12},
        "outbid": {"weight": 1e-6, "gains_db": [10] + [-90] * 11},
        "retransmission": {"retransmission": {"rb_count": 1, "mcs": 3}},
        "buffer": {"buffer_bytes": 20, "weight": 100},
        "largest_block": {"gains_db": [40] + [-90] * 11, "weight": 100},
        "max_power": {"gains_db": [-90] * 6 + [-10] * 6, "weight": 50},
        "channel": {"gains_db": [-90, -90, 10, 10] + [-90] * 8, "peak_power_dbm": 0, "weight": 100},
    }
    report = report_of([[10] * 12] * len(limits), reserved_rbs=[11])
    report["users"] = [user | own for user, own in zip(report["users"], limits.values(), strict=True)]
    report["users"][3]["retransmission"]["rb_start"] = 5
    client.schedule("explained", report)
    get(client, "explained/history")
    for settings in {}, {"max_grants": 1}, {"solver": "greedy"}, report_of([[10] * 12] * 3):
        client.schedule("explained", report | settings)
    proven, limited, baseline, contended = (get(client, f"explained/history/{number}") for number in range(4))
    assert [user["limit"] for user in proven["users"]] == list(limits)
    assert (proven["users"][4]["weight"], proven["users"][4]["buffer_bytes"]) == (pytest.approx(100), 20)
    assert (proven["reserved_rbs"], proven["users"][1]["gains_db"]) == ([11], [-90] * 12)
    prices = contended["rb_prices"] + [user["user_price"] for user in contended["users"]]
    assert (prices[11], sum(prices)) == (0, pytest.approx(contended["decision"]["value"], rel=0.15))
    assert (limited["users"][4]["limit"], limited["grant_price"] > 0) == ("max_grants", True)
    assert baseline["rb_prices"] is None
