"""The response's two lists as JSON text. `decision` describes the same fields for people and for OpenAPI."""

from scheduler_service.native.jit import inline, kernel
from scheduler_service.native.records import Record
from scheduler_service.radio import lte
from scheduler_service.radio.channel import decibels
from scheduler_service.scheduling import workspace as fields
from scheduler_service.wire.writing import (
    phrase,
    phrases,
    write,
    write_choice,
    write_positive,
    write_rounded,
    write_whole,
)

_riv = inline(lte.riv)
_GRANTS, _UNSERVED, _END = phrase('"grants":['), phrase('],"unserved":['), phrase("]}")
_ID = phrases(['{"id":', ',{"id":'])
_START, _COUNT, _POWER, _PER_RB, _SNR, _RATE, _MCS, _TBS, _RIV = (
    phrase(f',"{name}":')
    for name in (
        "rb_start",
        "rb_count",
        "power_dbm",
        "power_per_rb_dbm",
        "snr_db",
        "rate_bps",
        "mcs",
        "tbs_bits",
        "riv",
    )
)
_MODULATION = phrases([f',"modulation":"{name}"' for name in lte.MODULATIONS])
_RESENT, _CLOSE = phrases([',"retransmission":false', ',"retransmission":true']), phrase("}")
_REASON = phrases([f',"reason":"{reason}"}}' for reason in fields.REASONS])


@kernel
def write_lists(tti: Record, channel: Record, link: Record) -> int:
    """Fill `tti.response_text` from `"grants"` to the closing brace, and return its length."""
    out, listed = tti.response_text, 0
    end = write(out, 0, _GRANTS)
    for row in range(tti.num_grants):
        end = _write_grant(tti, channel, link, row, end)
    end = write(out, end, _UNSERVED)
    for user in range(tti.num_users):
        if tti.outcome[user] != fields.SERVED:
            end = write_whole(
                out, write_choice(out, end, _ID, min(listed, 1)), int(tti.reported[user, fields.ID])
            )
            end, listed = write_choice(out, end, _REASON, tti.outcome[user]), listed + 1
    return write(out, end, _END)


@inline
def _write_grant(tti: Record, channel: Record, link: Record, row: int, end: int) -> int:
    out, grants = tti.response_text, tti.grants
    user, start, width, scheme = grants.user[row], grants.start[row], grants.width[row], grants.scheme[row]
    end = write_whole(out, write_choice(out, end, _ID, min(row, 1)), int(tti.reported[user, fields.ID]))
    end = write_whole(out, write(out, end, _START), start)
    end = write_whole(out, write(out, end, _COUNT), width)
    end = write_rounded(out, write(out, end, _POWER), decibels(grants.power_per_rb_mw[row] * width))
    end = write_rounded(out, write(out, end, _PER_RB), decibels(grants.power_per_rb_mw[row]))
    end = write_rounded(out, write(out, end, _SNR), decibels(grants.snr[row]))
    end = write_choice(out, end, _MODULATION, link.modulation[scheme])
    end = write_positive(out, write(out, end, _RATE), grants.rate_bps[row])
    if link.is_lte:
        end = write_whole(out, write(out, end, _MCS), scheme)
        end = write_whole(out, write(out, end, _TBS), lte.TBS_BITS[scheme, width])
        end = write_whole(out, write(out, end, _RIV), _riv(channel.num_rbs, start, width))
        end = write_choice(out, end, _RESENT, min(tti.resent.width[user], 1))
    return write(out, end, _CLOSE)
