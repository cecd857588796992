"""The `emulate` subcommand."""

import json
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Option

from scheduler_service.cli.terminal import fail, print_table, progress_bars, require_folder, say
from scheduler_service.client import Client, ServiceError
from scheduler_service.emulator import run as loop
from scheduler_service.emulator.channel import Profile
from scheduler_service.emulator.figures import caption, figure_rows
from scheduler_service.emulator.local import local_service, wait_until_ready
from scheduler_service.emulator.report import render_report
from scheduler_service.emulator.scenario import Scenario
from scheduler_service.emulator.trace import Axes, Trace, load_trace
from scheduler_service.emulator.trace_table import TraceError
from scheduler_service.emulator.validator import IllegalGrant
from scheduler_service.contract.limits import MAX_BUDGET_US, MAX_RBS, MAX_USERS, Objective, SolverName

_REDRAW_S = 0.25
_DEFAULT = Scenario()


def _option(panel: str, text: str, *names: str, **rules: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, case_sensitive=False, **rules)


def emulate(
    url: Annotated[str | None, _option("Run", "A running service. Without it, one is started.")] = None,
    token: Annotated[str | None, _option("Run", "Its bearer token.", envvar="SCHEDULER_API_TOKEN")] = None,
    ttis: Annotated[
        int | None, _option("Run", "0 runs until interrupted.", min=0, show_default="5000")
    ] = None,
    cells: Annotated[int, _option("Run", "Cells at once.", min=1, max=1000)] = 1,
    seed: Annotated[int, _option("Run", "Sets channels, traffic and errors.", min=0)] = _DEFAULT.seed,
    realtime: Annotated[bool, _option("Run", "Pace one TTI per millisecond.", "--realtime")] = False,
    users: Annotated[
        int | None, _option("Cell", "Per cell.", min=1, max=MAX_USERS, show_default="10")
    ] = None,
    rbs: Annotated[int | None, _option("Cell", "The band.", min=1, max=MAX_RBS, show_default="25")] = None,
    traffic: Annotated[str, _option("Cell", "What users send.")] = _DEFAULT.traffic,
    rate_kbps: Annotated[
        float, _option("Cell", "Each user's offered or target rate.", min=1, max=1e5)
    ] = _DEFAULT.rate_kbps,
    stay_s: Annotated[
        float, _option("Cell", "A user's mean stay; 0 is for good.", min=0, max=1e9)
    ] = _DEFAULT.stay_s,
    profile: Annotated[Profile, _option("Channel", "The fading.")] = _DEFAULT.profile,
    speed_kmh: Annotated[
        float, _option("Channel", "How fast it moves.", min=0, max=500)
    ] = _DEFAULT.speed_kmh,
    radius_km: Annotated[
        float, _option("Channel", "The cell's size.", min=0.05, max=20)
    ] = _DEFAULT.radius_km,
    trace: Annotated[Path | None, _option("Channel", "Replay gains from .npy, .npz or CSV.")] = None,
    trace_axes: Annotated[Axes, _option("Channel", "With auto, the longer axis is time.")] = "auto",
    trace_step_ms: Annotated[int, _option("Channel", "The time between samples.", min=1, max=10**6)] = 1,
    solver: Annotated[SolverName, _option("Scheduler", "Ours, or a baseline.")] = "canonical_dual",
    objective: Annotated[Objective, _option("Scheduler", "What it optimises.")] = "proportional_fair",
    budget_us: Annotated[
        int, _option("Scheduler", "Per TTI.", min=1, max=MAX_BUDGET_US)
    ] = _DEFAULT.budget_us,
    max_grants: Annotated[int | None, _option("Scheduler", "Per TTI.", min=0, max=MAX_USERS)] = None,
    target_bler: Annotated[
        float, _option("Scheduler", "For first tries.", min=0.001, max=0.9)
    ] = _DEFAULT.target_bler,
    compare: Annotated[
        bool, _option("Output", "Run every solver on the same channels.", "--compare")
    ] = False,
    report: Annotated[Path | None, _option("Output", "Write an HTML page.", dir_okay=False)] = None,
    as_json: Annotated[bool, _option("Output", "Print one JSON object.", "--json")] = False,
) -> None:
    """Play an eNodeB against the service, over HTTP, and check every grant."""
    scenario = _scenario(locals(), _load(trace, trace_axes, trace_step_ms) if trace else None)
    if compare and not scenario.ttis:
        fail("--compare needs a run that ends; give --ttis")
    if report:
        require_folder(report.parent)
    others = [name for name in get_args(SolverName) if compare and name != solver]
    try:
        with _connect(url, token) as client:
            runs = _run_all([replace(scenario, solver=name) for name in (solver, *others)], client, as_json)
    except (ServiceError, IllegalGrant) as error:
        fail(error)
    summaries = [run.summary() for run in runs]
    if as_json:
        by_solver = {"solvers": {summary["solver"]: summary for summary in summaries}} if compare else {}
        print(json.dumps(summaries[0] | by_solver, indent=2))
    else:
        print_table(
            caption(summaries[0]), ["", *(each["solver"] for each in summaries)], figure_rows(summaries)
        )
    if realtime and runs[0].wall_s > 0.05 + 1.1e-3 * runs[0].ttis:
        say(f"This machine kept a pace of only {runs[0].ttis / runs[0].wall_s:.0f} TTIs per second.")
    if report:
        try:
            report.write_text(render_report(runs[0], runs), "utf-8", "replace")
        except OSError as error:
            fail(f"cannot write {report}: {error.strerror}")
        say(f"The report is in {report}")


def _load(path: Path, axes: Axes, step_ms: int) -> Trace:
    try:
        trace = load_trace(path, axes, step_ms)
    except TraceError as error:
        fail(error)
    say(f"Read {trace}")
    return trace


def _scenario(flags: dict[str, Any], trace: Trace | None) -> Scenario:
    given = {field.name: flags[field.name] for field in fields(Scenario) if flags[field.name] is not None}
    if trace:
        held = {"users": trace.gains_db.shape[1], "rbs": trace.gains_db.shape[2]}
        for name, count in held.items():
            if given.get(name, 0) > count:
                fail(f"--{name} is {given[name]}, but {trace.name} has only {count}")
        given = held | {"ttis": trace.num_ttis} | given | {"trace": trace}
    return Scenario(**given)


@contextmanager
def _connect(url: str | None, token: str | None) -> Iterator[Client]:
    with ExitStack() as stack:
        try:
            client = Client(url, token) if url else Client(stack.enter_context(local_service(say)).url)
        except ValueError as error:
            fail(error)
        wait_until_ready(stack.enter_context(client), say)
        yield client


def _run_all(scenarios: list[Scenario], client: Client, is_quiet: bool) -> list[loop.Run]:
    """An interrupt ends the run in hand. Of a comparison, it keeps the runs that are whole."""
    interrupted, runs, redraw_s = threading.Event(), list[loop.Run](), 0.0
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: interrupted.set())
    bars = progress_bars()
    bars.disable = is_quiet

    def go_on(ttis: int) -> bool:
        nonlocal redraw_s
        if time.monotonic() > redraw_s:
            redraw_s = time.monotonic() + _REDRAW_S
            bars.update(bars.task_ids[-1], completed=ttis, refresh=True)
        return not interrupted.is_set()

    with bars:
        for scenario in scenarios:
            task = bars.add_task(scenario.solver, total=scenario.ttis or None)
            runs.append(loop.emulate(scenario, client, go_on))
            bars.update(task, completed=runs[-1].ttis, refresh=True)
            if interrupted.is_set():
                return runs[:-1] or runs
    return runs
