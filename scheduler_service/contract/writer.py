"""An answer's grants and unserved users as JSON, written inside a kernel. `response` describes the fields.

Each writer takes the end of the text so far, and returns the new end.
"""

import math
from typing import get_args

import numpy as np

from scheduler_service.contract import limits
from scheduler_service.contract.limits import MAX_RBS, MAX_USERS, SERVED
from scheduler_service.contract.records import Request
from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.lowering import copy_items
from scheduler_service.native.machine import store_word
from scheduler_service.native.structs import Ints, Vector, array, constant, struct

_MINUS, _POINT, _ZERO, _EXPONENT, _COMMA = b"-.0e,"
_SIGNIFICANT_DIGITS = 15
_PHRASE_BYTES = 32


@struct
class Grant:
    """One entry of `grants`."""

    user: int  # its place in the request
    rb_start: int
    rb_count: int
    modulation: int
    mcs: int
    tbs_bits: int
    is_retransmission: bool
    power_dbm: float
    power_per_rb_dbm: float
    snr_db: float
    rate_bps: float
    expected_rate_bps: float


@struct
class Answer:
    """What a TTI has decided."""

    num_grants: int
    length: int
    outcome: Ints = array(np.int8, MAX_USERS)  # by place in the request: SERVED, or the reason why not
    grants: Vector[Grant] = array(Grant, MAX_RBS)
    text: Ints = array(np.uint8, 360 * MAX_RBS + 50 * MAX_USERS)


def _phrases(*texts: str) -> Vector[Ints]:
    """Each row is padded, and ends in its length."""
    return constant([[*text.encode().ljust(_PHRASE_BYTES - 1), len(text)] for text in texts], np.uint8)


_FIELDS = (
    "rb_start",
    "rb_count",
    "power_dbm",
    "power_per_rb_dbm",
    "snr_db",
    "rate_bps",
    "mcs",
    "tbs_bits",
    "riv",
    "expected_rate_bps",
)
_KEYS = _phrases(*(f',"{name}":' for name in _FIELDS), '{"id":', '"grants":[', '],"unserved":[', "},", "]}")
_START, _COUNT, _POWER, _PER_RB, _SNR, _RATE, _MCS, _TBS, _RIV, _EXPECTED = range(len(_FIELDS))
_ID, _GRANTS, _UNSERVED, _NEXT, _END = range(len(_FIELDS), len(_FIELDS) + 5)
_MODULATIONS = _phrases(*(f',"modulation":"{name}"' for name in get_args(limits.Modulation)))
_RESENT = _phrases(',"retransmission":false', ',"retransmission":true')
_REASONS = _phrases(*(f',"reason":"{reason}"}},' for reason in get_args(limits.Reason)))
_THREE_DIGITS = constant([int.from_bytes(b"%03d" % number, "little") for number in range(1000)], np.int32)
_riv = inline(limits.riv)


@kernel
def write_lists(request: Request, answer: Answer) -> None:
    """Fill `answer.text` from `"grants"` to the closing brace."""
    out = answer.text
    end = _write(out, 0, _KEYS[_GRANTS])
    for row in range(answer.num_grants):
        end = _write(out, _write_grant(request, answer.grants[row], out, end), _KEYS[_NEXT])
    end = _write(out, end - (out[end - 1] == _COMMA), _KEYS[_UNSERVED])
    for user in range(request.num_users):
        if answer.outcome[user] != SERVED:
            end = write_whole(out, _write(out, end, _KEYS[_ID]), request.users[user].id)
            end = _write(out, end, _REASONS[answer.outcome[user]])
    answer.length = _write(out, end - (out[end - 1] == _COMMA), _KEYS[_END])


@inline
def _write_grant(request: Request, grant: Grant, out: Ints, end: int) -> int:
    end = write_whole(out, _write(out, end, _KEYS[_ID]), request.users[grant.user].id)
    end = write_whole(out, _write(out, end, _KEYS[_START]), grant.rb_start)
    end = write_whole(out, _write(out, end, _KEYS[_COUNT]), grant.rb_count)
    end = write_rounded(out, _write(out, end, _KEYS[_POWER]), grant.power_dbm)
    end = write_rounded(out, _write(out, end, _KEYS[_PER_RB]), grant.power_per_rb_dbm)
    end = write_rounded(out, _write(out, end, _KEYS[_SNR]), grant.snr_db)
    end = _write(out, end, _MODULATIONS[grant.modulation])
    end = write_rate(out, _write(out, end, _KEYS[_RATE]), grant.rate_bps)
    if request.link.model != limits.IDEAL:
        end = write_whole(out, _write(out, end, _KEYS[_MCS]), grant.mcs)
        end = write_whole(out, _write(out, end, _KEYS[_TBS]), grant.tbs_bits)
        end = write_whole(out, _write(out, end, _KEYS[_RIV]), _riv(request.num_rbs, grant.rb_start, grant.rb_count))
        end = _write(out, end, _RESENT[grant.is_retransmission])
    if request.link.adaptation == limits.GOODPUT:
        end = write_rate(out, _write(out, end, _KEYS[_EXPECTED]), grant.expected_rate_bps)
    return end


@inline
def _write(out: Ints, end: int, phrase: Ints) -> int:
    copy_items(phrase, out[end:], _PHRASE_BYTES)
    return end + phrase[_PHRASE_BYTES - 1]


@kernel
def write_whole(out: Ints, end: int, number: int) -> int:
    """Write an integer from 0 to 1e18, three digits at a time."""
    count, limit = 1, 10
    while number >= limit:
        count, limit = count + 1, limit * 10
    place = end + count
    while number >= 1000:
        digits, number, place = _THREE_DIGITS[number % 1000], number // 1000, place - 3
        out[place], out[place + 1], out[place + 2] = digits, digits >> 8, digits >> 16
    for back in range(place - end):
        out[place - 1 - back] = _THREE_DIGITS[number] >> 16 - 8 * back
    return end + count


@kernel
def write_rounded(out: Ints, end: int, number: float) -> int:
    """Write a number below 1e12 to six decimals, without trailing zeros."""
    millionths = int(abs(number) * 1e6 + 0.5)
    out[end] = _MINUS
    end = write_whole(out, end + (number < 0 and millionths > 0), millionths // 10**6)
    decimals = _THREE_DIGITS[millionths // 1000 % 1000] | _THREE_DIGITS[millionths % 1000] << 24
    store_word(out, end, _POINT | decimals << 8)
    end += 7
    while out[end - 1] == _ZERO and out[end - 2] != _POINT:
        end -= 1
    return end


@kernel
def write_rate(out: Ints, end: int, number: float) -> int:
    """Write 0 or a number above 1e-200, to fifteen digits."""
    if number < 1e9 and number == int(number):
        return write_rounded(out, end, number)
    power = math.floor(math.log10(number))
    first = end
    end = write_whole(out, first + 1, int(number * 10.0 ** float(_SIGNIFICANT_DIGITS - 1 - power) + 0.5))
    power += end - first - 1 - _SIGNIFICANT_DIGITS  # rounding can add or lose a digit
    out[first], out[first + 1] = out[first + 1], _POINT
    out[end], out[end + 1] = _EXPONENT, _MINUS
    return write_whole(out, end + 1 + (power < 0), abs(power))
