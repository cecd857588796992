"""The canonical dual solver's main loop."""

import numpy as np

from scheduler_service.limits import OPTIMAL_GAP
from scheduler_service.native.jit import inline, kernel, entry
from scheduler_service.native.machine import clock_ns
from scheduler_service.native.records import Record
from scheduler_service.solver.ascent import improve_prices
from scheduler_service.solver.core import find_losses, keep_within, price_core, select_core
from scheduler_service.solver.incumbent import fill_gaps, offer_trial, revalue
from scheduler_service.solver.moves import prepare_moves
from scheduler_service.solver.pricing import trace_table_path, price_table
from scheduler_service.solver.assignment import assign_path
from scheduler_service.solver.resize import resize_trial
from scheduler_service.solver.search import sweep_labels
from scheduler_service.solver.start import normalise, save_warm_start, set_user_prices
from scheduler_service.solver.state import *

@inline
def tick(solver, slot):
    now = clock_ns()
    solver.stats[slot] += (now - solver.stats[31]) * 1e-3
    solver.stats[31] = now

@entry
def solve_table(table: Record, solver: Record, last: Record) -> None:
    t = solver.tune
    solver.stats[:] = 0
    solver.stats[31] = clock_ns()
    solver.iterations = 0
    normalise(table, solver)
    if solver.is_warm:
        revalue(table, solver, last)
        fill_gaps(table, solver)
        offer_trial(table, solver)
    solver.recent_paths[:] = 0
    set_user_prices(table, solver, solver.is_warm)
    tick(solver, 0)
    bound = price_table(table, solver)
    solver.bound = bound
    tick(solver, 1)
    trace_table_path(table, solver)
    assign_path(table, solver, -np.inf)
    fill_gaps(table, solver)
    offer_trial(table, solver)
    save_warm_start(table, solver)
    tick(solver, 0)
    solver.stats[10] = (bound - solver.value) / solver.gap_scale
    core = solver.core
    core.is_complete = False
    size, beam, steps = t[6] * table.num_rbs, t[7], t[8]
    reach = t[9] * solver.gap_scale / table.num_rbs
    while not out_of_time(solver):
        solver.stats[11] += 1
        if core.is_complete:
            price_core(table, solver)
            find_losses(table, solver)
        else:
            gap = bound - solver.value
            select_core(table, solver, min(gap, reach), int(size))
            core.is_complete = core.reach >= gap
            reach = max(core.reach, reach / 16) * t[10]
            solver.stats[12] += core.size
            tick(solver, 2)
        if t[21] > 0:
            for user in range(table.num_users):
                solver.trial.start[user], solver.trial.width[user] = solver.incumbent.start[user], solver.incumbent.width[user]
            resize_trial(table, solver, int(t[21]))
            fill_gaps(table, solver)
            offer_trial(table, solver)
            tick(solver, 7)
        for user in range(table.num_users):
            solver.step_scale.user[user] = 1.0
            if solver.has_bonus:
                solver.step_scale.user[user] = (abs(solver.prices.user[user]) + t[15] * solver.gap_scale) ** t[14]
        solver.step_scale.grant = t[16] * solver.step_scale.user[0]
        improve_prices(table, solver, int(steps), np.inf if core.is_complete else t[11] * core.reach)
        tick(solver, 3)
        core_bound = price_core(table, solver)
        find_losses(table, solver)
        limit = core_bound - solver.value - resolution(table, solver)
        proven = min(limit, 0.0)
        if limit > 0 and (limit < t[22] * solver.gap_scale / table.num_rbs or solver.stats[11] > t[23]):
            keep_within(table, core, limit)
            solver.stats[13] += core.size
            prepare_moves(table, solver)
            tick(solver, 4)
            proven = sweep_labels(table, solver, limit, int(beam))
            tick(solver, 5)
            beam = min(beam * t[13], 4096)
        if core.is_complete:
            solver.bound = min(solver.bound, solver.value if proven >= limit else max(solver.value, core_bound - proven))
        else:
            bound = price_table(table, solver)
            if bound < solver.bound:
                solver.bound = bound
                save_warm_start(table, solver)
            tick(solver, 1)
        if solver.bound - solver.value <= 0.5 * OPTIMAL_GAP * solver.gap_scale and (core.is_complete or solver.stats[11] > 3):
            break
        size = min(size * t[12], 30000)
