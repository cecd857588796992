"""A CSV trace as people really save one: columns tti, user, then one gain per RB."""

import codecs
import csv
import io
import math
import re

import numpy as np

from scheduler_service.emulator.channel import Array
from scheduler_service.contract.limits import MAX_GAIN_DB, MAX_USERS

_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINES_SNIFFED = 50
_MOST_VALUES = 1 << 28
_LAYOUT = "the columns should be tti, user, then one gain in dB per RB"
_Row = tuple[int, list[str]]  # a line's number, and its cells


class TraceError(Exception):
    """A trace cannot be used, for the reason given in one line."""


def read_table(data: bytes) -> tuple[Array, list[int], Array]:
    """The TTIs and user ids in order, and gains_db[tti, user, rb] with NaN for a missing row."""
    text = _decode(data)
    delimiter = max(_DELIMITERS, key=lambda each: _plausibility(text, each))
    columns, width, rows = _split_header(_rows(text, delimiter))
    samples: dict[tuple[int, int], Array] = {}
    for line, cells in rows:
        if not max(columns) < len(cells) <= width:
            raise TraceError(f"line {line} has {len(cells)} columns, not {width}")
        cells = [cells[column] for column in columns]
        key = _whole(cells[0], line, "tti", 2**40), _whole(cells[1], line, "user", 2**32 - 1)
        if key in samples:
            raise TraceError(f"line {line} repeats tti {key[0]} of user {key[1]}")
        samples[key] = np.array([_gain_db(cell, line, rb) for rb, cell in enumerate(cells[2:])], np.float32)
    ttis, sample_of_row = np.unique([tti for tti, _ in samples], return_inverse=True)
    ids, seat_of_row = np.unique([user for _, user in samples], return_inverse=True)
    shape = len(ttis), len(ids), len(columns) - 2
    if len(ids) > MAX_USERS or math.prod(shape) > _MOST_VALUES:
        raise TraceError(f"{shape} TTIs, users and RBs exceed {MAX_USERS} users or {_MOST_VALUES} gains")
    gains_db = np.full(shape, np.nan, np.float32)
    gains_db[sample_of_row, seat_of_row] = list(samples.values())
    return ttis, ids.tolist(), gains_db


def _decode(data: bytes) -> str:
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    text = data.decode(encoding, errors="replace")  # only titles hold more than ASCII
    if "\0" in text:
        raise TraceError("this is neither a text table nor a NumPy file")
    return text.replace("\N{MINUS SIGN}", "-").replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, delimiter: str) -> list[_Row]:
    """Without blank rows, comments and trailing empty cells."""
    reader, rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), []
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (cells[0].startswith("#") and _name(cells[0]) != "tti"):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise TraceError(f"line {reader.line_num}: {error}") from None
    return rows


def _plausibility(text: str, delimiter: str) -> int:
    """How many of the first lines look like data. Of equals, the earlier delimiter wins."""
    head = "\n".join(text.lstrip().split("\n", _LINES_SNIFFED)[:_LINES_SNIFFED])
    return sum(_is_data(cells) for _, cells in _rows(head, delimiter))


def _is_data(cells: list[str]) -> bool:
    return len(cells) >= 3 and not (math.isnan(_number(cells[0])) and math.isnan(_number(cells[2])))


def _name(cell: str) -> str:
    return re.sub(r"[^a-z0-9]", "", cell.lower())


def _split_header(rows: list[_Row]) -> tuple[list[int], int, list[_Row]]:
    """Skip titles, and return the columns of tti, user and the RBs, the table's width, and the data."""
    for place, (line, cells) in enumerate(rows[:_LINES_SNIFFED]):
        names = [_name(cell) for cell in cells]
        users = [
            column for column, name in enumerate(names) if name in ("user", "userid", "ue", "rnti", "id")
        ]
        if "tti" in names and users and place + 1 < len(rows) and _is_data(rows[place + 1][1]):
            keys = [names.index("tti"), users[0]]
            gains = [column for column in range(len(names)) if column not in keys and names[column]]
            unnamed = [column for column in range(len(names)) if not names[column]]  # a data frame's index
            if not gains or unnamed[1:] or unnamed[:1] > [0]:
                raise TraceError(f"line {line}: {_LAYOUT}")
            if unnamed:
                return _split_header([(line, cells[1:]) for line, cells in rows[place:]])
            return keys + _in_rb_order(gains, names), len(names), rows[place + 1 :]
    for place, (_, cells) in enumerate(rows):
        if _is_data(cells) and not math.isnan(_number(cells[0])):
            if place and len(rows[place - 1][1]) == len(cells):
                raise TraceError(f"line {rows[place - 1][0]} names no tti and user columns; {_LAYOUT}")
            return list(range(len(cells))), len(cells), rows[place:]
    raise TraceError(f"no rows of numbers were found; {_LAYOUT}")


def _in_rb_order(columns: list[int], names: list[str]) -> list[int]:
    """Where names bear numbers, as rb0 does, those give the order, and other columns are remarks."""
    numbers = {column: re.search(r"\d{1,9}", names[column]) for column in columns}
    numbered = {column: int(found[0]) for column, found in numbers.items() if found}
    return sorted(numbered, key=numbered.__getitem__) or columns


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _whole(cell: str, line: int, name: str, highest: int) -> int:
    number = _number(cell)
    if not (0 <= number <= highest and number.is_integer()) or re.fullmatch(r"[1-9]\d{0,2}[.,]000", cell):
        raise TraceError(f"line {line}: the {name} should be a plain whole number from 0, not {cell[:40]!r}")
    return int(number)


def _gain_db(cell: str, line: int, rb: int) -> float:
    if not abs(number := _number(cell)) <= MAX_GAIN_DB:
        raise TraceError(f"line {line}, RB {rb}: {cell[:40]!r} is not a gain within {MAX_GAIN_DB:g} dB of 0")
    return number
