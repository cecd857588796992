"""The scanner may give up on a good request, but never takes a bad one or reads one unlike pydantic."""

import base64
import json

import numpy as np
import pytest

from scheduler_service import InvalidReport, Scheduler, pack_gains
from scheduler_service.native.jit import kernel
from scheduler_service.scheduling.intake import load_carefully, load_quickly
from scheduler_service.scheduling.workspace import PEAK_DBM, workspace
from scheduler_service.wire import writing
from tests.support.reports import pick, random_report, report_of

GOOD = report_of([[1.5, -2, 3], [0, 4, 8]], objective="weighted_rate")
ODD_VALUES = [
    None, True, False, -1, 0, 1, 3.0, 2.5, 7, 29, 33, 34, -40, -41, 110, 111, 200, 201, 1e12, 2e12,
    2**32, 2**53, 2**63, 1e-320, 1e300, float("nan"), "", "ZF", "Greedy", "ideal", "AAAA",
    [], [0], ["qpsk"], [[]], {}, {"model": "ideal"},
]  # fmt: skip


def loaded(load, body):
    """All that a loader leaves for the kernels, or None if it did not take the request."""
    work = workspace()
    try:
        order = load(body, work)
    except InvalidReport:
        return None
    if order is None:
        return None
    shape = order.num_users, work.channel["num_rbs"]
    reported = work.tti["reported"][: order.num_users]
    gains, peaks = (work.channel[name][: np.prod(shape)].reshape(shape) for name in ("gains_db", "peaks_dbm"))
    settings = [work.tti[name] for name in ("num_users", "objective", "max_grants", "pf_window_ttis")]
    parts = [order[:5], order[6:], order.link["threshold"], order.link["payload_bits"][5], settings, shape]
    parts += [
        work.channel["zero_forcing"],
        work.channel["free"],
        reported,
        gains,
        peaks[np.isnan(reported[:, PEAK_DBM])],
    ]
    return np.concatenate([np.ravel(part).astype(float) for part in parts])


def agree(body):
    """Returns whether the scanner took it."""
    quickly = loaded(load_quickly, body)
    if quickly is not None:
        carefully = loaded(load_carefully, body)
        assert carefully is not None, body
        np.testing.assert_allclose(quickly, carefully, rtol=1e-15, err_msg=str(body))
    return quickly is not None


def any_report(rng):
    report = random_report(
        rng, rng.integers(1, 4), int(rng.integers(1, 9)), pick(rng, "weighted_rate", "min_power")
    )
    if report["link"]["model"] == "lte":
        report["users"][0]["crc_ok"] = pick(rng, True, False)
    return report | {"pf_window_ttis": 50, "solver": "greedy"}


def test_the_scanner_takes_every_usual_spelling(rng):
    for _ in range(300):
        report = any_report(rng)
        reverse = dict(reversed(report.items())) | {"max_grants": None, "equalizer": "ZF", "tti": 3.0}
        for text in (
            json.dumps(report),
            json.dumps(report, indent="\t", sort_keys=True),
            "\ufeff" + json.dumps(reverse),
        ):
            assert agree(text.encode())


@pytest.mark.parametrize("num_rbs", [1, 2, 3, 47, 48, 49, 109, 110])
def test_base64_of_every_length_is_read_exactly(num_rbs, rng):
    gains_db = np.float32(rng.uniform(-200, 200, (512, num_rbs)))
    report = report_of(gains_db) | {
        "users": [{"id": i, "gains_db": pack_gains(row)} for i, row in enumerate(gains_db)]
    }
    assert load_quickly(json.dumps(report).encode(), workspace())
    assert (workspace().channel["gains_db"][: gains_db.size] == gains_db.ravel()).all()


def test_they_agree_on_any_value_in_any_field(rng):
    taken = 0
    for _ in range(6000):
        report = any_report(rng)
        user = pick(rng, *report["users"])
        parent = pick(rng, report, report["link"], user, user, user.get("retransmission", user))
        name = pick(rng, *parent, "typo")
        parent[name] = pick(rng, *ODD_VALUES, *[other["id"] for other in report["users"]])
        if rng.random() < 0.1:
            del parent[name]
        taken += agree(json.dumps(report).encode())
    assert 500 < taken < 4000


def test_they_agree_on_damaged_text(rng):
    taken, alphabet = 0, b'{}[]",:.-+eE0019 \n\0\\=/nA\xff'
    for _ in range(300):
        body = json.dumps(any_report(rng), separators=(",", ":")).encode()
        for place in rng.integers(len(body), size=60):
            patch = bytes(rng.choice(list(alphabet), rng.integers(3)).tolist())
            taken += agree(
                body[:place] + patch + pick(rng, body[place + 1 :], body[place + 1 :], body[place:], b"")
            )
    assert 500 < taken < 9000


def test_oversized_lists_and_strings_stay_inside_the_arrays():
    last = [{"id": i, "gains_db": [0] * 110} for i in range(511)]
    for field in (
        {"gains_db": [0] * 500},
        {"gains_db": base64.b64encode(bytes(444)).decode()},
        {"gains_db": "A" * 4000},
        {"gains_db": [0] * 110, "peak_power_dbm": [0] * 500},
    ):
        assert not agree(
            json.dumps({"tti": 0, "num_rbs": 110, "users": [*last, {"id": 600, **field}]}).encode()
        )


@pytest.mark.parametrize(
    "body",
    [
        json.dumps(GOOD).encode("utf-16"),
        json.dumps(GOOD).replace("1.5", "1.5000000000000000000000").encode(),
        json.dumps(GOOD).replace("tti", "\\u0074ti").encode(),
        json.dumps(GOOD).replace("[1.5, -2.0, 3.0]", '"AADAPwAA\\nAMAAAEBA"').encode(),
        json.dumps(
            GOOD | {"link": {"model": "LTE", "srs": None}, "reserved_rbs": None, "solver": "Canonical_Dual"}
        ),
        GOOD
        | {
            "num_rbs": np.int64(3),
            "users": [u | {"gains_db": np.float32(u["gains_db"])} for u in GOOD["users"]],
        },
    ],
)
def test_odd_spellings_give_the_same_grants(body):
    assert Scheduler().schedule(body)["grants"] == Scheduler().schedule(GOOD)["grants"]


def test_numbers_are_written_as_python_reads_them(rng):
    @kernel
    def write(out, number, is_rounded):
        return writing.write_rounded(out, 0, number) if is_rounded else writing.write_positive(out, 0, number)

    out, tens = np.zeros(40, np.uint8), 10.0 ** np.arange(-20, 20)
    for number in np.concatenate([10 ** rng.uniform(-20, 20, 2000), tens, np.nextafter(tens, 0), [16000]]):
        assert json.loads(bytes(out[: write(out, number, False)])) == pytest.approx(number, rel=2e-14, abs=0)
    for number in [*rng.uniform(-500, 500, 2000), 0.0, -1e-9, 23.000000000000004, 9.9999999]:
        assert json.loads(bytes(out[: write(out, number, True)])) == round(number, 6)
