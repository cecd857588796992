"""A user's own gains, from a NumPy file or a CSV table."""

import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from scheduler_service.emulator.channel import Array
from scheduler_service.emulator.trace_table import TraceError, read_table
from scheduler_service.contract.limits import MAX_GAIN_DB, MAX_RBS, MAX_USERS

Axes = Literal["auto", "tti,user,rb", "user,tti,rb"]
MAX_TRACE_BYTES = 1 << 30
_NUMPY_MAGIC = (b"\x93NUM", b"PK\x03\x04")


@dataclass(frozen=True, eq=False)
class Trace:
    """Each sample holds until the next begins."""

    name: str
    gains_db: Array
    """By sample, user and RB. NaN where the user is absent."""
    ids: list[int]
    start_ttis: Array
    num_ttis: int

    def __str__(self) -> str:
        samples, users, rbs = self.gains_db.shape
        return f"{self.name}: {users} users on {rbs} RBs, {samples} samples over {self.num_ttis} TTIs"


def load_trace(path: Path, axes: Axes = "auto", step_ms: int = 1) -> Trace:
    """Read a file by its content, whatever its name, or raise `TraceError`."""
    try:
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            is_numpy = file.read(4) in _NUMPY_MAGIC
        if is_numpy:
            gains_db = _in_order(_read_array(path), axes)
            ttis, ids = np.arange(len(gains_db)), list(range(gains_db.shape[1]))
        else:
            ttis, ids, gains_db = read_table(path.read_bytes())
        _check_gains(gains_db, may_be_absent=not is_numpy)
    except OSError as error:
        raise TraceError(f"{path}: {error.strerror or error}") from None
    except TraceError as error:
        raise TraceError(f"{path}: {error}") from None
    start_ttis = (ttis - ttis[0]) * step_ms
    last_ttis = start_ttis[-1] - start_ttis[-2] if len(ttis) > 1 else step_ms
    return Trace(path.name, gains_db.astype(np.float32), ids, start_ttis, int(start_ttis[-1] + last_ttis))


def _check_size(size_bytes: int) -> None:
    if size_bytes > MAX_TRACE_BYTES:
        raise TraceError(f"a trace may hold at most {MAX_TRACE_BYTES >> 20} MiB, not {size_bytes >> 20}")


def _read_array(path: Path) -> Array:
    try:
        if not zipfile.is_zipfile(path):
            return np.asarray(np.load(path, mmap_mode="r"))
        with np.load(path) as archive:
            if "[Content_Types].xml" in archive.files or "mimetype" in archive.files:
                raise TraceError("this is a spreadsheet or document; save it as CSV")
            _check_size(sum(member.file_size for member in archive.zip.infolist()))
            named = [name for name in archive.files if name.lower() in ("gains_db", "gain_db")]
            cubes = named or [name for name in archive.files if np.ndim(archive[name]) == 3] or archive.files
            if len(cubes) != 1:
                raise TraceError(f"of the arrays {archive.files}, one should be called gains_db")
            return np.asarray(archive[cubes[0]])
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise TraceError(f"not a readable NumPy array of numbers ({error})") from None


def _in_order(array: Array, axes: Axes) -> Array:
    """Unless told, take the longer of the first two axes for time."""
    if array.dtype.kind not in "fiu":
        raise TraceError(f"the gains should be real numbers in dB, not {array.dtype}")
    if array.ndim != 3 or not array.size:
        raise TraceError(f"the array should have the shape (TTIs, users, RBs), not {array.shape}")
    is_user_first = array.shape[1] > array.shape[0] if axes == "auto" else axes == "user,tti,rb"
    return array.swapaxes(0, 1) if is_user_first else array


def _check_gains(gains_db: Array, may_be_absent: bool) -> None:
    _, users, rbs = gains_db.shape
    if users > MAX_USERS or rbs > MAX_RBS:
        raise TraceError(f"the limits are {MAX_USERS} users and {MAX_RBS} RBs, not {users} and {rbs}")
    is_bad = ~(np.abs(gains_db) <= MAX_GAIN_DB) & ~(np.isnan(gains_db) & may_be_absent)
    if is_bad.any():
        sample, user, rb = np.unravel_index(is_bad.argmax(), is_bad.shape)
        place = f"sample {sample}, user {user}, RB {rb}"
        raise TraceError(
            f"{place}: {gains_db[sample, user, rb]} is not a gain within {MAX_GAIN_DB:g} dB of 0"
        )
