"""Pictures of the sections that have one."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scheduler_service.evaluation.bench.workloads import Row


def write_plots(results: dict[str, list[Row]], folder: Path) -> None:
    """One PNG for each section that was run and can be drawn."""
    for name, draw in {"solvers": _solvers, "phases": _phases, "budgets": _budgets}.items():
        if name in results:
            figure = Figure((7.5, 4), layout="constrained")
            draw(figure.subplots(), results[name])
            figure.savefig(folder / f"{name}.png", dpi=120)


def _solvers(axes: Axes, rows: list[Row]) -> None:
    names = list(dict.fromkeys(row["solver"] for row in rows))
    sizes = list(dict.fromkeys(row["size"] for row in rows))
    for place, size in enumerate(sizes):
        shown = [row for row in rows if row["size"] == size]
        heights = [names.index(row["solver"]) + 0.8 * (place + 0.5) / len(sizes) - 0.4 for row in shown]
        axes.barh(heights, [row["p50_us"] for row in shown], 0.8 / len(sizes), label=size)
    axes.axvline(500, color="#c62828", linestyle="--", label="0.5 ms")
    axes.set(xscale="log", xlabel="Median solve time, µs", yticks=range(len(names)), yticklabels=names)
    axes.invert_yaxis()
    axes.legend(title="Users x RBs")


def _phases(axes: Axes, rows: list[Row]) -> None:
    lefts = [0.0] * len(rows)
    for phase in [name for name in rows[0] if name not in ("size", "total")]:
        axes.barh([row["size"] for row in rows], [row[phase] for row in rows], left=lefts, label=phase)
        lefts = [left + row[phase] for left, row in zip(lefts, rows, strict=True)]
    axes.set(xlabel="Mean time, µs", ylabel="Users x RBs")
    axes.invert_yaxis()
    axes.legend(ncols=2)


def _budgets(axes: Axes, rows: list[Row]) -> None:
    budgets_us = [row["budget_us"] for row in rows]
    axes.plot(budgets_us, [row["proven_gap_pct"] for row in rows], "o-", label="Proven gap")
    axes.plot(
        budgets_us,
        [100 - row["value_pct"] for row in rows],
        "s--",
        label="Value lost, against the best found",
    )
    axes.set_yscale("symlog", linthresh=0.01)
    axes.set(xscale="log", xlabel="budget_us", ylabel="Mean, %", title=rows[0]["size"], ylim=(0, None))
    axes.set_xticks(budgets_us, [str(each) for each in budgets_us])
    axes.grid(alpha=0.3)
    axes.legend()
