"""From JSON or Python values to a `Report`, or to an error that names the cause.

pydantic defines the contract and words the errors. A twin of its models, derived here for msgspec,
reads the usual request several times faster; whatever the twin refuses goes to pydantic.
"""

import json
import types
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Annotated, Any, Union, cast, get_args, get_origin, get_type_hints

import msgspec
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from typing_extensions import TypedDict

from scheduler_service.scheduling.report import FORM_PREFIX, Report

_MOST_PROBLEMS = 10
_LONGEST_NAME = 64
_CONSTRAINTS = ("ge", "gt", "le", "lt", "min_length", "max_length")


class Problem(TypedDict):
    """One thing that is wrong with a request."""

    loc: list[str | int]
    msg: str
    type: str


class InvalidReport(ValueError):
    """A report breaks the contract. `detail` is what the service sends with its 422."""

    def __init__(self, detail: list[Problem]) -> None:
        super().__init__(detail)
        self.detail = detail

    def __str__(self) -> str:
        return "; ".join(f"{'.'.join(map(str, p['loc'][1:] or p['loc']))}: {p['msg']}" for p in self.detail)


def invalid(message: str, *location: str | int, kind: str = "value_error") -> InvalidReport:
    """The error for one problem at a place in the body."""
    return InvalidReport([{"loc": ["body", *location], "msg": message, "type": kind}])


def _twin(annotation: Any) -> Any:
    """The msgspec type that accepts the plainest spellings of a pydantic type, and no others."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        rules = [rule for extra in arguments if isinstance(extra, FieldInfo) for rule in extra.metadata]
        limits = {name: getattr(rule, name) for rule in rules for name in _CONSTRAINTS if hasattr(rule, name)}
        return Annotated[_twin(arguments[0]), msgspec.Meta(**limits)] if limits else _twin(arguments[0])
    if origin in (Union, types.UnionType):
        return reduce(or_, map(_twin, arguments))
    if origin is list:
        return types.GenericAlias(list, _twin(arguments[0]))
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return _twin_struct(annotation)
    return annotation


def _twin_struct(model: type[BaseModel]) -> Any:
    hints, fields = get_type_hints(model, include_extras=True), dict(model.model_fields)
    tag = get_args(fields.pop("model").annotation)[0] if "model" in fields else None
    return msgspec.defstruct(
        model.__name__,
        [
            (name, _twin(hints[name]), msgspec.NODEFAULT if field.is_required() else field.default)
            for name, field in fields.items()
        ],
        rename={name: field.alias or name for name, field in fields.items()},
        tag=tag,
        tag_field=tag and "model",
        namespace={"model": tag},
        forbid_unknown_fields=True,
        kw_only=True,
        gc=False,
    )


_FAST_REPORT = _twin(Report)
_decode_fast = msgspec.json.Decoder(_FAST_REPORT).decode


def parse_report(source: bytes | str | Mapping[str, Any]) -> Report:
    """Read a request from JSON text or a mapping, or raise `InvalidReport`."""
    try:
        if isinstance(source, bytes | str):
            return cast(Report, _decode_fast(source))
        return cast(Report, msgspec.convert(source, _FAST_REPORT))
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return parse_leniently(source)


def parse_leniently(source: bytes | str | Mapping[str, Any]) -> Report:
    """The reference path: any letter case, nulls, a byte-order mark, UTF-16, numpy values."""
    try:
        return Report.model_validate(
            _load_json(source) if isinstance(source, bytes | str) else _plain(source)
        )
    except ValidationError as error:
        found = error.errors(include_url=False, include_input=False, include_context=False)
        raise InvalidReport([_problem(each) for each in found[:_MOST_PROBLEMS]]) from None


def _load_json(text: bytes | str) -> Any:
    try:
        return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except json.JSONDecodeError as error:
        cause = f"{error.msg} at line {error.lineno}, column {error.colno}" if text else "the body is empty"
    except UnicodeDecodeError:
        cause = "the text is not UTF-8"
    except RecursionError:
        cause = "nested too deeply"
    except ValueError:
        cause = "a number has too many digits"
    raise invalid(f"Invalid JSON: {cause}", kind="json_invalid")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _problem(error: Any) -> Problem:
    location: list[str | int] = [
        part[:_LONGEST_NAME] if isinstance(part, str) else part
        for part in error["loc"]
        if not str(part).startswith(FORM_PREFIX)
    ]
    message = "Unknown field" if error["type"] == "extra_forbidden" else error["msg"]
    return {"loc": ["body", *location], "msg": message, "type": error["type"]}
