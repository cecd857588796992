"""The request of the contract. Rules that join several fields are in `intake`."""

import base64
import binascii
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import PydanticCustomError

from scheduler_service.limits import (
    DEFAULT_BUDGET_US,
    MAX_BUDGET_US,
    MAX_COUNT,
    MAX_GAIN_DB,
    MAX_ID,
    MAX_POWER_DBM,
    MAX_RBS,
    MAX_TARGET_BPS,
    MAX_USERS,
    MAX_WEIGHT,
    MAX_WINDOW_TTIS,
    MIN_POWER_DBM,
    Objective,
    SolverName,
)
from scheduler_service.radio import lte

FORM_PREFIX = "form: "
"""Marks the name of a union's branch, which an error's location should not show."""
MOST_MODULATIONS, MOST_RESERVED = 16, 10 * MAX_RBS  # these lists may repeat themselves
_MOST_KEYS = 64


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _upper(value: Any) -> Any:
    return value.upper() if isinstance(value, str) else value


def _from_base64(text: Any) -> Any:
    try:
        return base64.b64decode("".join(text.split()), validate=True) if isinstance(text, str) else text
    except (binascii.Error, ValueError):
        raise PydanticCustomError("base64_decode", "Should be a list of numbers, or padded base64") from None


def _form(name: str) -> Tag:
    return Tag(FORM_PREFIX + name)


def _gains_form(value: Any) -> str:
    return FORM_PREFIX + ("packed" if isinstance(value, str | bytes) else "list")


def _peak_form(value: Any) -> str:
    return FORM_PREFIX + ("list" if isinstance(value, list) else "number")


def _link_form(value: Any) -> str | None:
    model = value.get("model") if isinstance(value, dict) else getattr(value, "model", "")
    return FORM_PREFIX + str("lte" if model is None else _lower(model))


_WHOLE = BeforeValidator(_whole)
Rb = Annotated[int, Field(ge=0, le=MAX_RBS - 1), _WHOLE]
Width = Annotated[int, Field(ge=1, le=MAX_RBS), _WHOLE]
Count = Annotated[int, Field(ge=0, le=MAX_COUNT), _WHOLE]
GainDb = Annotated[float, Field(ge=-MAX_GAIN_DB, le=MAX_GAIN_DB)]
PowerDbm = Annotated[float, Field(ge=MIN_POWER_DBM, le=MAX_POWER_DBM)]
ThresholdDb = Annotated[float, Field(ge=-100, le=100)]
Modulation = Literal["QPSK", "16QAM", "64QAM"]
Equalizer = Literal["mmse", "zf"]

Gains = Annotated[
    Annotated[list[GainDb], Field(max_length=MAX_RBS), _form("list")]
    | Annotated[
        bytes,
        BeforeValidator(_from_base64),
        WithJsonSchema({"type": "string", "contentEncoding": "base64"}),
        _form("packed"),
    ],
    Discriminator(_gains_form),
]
Peaks = Annotated[
    Annotated[PowerDbm, _form("number")]
    | Annotated[list[PowerDbm], Field(max_length=MAX_RBS), _form("list")],
    Discriminator(_peak_form),
]


def _allow_null(schema: dict[str, Any]) -> None:
    for name, field in schema["properties"].items():
        if name not in schema.get("required", ()) and {"type": "null"} not in field.get("anyOf", ()):
            shown = {key: field.pop(key) for key in ("title", "description", "default") if key in field}
            schema["properties"][name] = {"anyOf": [field, {"type": "null"}], **shown}


class _Model(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        json_schema_extra=_allow_null,
    )

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, fields: Any) -> Any:
        """An optional field set to null is the same as one left out."""
        if not isinstance(fields, dict):
            raise PydanticCustomError("dict_type", "Input should be a JSON object")
        if len(fields) > _MOST_KEYS:
            raise PydanticCustomError("too_long", "Object has far more fields than the contract defines")
        known = {field.alias or name: field for name, field in cls.model_fields.items()}
        return {
            cls._spelling(name): value
            for name, value in fields.items()
            if value is not None or name not in known or known[name].is_required()
        }

    @staticmethod
    def _spelling(name: Any) -> Any:
        return name


class Retransmission(_Model):
    """A block to send again, at the width and MCS of its first try."""

    rb_count: Width
    mcs: Annotated[int, Field(ge=0, le=lte.NUM_MCS - 1), _WHOLE]
    rb_start: Rb | None = None
    """Where it stays if that range is free; it then needs none of `max_grants`."""


class UserReport(_Model):
    """What the eNodeB knows of one user in this TTI."""

    id: Annotated[int, Field(ge=0, le=MAX_ID), _WHOLE]
    """The RNTI, unique in the request."""
    gains_db: Gains
    """Per RB, the SNR that 0 dBm sent on it would give: a list, or base64 of little-endian float32."""
    max_power_dbm: PowerDbm = 23.0
    """The total power budget."""
    peak_power_dbm: Peaks | None = None
    """The most power on one RB: one number, or one per RB."""
    weight: Annotated[float, Field(ge=0, le=MAX_WEIGHT)] = 1.0
    """Only ratios matter. 0 means no grant."""
    buffer_bytes: Count | None = None
    """Bytes waiting and not yet granted; a full buffer if left out. 0 means no grant."""
    target_rate_bps: Annotated[float, Field(ge=0, le=MAX_TARGET_BPS)] | None = None
    """Required by `min_power`. 0 means no grant."""
    modulations: (
        Annotated[
            list[Annotated[Modulation, BeforeValidator(_upper)]],
            Field(min_length=1, max_length=MOST_MODULATIONS),
        ]
        | None
    ) = None
    """The allowed modulations; all three if left out."""
    retransmission: Retransmission | None = None
    """`lte` link only."""
    crc_ok: bool | None = None
    """Whether the user's latest first transmission decoded, reported once. `lte` link only."""


class LteLink(_Model):
    """Grants that an eNodeB can send: legal widths, an MCS and a transport block."""

    model: Annotated[Literal["lte"], BeforeValidator(_lower)] = "lte"
    mcs_snr_db: Annotated[list[ThresholdDb], Field(min_length=lte.NUM_MCS, max_length=lte.NUM_MCS)] | None = (
        None
    )
    """The least SNR for each MCS from 0 to 28, never decreasing."""
    srs: bool = False
    """Whether this subframe gives its last symbol to sounding."""
    target_bler: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """The block error rate that `crc_ok` steers towards."""
    min_tbs_bits: Count = 0
    """No new grant has a smaller transport block: one that only holds headers carries no data."""


class ModulationThresholds(_Model):
    """The least SNR in dB for each modulation, never decreasing."""

    qpsk: ThresholdDb = Field(lte.DEFAULT_MODULATION_SNR_DB[0], alias="QPSK")
    qam16: ThresholdDb = Field(lte.DEFAULT_MODULATION_SNR_DB[1], alias="16QAM")
    qam64: ThresholdDb = Field(lte.DEFAULT_MODULATION_SNR_DB[2], alias="64QAM")

    @staticmethod
    def _spelling(name: Any) -> Any:
        return _upper(name)


class IdealLink(_Model):
    """The paper's model: any width, and Shannon's rate."""

    model: Annotated[Literal["ideal"], BeforeValidator(_lower)]
    modulation_snr_db: ModulationThresholds | None = None
    tti_ms: Annotated[float, Field(ge=0.001, le=1000)] = 0.5
    """The length of a TTI."""
    symbols_per_rb: Annotated[int, Field(ge=1, le=100_000), _WHOLE] = 12
    """Data symbols per RB per TTI, for `min_power`."""


Link = Annotated[
    Annotated[LteLink, _form("lte")] | Annotated[IdealLink, _form("ideal")],
    Discriminator(
        _link_form,
        custom_error_type="link_model",
        custom_error_message="Input should be an object whose model is 'lte' or 'ideal'",
    ),
]


class Report(_Model):
    """One TTI of one cell."""

    tti: Annotated[int, Field(ge=0, le=2**63 - 1), _WHOLE]
    """Only echoed. It may wrap, skip or repeat."""
    num_rbs: Width
    """Resource blocks in the band, numbered from 0."""
    users: Annotated[list[UserReport], Field(max_length=MAX_USERS, fail_fast=True)]
    objective: Annotated[Objective, BeforeValidator(_lower)] = "weighted_rate"
    link: Link | None = None
    """How SNR becomes a rate; `lte` if left out."""
    equalizer: Annotated[Equalizer, BeforeValidator(_lower)] = "mmse"
    reserved_rbs: Annotated[list[Rb], Field(max_length=MOST_RESERVED)] = []
    """RBs never granted, such as PUCCH, PRACH and Msg3."""
    max_grants: Count | None = None
    """The most grants that the control channel can signal."""
    solver: Annotated[SolverName, BeforeValidator(_lower)] = "canonical_dual"
    budget_us: Annotated[float, Field(ge=1, le=MAX_BUDGET_US)] = DEFAULT_BUDGET_US
    """Time allowed from arrival to the finished response. The best allocation by then is returned."""
    pf_window_ttis: Annotated[int, Field(ge=1, le=MAX_WINDOW_TTIS), _WHOLE] = 100
    """The averaging window of `proportional_fair`."""
