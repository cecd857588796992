"""Records: named, fixed-size work arrays that a kernel receives as one pointer.

A tuple of arrays costs microseconds to pass from Python, and a jitclass defeats the cache.
Kernels read a field as ``record.name``; Python reads it as ``record["name"]``.
"""

from typing import Any, TypeAlias

import numba
import numpy as np
from numba.extending import typeof_impl

Record: TypeAlias = Any
Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]

_CACHE_LINE_BYTES = 64


def record_type(**fields: Any) -> np.dtype[np.void]:
    """Lay out fields, each a dtype or (dtype, shape), with every array on a cache line."""
    formats = [np.dtype(field) for field in fields.values()]
    offsets, size = [], 0
    for field in formats:
        if field.shape or field.names:
            # The spare line keeps arrays of equal length out of each other's cache sets.
            size = _round_up(size, _CACHE_LINE_BYTES) + _CACHE_LINE_BYTES
        offsets.append(_round_up(size, field.alignment))
        size = offsets[-1] + field.itemsize
    layout: Any = {"names": list(fields), "formats": formats, "offsets": offsets}
    return np.dtype(layout | {"itemsize": _round_up(size, _CACHE_LINE_BYTES)}, align=True)


class _Memory(np.ndarray):
    """A record's bytes. numba takes a record by the buffer protocol, which for numpy's own is slow."""

    fields: Any

    def __getitem__(self, name: Any) -> Any:
        return self.fields[name]

    def __setitem__(self, name: Any, value: Any) -> None:
        self.fields[name] = value

    def __repr__(self) -> str:
        return f"<record of {', '.join(self.fields.dtype.names)}>"


@typeof_impl.register(_Memory)
def _numba_type(memory: _Memory, context: Any) -> Any:
    return numba.from_dtype(memory.fields.dtype)


def new_record(dtype: np.dtype[np.void]) -> Record:
    """Allocate a zeroed record, with its pages touched so that no TTI pays for a page fault."""
    block = np.empty(dtype.itemsize + _CACHE_LINE_BYTES, np.uint8)
    block.fill(0)
    return _record_at(block, -block.ctypes.data % _CACHE_LINE_BYTES, dtype)


def part_of(record: Record, name: str) -> Record:
    """A record inside another, in the form that an `entry` takes."""
    dtype, offset = record.fields.dtype.fields[name]
    return _record_at(record.view(np.ndarray), offset, dtype)


def _record_at(block: Array, offset: int, dtype: np.dtype[np.void]) -> Record:
    block = block[offset : offset + dtype.itemsize]
    memory = block.view(_Memory)
    memory.fields = block.view(dtype)[0]
    return memory


def _round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple
