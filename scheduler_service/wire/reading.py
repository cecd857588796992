"""Read JSON tokens. On anything unusual a reader gives up, and says nothing of why.

The text ends in a zero byte, which no token accepts. Giving up moves the cursor there, so every
loop ends by itself, and the caller looks at `gave_up` once.
"""

from collections.abc import Sequence

import numpy as np

from scheduler_service.limits import MAX_BODY_BYTES, MAX_RBS
from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.machine import at
from scheduler_service.native.records import Array, Record, record_type

_BASE64_WINDOW = 640  # characters: more than a float32 for every RB takes
READER = record_type(
    cursor=np.int64,
    length=np.int64,
    gave_up=np.bool_,
    is_exact=np.bool_,  # whether the latest number was correctly rounded
    sextets=(np.uint8, _BASE64_WINDOW),
    text=(np.uint8, MAX_BODY_BYTES + 2 * _BASE64_WINDOW),
)

OPEN_OBJECT, CLOSE_OBJECT, OPEN_LIST, CLOSE_LIST, QUOTE, COMMA, COLON = b'{}[]",:'
_MINUS, _PLUS, _POINT, _ZERO, _EXPONENT, _PADDING, _SPACE, _TAB, _NEWLINE, _RETURN = b"-+.0e= \t\n\r"
_LOWER_CASE = np.frombuffer(bytes(range(256)).lower(), np.uint8)
_NULL, _TRUE, _FALSE, _BYTE_ORDER_MARK = (
    np.frombuffer(word, np.uint8) for word in (b"null", b"true", b"false", "\ufeff".encode())
)
_POWERS_OF_TEN = np.array([float(10**power) for power in range(64)])
_EXACT_POWERS, _EXACT_MANTISSA, _LONGEST_MANTISSA = 22, 2**53, 10**17
_NOT_BASE64, _SEVENTH_BITS = 0xFF, 0x4040404040404040  # no sextet has that bit
_CAPITAL_A, _SMALL_A, _SLASH = b"Aa/"


def vocabulary(words: Sequence[str]) -> Array:
    """The form in which `read_word` takes the strings that it may meet."""
    length = 1 + max(map(len, words))
    return np.array([list(f'{word.lower()}"'.ljust(length).encode()) for word in words], np.uint8)


@inline
def begin(reader: Record, length: int) -> None:
    """Start on the first `length` bytes of `text`."""
    reader.cursor, reader.length, reader.gave_up, reader.text[length] = 0, length, False, 0
    _accept_literal(reader, _BYTE_ORDER_MARK)


@inline
def require(reader: Record, condition: bool) -> bool:
    """Give up unless the condition holds. Returns whether reading goes on."""
    if not condition:
        reader.cursor, reader.gave_up = reader.length, True
    return not reader.gave_up


@inline
def peek(reader: Record) -> int:
    """The next byte that is not white space."""
    byte = reader.text[at(reader.cursor)]
    while byte in (_SPACE, _NEWLINE, _TAB, _RETURN):
        reader.cursor += 1
        byte = reader.text[at(reader.cursor)]
    return byte


@inline
def accept(reader: Record, byte: int) -> bool:
    """Pass this byte, if it comes next."""
    is_next = peek(reader) == byte
    reader.cursor += is_next
    return is_next


@kernel
def has_item(reader: Record, count: int, opening: int, closing: int) -> bool:
    """Move to the next item of a list or object, of which `count` have been read."""
    if count == 0:
        return require(reader, accept(reader, opening)) and not accept(reader, closing)
    return not accept(reader, closing) and require(reader, accept(reader, COMMA))


@inline
def _accept_literal(reader: Record, literal: Array) -> bool:
    for place in range(len(literal)):
        if reader.text[at(reader.cursor + place)] != literal[place]:
            return False
    reader.cursor += len(literal)
    return True


@kernel
def accept_null(reader: Record) -> bool:
    """Pass a null, if one comes next."""
    return peek(reader) == _NULL[0] and _accept_literal(reader, _NULL)


@kernel
def read_truth(reader: Record) -> bool:
    """Read true or false."""
    peek(reader)
    is_true = _accept_literal(reader, _TRUE)
    require(reader, is_true or _accept_literal(reader, _FALSE))
    return is_true


@kernel
def read_word(reader: Record, words: Array, any_case: bool) -> int:
    """Read a string, and return its place in a `vocabulary`."""
    require(reader, accept(reader, QUOTE))
    for word in range(len(words)):
        for place in range(words.shape[1]):
            byte = reader.text[at(reader.cursor + place)]
            if (_LOWER_CASE[byte] if any_case else byte) != words[word, place]:
                break
            if byte == QUOTE:
                reader.cursor += place + 1
                return word
    require(reader, False)
    return 0


@inline
def _read_digits(reader: Record, cursor: int, number: int) -> tuple[int, int]:
    """Append one or more digits to a number. Returns the cursor and the number, or -1 for a fault."""
    first = cursor
    while 0 <= reader.text[at(cursor)] - _ZERO <= 9:
        number = number * 10 + (reader.text[at(cursor)] - _ZERO) if 0 <= number < _LONGEST_MANTISSA else -1
        cursor += 1
    return cursor, number if cursor > first else -1


@kernel
def read_number(reader: Record, lowest: float, highest: float) -> float:
    """Up to 15 digits are read exactly; more may be off in the last two bits."""
    is_negative = accept(reader, _MINUS)
    cursor, mantissa = _read_digits(reader, reader.cursor, 0)
    is_sound, power = cursor == reader.cursor + 1 or reader.text[at(reader.cursor)] != _ZERO, 0
    if reader.text[at(cursor)] == _POINT:
        first = cursor + 1
        cursor, mantissa = _read_digits(reader, first, mantissa)
        power = first - cursor
    if _LOWER_CASE[reader.text[at(cursor)]] == _EXPONENT:
        sign = reader.text[at(cursor + 1)]
        cursor, exponent = _read_digits(reader, cursor + 1 + (sign in (_MINUS, _PLUS)), 0)
        is_sound, power = is_sound and exponent >= 0, power - exponent if sign == _MINUS else power + exponent
    reader.cursor = cursor
    if not require(reader, is_sound and mantissa >= 0 and abs(power) < len(_POWERS_OF_TEN)):
        return lowest
    number = mantissa * _POWERS_OF_TEN[at(power)] if power >= 0 else mantissa / _POWERS_OF_TEN[at(-power)]
    number = 0.0 - number if is_negative else number
    reader.is_exact = mantissa < _EXACT_MANTISSA and abs(power) <= _EXACT_POWERS
    margin = 0.0 if reader.is_exact else 1e-15 * abs(number)
    return number if require(reader, lowest + margin <= number <= highest - margin) else lowest


@kernel
def read_whole(reader: Record, lowest: int, highest: int) -> int:
    """Read an integer, which may be written as 3.0."""
    number = read_number(reader, float(lowest), float(highest))
    return int(number) if require(reader, reader.is_exact and number == int(number)) else lowest


@inline
def read_per_rb(reader: Record, target: Array, first: int, lowest: float, highest: float) -> int:
    """Read a list of numbers into `target[first:]`, and return how many there were."""
    count = 0
    while has_item(reader, count, OPEN_LIST, CLOSE_LIST) and require(reader, count < MAX_RBS):
        target[at(first + count)] = read_number(reader, lowest, highest)
        count += 1
    return count


@inline
def _sextet(byte: int) -> np.uint8:
    """By arithmetic on single bytes, which vectorises where a table would not."""
    sextet = np.uint8(62 if byte == _PLUS else 63 if byte == _SLASH else _NOT_BASE64)
    sextet = np.uint8(byte - _CAPITAL_A) if np.uint8(byte - _CAPITAL_A) < 26 else sextet
    sextet = np.uint8(byte - _SMALL_A + 26) if np.uint8(byte - _SMALL_A) < 26 else sextet
    return np.uint8(byte - _ZERO + 52) if np.uint8(byte - _ZERO) < 10 else sextet


@kernel
def read_base64(reader: Record, target: Array) -> int:
    """Decode a string into the bytes of `target`, and return how many there were."""
    require(reader, accept(reader, QUOTE))
    text, sextets, first, count = reader.text, reader.sextets, reader.cursor, 0
    for place in range(_BASE64_WINDOW):
        sextets[place] = _sextet(text[at(first + place)])
    sextets[-1], eights = _NOT_BASE64, sextets.view(np.int64)
    while not eights[at(count // 8)] & _SEVENTH_BITS:
        count += 8
    while sextets[at(count)] != _NOT_BASE64:
        count += 1
    size, end = count * 3 // 4, first + (count + 3) // 4 * 4
    is_sound = count % 4 != 1 and size <= len(target) and text[at(end)] == QUOTE
    for place in range(first + count, end):
        is_sound &= text[at(place)] == _PADDING
    if not require(reader, is_sound):
        return 0
    for group in range(size // 3):
        a, b, c, d = (
            sextets[4 * group],
            sextets[4 * group + 1],
            sextets[4 * group + 2],
            sextets[4 * group + 3],
        )
        target[3 * group], target[3 * group + 1], target[3 * group + 2] = (
            a << 2 | b >> 4,
            b << 4 | c >> 2,
            c << 6 | d,
        )
    for place in range(size % 3):
        high, low = sextets[count // 4 * 4 + place], sextets[count // 4 * 4 + place + 1]
        target[size // 3 * 3 + place] = high << (2 + 2 * place) | low >> (4 - 2 * place)
    reader.cursor = end + 1
    return size


@kernel
def skip_object(reader: Record) -> None:
    """Pass an object by counting braces. Whoever reads its text must check it."""
    depth = int(require(reader, accept(reader, OPEN_OBJECT)))
    while depth and require(reader, reader.cursor < reader.length):
        byte = reader.text[at(reader.cursor)]
        depth += int(byte == OPEN_OBJECT) - int(byte == CLOSE_OBJECT)
        reader.cursor += 1
