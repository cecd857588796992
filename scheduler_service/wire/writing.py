"""Write JSON tokens into bytes. Each writer takes the end of the text so far, and returns the new end."""

import math
from collections.abc import Sequence

import numpy as np

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.machine import at
from scheduler_service.native.records import Array

_MINUS, _POINT, _ZERO, _EXPONENT = b"-.0e"
_SIGNIFICANT_DIGITS = 15


def phrase(text: str) -> Array:
    """The form in which `write` takes fixed text."""
    return np.frombuffer(text.encode(), np.uint8)


def phrases(texts: Sequence[str]) -> Array:
    """Alternatives for `write_choice`."""
    return np.array([phrase(text.ljust(1 + max(map(len, texts)), "\0")) for text in texts])


@inline
def write(out: Array, end: int, text: Array) -> int:
    """Write a `phrase`."""
    for place in range(len(text)):
        out[at(end + place)] = text[place]
    return end + len(text)


@kernel
def write_choice(out: Array, end: int, choices: Array, choice: int) -> int:
    """Write one of some `phrases`."""
    place = 0
    while choices[at(choice), at(place)]:
        out[at(end + place)] = choices[at(choice), at(place)]
        place += 1
    return end + place


@inline
def _write_digits(out: Array, end: int, number: int, count: int) -> int:
    for place in range(end + count - 1, end - 1, -1):
        out[at(place)], number = _ZERO + number % 10, number // 10
    return end + count


@kernel
def write_whole(out: Array, end: int, number: int) -> int:
    """Write an integer from 0 to 1e18."""
    count, limit = 1, 10
    while number >= limit:
        count, limit = count + 1, limit * 10
    return _write_digits(out, end, number, count)


@kernel
def write_rounded(out: Array, end: int, number: float) -> int:
    """Write a number below 1e12 to six decimals, without trailing zeros."""
    millionths = int(abs(number) * 1e6 + 0.5)
    out[at(end)] = _MINUS
    end = write_whole(out, end + (number < 0 and millionths > 0), millionths // 10**6)
    out[at(end)] = _POINT
    end = _write_digits(out, end + 1, millionths % 10**6, 6)
    while out[at(end - 1)] == _ZERO and out[at(end - 2)] != _POINT:
        end -= 1
    return end


@kernel
def write_positive(out: Array, end: int, number: float) -> int:
    """Write a number above 1e-200, to fifteen digits."""
    if number < 1e9 and number == int(number):
        return write_rounded(out, end, number)
    power = math.floor(math.log10(number))
    first = end
    end = write_whole(out, first + 1, int(number * 10.0 ** float(_SIGNIFICANT_DIGITS - 1 - power) + 0.5))
    power += end - first - 1 - _SIGNIFICANT_DIGITS  # rounding can add or lose a digit
    out[at(first)], out[at(first + 1)] = out[at(first + 1)], _POINT
    out[at(end)], out[at(end + 1)] = _EXPONENT, _MINUS
    return write_whole(out, end + 1 + (power < 0), abs(power))
