"""When the solver must stop, so that the response is finished inside the budget."""

_RESPONSE_NS, _RESPONSE_NS_PER_USER = 55_000, 400
_SENDING_NS = 5000  # what the service still does after a cell has answered

# A share of the budget is kept for the machine's stalls. It settles where 1 in 300 of the solves
# that run to their deadline is late.
_LEAST_SHARE, _FIRST_SHARE, _MOST_SHARE = 0.03, 0.08, 0.16
_RISE = 0.012
_FALL = _RISE / 300


class Deadlines:
    """Learns how much time to keep back on this machine."""

    def __init__(self) -> None:
        self._share = _FIRST_SHARE

    def solver_ns(self, budget_us: float, num_users: int) -> int:
        """How long after the request's arrival the solver may run."""
        return int(budget_us * 1e3 * (1 - self._share)) - _RESPONSE_NS - _RESPONSE_NS_PER_USER * num_users

    def learn(self, budget_us: float, taken_ns: int) -> None:
        """Note the outcome of a solve that ran to its deadline."""
        was_late = taken_ns + _SENDING_NS > budget_us * 1e3
        self._share = min(max(self._share + (_RISE if was_late else -_FALL), _LEAST_SHARE), _MOST_SHARE)
