"""The canonical dual solver's main loop."""

import numpy as np

from scheduler_service.limits import OPTIMAL_GAP
from scheduler_service.native.jit import inline, kernel, entry
from scheduler_service.native.machine import clock_ns
from scheduler_service.native.records import Record
from scheduler_service.solver.ascent import improve_prices, set_strides, stride_prices
from scheduler_service.solver.shortlist import select_shortlist, find_favourites
from scheduler_service.solver.core import find_losses, keep_within, price_core, select_core
from scheduler_service.solver.incumbent import fill_gaps, offer_trial, revalue
from scheduler_service.solver.moves import prepare_moves
from scheduler_service.solver.pricing import trace_table_path, price_table
from scheduler_service.solver.assignment import assign_path
from scheduler_service.solver.resize import resize_trial
from scheduler_service.solver.search import sweep_labels
from scheduler_service.solver.start import normalise, keep_prices, set_first_prices
from scheduler_service.solver.state import *

@inline
def tick(solver, slot):
    now = clock_ns()
    solver.stats[slot] += (now - solver.stats[31]) * 1e-3
    solver.stats[31] = now

@inline
def trial_to_path(table, solver):
    solver.path.length = 0
    for user in range(table.num_users):
        if solver.trial.width[user]:
            extend_path(solver.path, user, solver.trial.start[user], solver.trial.width[user])

@entry
def solve_table(table, solver, allocation, last, warm, deadline_ns, max_iterations):
    solver.deadline_ns, solver.max_iterations, is_warm = deadline_ns, max_iterations, warm.num_rbs > 0
    t = solver.tune
    solver.stats[:] = 0
    solver.stats[31] = clock_ns()
    solver.iterations = 0
    normalise(table, solver)
    revalue(table, solver, allocation)
    offer_trial(table, solver)
    if is_warm:
        revalue(table, solver, last)
        fill_gaps(table, solver)
        offer_trial(table, solver)
    solver.recent_paths[:] = 0
    tick(solver, 8)
    set_first_prices(table, solver, warm)
    tick(solver, 0)
    began = clock_ns()
    bound = solver.bound = price_table(table, solver)
    pass_ns = clock_ns() - began
    keep_prices(table, solver, warm)
    trace_table_path(table, solver)
    tick(solver, 1)
    assign_path(table, solver, -np.inf)
    fill_gaps(table, solver)
    offer_trial(table, solver)
    tick(solver, 9)
    solver.stats[10] = (bound - solver.value) / solver.gap_scale
    core = solver.core
    core.is_complete = False
    size, beam, steps = t[6] * table.num_rbs, t[7], t[8]
    set_strides(table, solver, t[26] * min(bound - solver.value, t[34] * solver.gap_scale))
    rounds = 0
    while not out_of_time(solver) and solver.bound - solver.value > 1e-6 * solver.gap_scale:
        solver.stats[11] += 1
        rounds += 1
        if not core.is_complete:
            if clock_ns() + 2 * pass_ns > deadline_ns:
                break
            select_shortlist(table, solver, bound - solver.value, int(t[30] * table.num_rbs * 4 / (3 + table.row_length / 16) * (1 + 0.25 * rounds)))
            tick(solver, 2)
            if rounds > t[38] and rounds % 4 == 0:
                set_strides(table, solver, t[39] * (bound - solver.value))
            stride_prices(table, solver, int(t[35]), int(t[36]) if rounds == 1 else 0, deadline_ns - int(t[37] * pass_ns), rounds <= t[38] or (rounds // 4) % 2 == t[45], bound)
            tick(solver, 3)
            bound = price_table(table, solver)
            if bound < solver.bound:
                solver.bound = bound
                keep_prices(table, solver, warm)
            trace_table_path(table, solver)
            tick(solver, 1)
            if solver.bound - solver.value <= 1e-6 * solver.gap_scale:
                break
            if assign_path(table, solver, solver.value):
                offer_trial(table, solver)
            tick(solver, 9)
            if t[21] > 0 and not out_of_time(solver):
                find_favourites(table, solver)
                if t[46] and solver.is_limited and bound - solver.value > 0.003 * solver.gap_scale:
                    favourites = solver.lane_scratch
                    resize_trial(table, solver, t[47], True)
                    offer_trial(table, solver)
                    trial_to_path(table, solver)
                    if assign_path(table, solver, solver.value):
                        offer_trial(table, solver)
                for user in range(table.num_users):
                    solver.trial.start[user], solver.trial.width[user] = solver.incumbent.start[user], solver.incumbent.width[user]
                before = solver.value
                resize_trial(table, solver, t[21], False)
                fill_gaps(table, solver)
                offer_trial(table, solver)
                if t[48] and solver.value > before:
                    trial_to_path(table, solver)
                    if assign_path(table, solver, solver.value):
                        offer_trial(table, solver)
                tick(solver, 7)
            gap = bound - solver.value
            if gap <= 1e-6 * solver.gap_scale or (gap > t[22] * solver.gap_scale / max(solver.path.length, 1) ** t[49] and rounds <= t[23]) or clock_ns() + t[40] * pass_ns > deadline_ns:
                continue
            select_core(table, solver, gap, int(size))
            core.is_complete = core.reach >= gap
            solver.stats[12] += core.size
            tick(solver, 4)
            size = min(size * t[12], 30000)
        if core.is_complete:
            for user in range(table.num_users):
                solver.step_scale.user[user] = 1.0
                if solver.has_bonus:
                    solver.step_scale.user[user] = (abs(solver.prices.user[user]) + t[15] * solver.gap_scale) ** t[14]
            solver.step_scale.grant = t[16] * solver.step_scale.user[0]
            improve_prices(table, solver, int(steps), np.inf)
            tick(solver, 14)
        core_bound = price_core(table, solver)
        find_losses(table, solver)
        limit = core_bound - solver.value - resolution(table, solver)
        proven = min(limit, 0.0)
        if limit > 0:
            keep_within(table, core, limit)
            solver.stats[13] += core.size
            prepare_moves(table, solver)
            proven = sweep_labels(table, solver, limit, int(beam))
            beam = min(beam * t[13], 4096)
        tick(solver, 5)
        if core.is_complete:
            solver.bound = min(solver.bound, solver.value if proven >= limit else max(solver.value, core_bound - proven))
        else:
            bound = price_table(table, solver)
            trace_table_path(table, solver)
            tick(solver, 1)
        if solver.bound - solver.value <= 0.5 * OPTIMAL_GAP * solver.gap_scale:
            break
    for user in range(table.num_users):
        allocation.start[user], allocation.width[user] = solver.incumbent.start[user], solver.incumbent.width[user]
    return (solver.bound - solver.value) * solver.unit, is_warm
