"""Two ways to move the prices along a subgradient.

Strides use only its signs, and learn each user's scale within a few steps. Polyak's steps are
slower to set out, but settle precisely once the incumbent is close to the bound.
"""

from scheduler_service.native.jit import inline
from scheduler_service.native.machine import at, larger
from scheduler_service.native.records import Record

_STRIDE_GROWTH, _STRIDE_SHRINKAGE = 1.4, 0.5  # while the sign holds, and when it turns
_PUSH_PER_EXCESS, _MOST_EXCESS = 0.15, 5.0
_DEFLECTION = 0.47  # the share of the last direction that a Polyak step keeps
_MOST_POLYAK_EXCESS = 9.0


@inline
def count_excess(table: Record, solver: Record) -> None:
    """The subgradient: how many ranges too many each user, and the cell, holds on the path."""
    excess, path = solver.excess, solver.path
    for user in range(table.num_users):
        excess.user[user] = -1.0
    for step in range(path.length):
        excess.user[at(path.user[step])] += 1
    excess.grant = path.length - solver.grant_limit if solver.is_limited else 0.0


@inline
def take_stride(table: Record, solver: Record) -> None:
    """Move each price by its own stride, as Rprop does."""
    prices, stride, heading, excess = solver.prices, solver.stride, solver.heading, solver.excess
    prices.grant, stride.grant, heading.grant = _stride(
        prices.grant, 0.0, stride.grant, heading.grant, excess.grant
    )
    for user in range(table.num_users):
        prices.user[user], stride.user[user], heading.user[user] = _stride(
            prices.user[user], -solver.bonus[user], stride.user[user], heading.user[user], excess.user[user]
        )


@inline
def _stride(
    price: float, floor: float, stride: float, heading: float, excess: float
) -> tuple[float, float, float]:
    """The new (price, stride, heading)."""
    sign = 1.0 if excess > 0 else -1.0 if excess < 0 and price > floor else 0.0
    stride *= _STRIDE_GROWTH if sign * heading > 0 else _STRIDE_SHRINKAGE if sign * heading < 0 else 1.0
    push = sign * (1 + _PUSH_PER_EXCESS * (min(abs(excess), _MOST_EXCESS) - 1))
    return larger(price + push * stride, floor), stride, sign if sign else heading


@inline
def take_polyak_step(table: Record, solver: Record, drop: float) -> None:
    """Step so far that the bound would fall by `drop` if it were linear, scaled by `step_scale`."""
    prices, direction, scale = solver.prices, solver.direction, solver.step_scale
    direction.grant = _deflected(solver.excess.grant, direction.grant, prices.grant > 0)
    norm = direction.grant**2 * scale.grant
    for user in range(table.num_users):
        excess = min(solver.excess.user[user], _MOST_POLYAK_EXCESS)
        direction.user[user] = _deflected(
            excess, direction.user[user], prices.user[user] > -solver.bonus[user]
        )
        norm += direction.user[user] ** 2 * scale.user[user]
    length = drop / norm if norm > 0 else 0.0
    prices.grant = larger(prices.grant + length * direction.grant * scale.grant, 0.0)
    for user in range(table.num_users):
        price = prices.user[user] + length * direction.user[user] * scale.user[user]
        prices.user[user] = larger(price, -solver.bonus[user])


@inline
def _deflected(excess: float, last_direction: float, may_fall: bool) -> float:
    direction = excess + _DEFLECTION * last_direction
    return direction if may_fall else larger(direction, 0.0)
