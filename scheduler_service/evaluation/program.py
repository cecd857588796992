"""One TTI as the paper's binary program: a variable for each user and range that may be granted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scheduler_service.client import encode_report
from scheduler_service.native.records import Array
from scheduler_service.radio.power_table import fill_power_table
from scheduler_service.scheduling.cell import Cell
from scheduler_service.scheduling.intake import load_report
from scheduler_service.scheduling.warmup import warm_up
from scheduler_service.scheduling.workspace import MIN_POWER, workspace
from scheduler_service.table import FORBIDDEN


@dataclass(frozen=True, eq=False)
class Program:
    """The arrays run over candidates. Granting one is worth `bonus + gain`, as in `table`."""

    num_users: int
    num_rbs: int
    max_grants: int
    user: Array
    start: Array
    width: Array
    gain: Array
    bonus: Array

    def utility(self, chosen: Array) -> float:
        """The worth of these candidates together. Under `min_power` it is minus the cost."""
        return float(self.bonus[chosen].sum() + self.gain[chosen].sum())


def program_of(report: Mapping[str, Any]) -> Program:
    """The program that a new cell would solve for a request, with no candidate left out."""
    warm_up()
    work, table = workspace(), workspace().table
    order = load_report(encode_report(report), work)
    Cell("reference").fill_table(order, work)
    if order.objective == MIN_POWER:
        fill_power_table(table, work.channel, order.link, False)
    num_users, num_rbs, row_length = int(table["num_users"]), int(table["num_rbs"]), table["row_length"]
    legal_widths = table["widths"][: table["num_widths"]]
    ranges = np.array([(start, width) for width in legal_widths for start in range(num_rbs - width + 1)])
    entries = table["entries"][: len(ranges) * row_length].reshape(len(ranges), row_length)[:, :num_users]
    row, user = np.nonzero(entries > FORBIDDEN)
    gain = work.tti["weight_unit"] * table["weight"][user] * entries[row, user]
    start, width = ranges[row].T
    return Program(
        num_users, num_rbs, int(table["max_grants"]), user, start, width, gain, table["bonus"][user]
    )
