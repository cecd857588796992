"""Traces as people really save them."""

import io
import zipfile

import numpy as np
import pytest

from scheduler_service.emulator.cell import EmulatedCell
from scheduler_service.emulator.scenario import Scenario
from scheduler_service.emulator.tally import Tally
from scheduler_service.emulator.trace import load_trace
from scheduler_service.emulator.trace_table import TraceError

PLAIN = "tti,user,rb0,rb1\n0,7,1.5,-2.25\n0,9,3,4\n1,7,5.5,6\n1,9,-7,8.5\n2,7,0,0\n2,9,1,1\n"
GAINS_DB = np.array([[[1.5, -2.25], [3, 4]], [[5.5, 6], [-7, 8.5]], [[0, 0], [1, 1]]])
LINES = PLAIN.splitlines()
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def saved(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def spreadsheet():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    return file.getvalue()


def load(content, tmp_path, **options):
    (tmp_path / "trace").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_trace(tmp_path / "trace", **options)


SAME = {
    "plain": PLAIN,
    "byte-order mark": "\ufeff" + PLAIN,
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell}"' for cell in row.split(";")) for row in GERMAN.split()
    ),
    "separator hint": "sep=;\n" + GERMAN,
    "letter case": PLAIN.upper(),
    "blank rows": "\n\n" + PLAIN.replace("\n", "\n\n,,,\n"),
    "title": "Gains from the lab, 3 May, 2026\n" + PLAIN,
    "title with numbers": "2026,5,3\n" + PLAIN,
    "Latin-1 title": ("Gr\xfc\xdfe;;;\n" + GERMAN).encode("latin-1"),
    "no header": "\n".join(LINES[1:]),
    "numpy's header": "# " + PLAIN.replace(",", " "),
    "spaces": PLAIN.replace(",", " ,  "),
    "trailing commas": PLAIN.replace("\n", ",\n"),
    "minus sign": PLAIN.replace("-", "\N{MINUS SIGN}"),
    "rows in any order": "\n".join(LINES[:1] + LINES[:0:-1]),
    "columns in any order": "\n".join(",".join(line.split(",")[::-1]) for line in LINES),
    "index column": "\n".join(f"{place - 1 if place else ''},{line}" for place, line in enumerate(LINES)),
    "remarks": PLAIN.replace("rb1", "rb1,note").replace("3,4", "3,4,windy"),
    "npy": saved(np.save, GAINS_DB),
    "npy, users first": saved(np.save, GAINS_DB.swapaxes(0, 1).astype(">f2")),
    "npz": saved(np.savez_compressed, note=np.array("x"), anything=GAINS_DB),
    "npz, named": saved(np.savez, phase=GAINS_DB * 0, Gain_dB=GAINS_DB),
}
REFUSED = {
    "no rows": "",
    "line 3 has 3 columns, not 4": PLAIN.replace("3,4", "3"),
    "line 3, RB 1: 'n/a'": PLAIN.replace("3,4", "3,n/a"),
    "line 3, RB 0: ''": PLAIN.replace("3,4", ",4"),
    "line 3, RB 1: '1e9'": PLAIN.replace("3,4", "3,1e9"),
    "line 8 repeats tti 0 of user 7": PLAIN + LINES[1],
    "line 2: the user should be": PLAIN.replace("0,7", "0,x"),
    "line 8: the tti should be": PLAIN + "Total,0,1,1",
    "names no tti and user": PLAIN.replace("tti,user", "user,time"),
    "neither a text table": b"\x89PNG\r\n\0\0\0",
    "save it as CSV": spreadsheet(),
    "shape": saved(np.save, GAINS_DB[0]),
    "real numbers": saved(np.save, GAINS_DB * 1j),
    "sample 0, user 0, RB 0: nan": saved(np.save, GAINS_DB * np.nan),
    "110 RBs": saved(np.save, np.zeros((1, 1, 111))),
    "called gains_db": saved(np.savez, GAINS_DB, GAINS_DB),
    "not a readable": saved(np.save, GAINS_DB)[:-9],
    "array of numbers": saved(np.save, np.array([{}])),
}


@pytest.mark.parametrize("name", SAME)
def test_each_form_gives_the_same_gains(name, tmp_path):
    trace = load(SAME[name], tmp_path)
    assert (trace.gains_db.tolist(), trace.num_ttis) == (GAINS_DB.tolist(), 3)


@pytest.mark.parametrize("cause", REFUSED)
def test_an_unusable_file_gets_a_message_that_names_the_cause(cause, tmp_path):
    with pytest.raises(TraceError, match=cause):
        load(REFUSED[cause], tmp_path)


def test_the_axes_can_be_stated(tmp_path):
    assert load(saved(np.save, np.zeros((2, 5, 1))), tmp_path, axes="tti,user,rb").ids == [0, 1, 2, 3, 4]


def test_samples_are_held_and_a_user_without_a_row_is_absent(tmp_path):
    trace = load(PLAIN.replace("1,9,-7,8.5\n", ""), tmp_path, step_ms=10)
    cell = EmulatedCell(Scenario(users=2, rbs=2, trace=trace), 0, Tally())
    listed = [[user["id"] for user in cell.next_report()["users"]] for _ in range(40)]
    assert (trace.num_ttis, listed[9], listed[10], listed[19], listed[25], listed[39]) == (
        30,
        [7, 9],
        [7],
        [7],
        [7, 9],
        [7, 9],
    )
