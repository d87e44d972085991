"""SDDP beside cobre-python, if that is installed, and a plain, warm-started SDDP on highspy.

Set BRAZIL_FOLDER to the data of Ding, Ahmed and Shapiro's msppy. Give the names of some parts to
run only those: year, decade, fuel, workers, default, growth.
"""

import logging
import sys
import time
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo

import pyomo_sparsegrid as sg
from benchmarks.brazil import FOLDER, REGIONS, months, stochastic
from benchmarks.smps import quiet_highs
from benchmarks.timing import in_new_process, row, table
from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.policy import training


def ours(count, random_fuel, goal, workers=1, passes=None, seed=0):
    """Return the seconds and the bound, once that reaches `goal` or after so many passes."""
    logging.disable(logging.WARNING)
    m, random = stochastic(count, random_fuel)
    note = training._Training._note_bound
    start = time.perf_counter()
    seen = []

    def watched(self):
        note(self)
        seen.append(
            (time.perf_counter() - start, self._state.bound * self._state.chain.stages[0].cost_unit)
        )
        if seen[-1][1] >= goal or len(seen) == passes:
            raise OutOfTimeError

    with patch.object(training._Training, "_note_bound", watched):
        s = sg.multi_stage(m, random, m.T)
        pyo.SolverFactory("sparsegrid").solve(s, workers=workers, rtol=1e-6, seed=seed)
    return seen[-1]


def plain(count, random_fuel, goal, limit, seed):
    """One path in each pass, and every outcome solved in the backward pass."""
    own, first = months(count, random_fuel)
    start = time.perf_counter()
    reservoirs = np.arange(REGIONS, dtype=np.int32)
    width = len(own[0].cost)
    programs = []
    for month in own:
        highs = quiet_highs()
        highs.setOptionValue("presolve", "off")
        highs.addVars(width + 1, np.append(month.bounds[0], 0), np.append(month.bounds[1], np.inf))
        highs.changeColsCost(width + 1, np.arange(width + 1), np.append(month.cost, 1))
        for entries, side in zip(month.matrix, np.append(first, month.demand), strict=True):
            columns = np.flatnonzero(entries)
            highs.addRow(side, side, len(columns), columns, entries[columns])
        programs.append(highs)

    def solve(t, levels, outcome):
        highs = programs[t]
        sides = levels + outcome[:REGIONS]
        highs.changeRowsBounds(REGIONS, reservoirs, sides, sides)
        if random_fuel:
            fuel = np.flatnonzero(own[t].fuel)
            highs.changeColsCost(len(fuel), fuel, outcome[-1] * own[t].cost[fuel])
        highs.run()
        return highs.getObjectiveValue(), highs.getSolution()

    rng = np.random.default_rng(seed)
    while (bound := solve(0, first, own[0].outcomes[0])[0]) < goal:
        if time.perf_counter() - start > limit:
            break
        path = [first]
        for t in range(count - 1):
            found = solve(t, path[-1], rng.choice(own[t].outcomes))[1]
            path.append(np.array(found.col_value[:REGIONS]))
        for t in range(count - 1, 0, -1):
            results = [solve(t, path[t], outcome) for outcome in own[t].outcomes]
            slopes = np.mean([found.row_dual[:REGIONS] for _, found in results], axis=0)
            slopes[abs(slopes) < 1e-7] = 0
            floor = np.mean([value for value, _ in results]) - slopes @ path[t]
            columns = np.append(reservoirs, width)
            programs[t - 1].addRow(floor, np.inf, len(columns), columns, np.append(-slopes, 1))
    return time.perf_counter() - start, bound


def cold(function, *arguments, module="horizons"):
    (seconds, bound), _, before, peak = in_new_process(f"benchmarks.{module}", function, *arguments)
    return seconds, bound, before, peak


def race(name, count, random_fuel, goal, patience, seeds=3):
    """Each side shows the seed with its median time."""

    def median(*arguments, **where):
        return sorted(cold(*arguments, seed, **where) for seed in range(seeds))[seeds // 2]

    seconds, _, _, peak = median("ours", count, random_fuel, goal, 1, None)
    limit = patience * seconds
    peers = {"plain SDDP": median("plain", count, random_fuel, goal, limit)}
    if find_spec("cobre") and not random_fuel:  # It has no random costs.
        peers["cobre"] = median("by_cobre", count, goal, limit, module="cobre_peer")
    for peer, (theirs, bound, *_) in peers.items():
        shown = f"{theirs:.0f} s" + f", stopped at {bound:.4g}" * (bound < goal)
        own = f"{seconds:.1f} s", f"{peak:.0f} MB"
        row(name, f"{goal:.4g}", *own, peer, shown, f"{theirs / seconds:.1f}")


def with_two_cores(goal, seeds=2, repeats=8):
    """Return the seconds with one worker and with two, as means over the seeds.

    A core of a shared machine can run at half speed for seconds on end, and two lanes keep the
    pace of the slower one. So each seed counts with its best time, on both sides.
    """
    times = [
        [
            [ours(12, False, goal, workers, None, seed)[0] for workers in (1, 2)]
            for seed in range(seeds)
        ]
        for _ in range(repeats)
    ]
    return np.min(times, axis=0).mean(axis=0), np.median(times, axis=0).mean(axis=0)


def by_default(workers):
    m, random = stochastic(12, False)
    start = time.perf_counter()
    s = sg.multi_stage(m, random, m.T)
    results = pyo.SolverFactory("sparsegrid").solve(s, workers=workers)
    pyo.assert_optimal_termination(results)
    return time.perf_counter() - start, pyo.value(s.objective), results.error_estimate


def main(chosen):
    table("Problem", "Bound", "Time", "Peak", "Peer", "Its time", "Ratio")
    if "year" in chosen:
        race("12 months", 12, False, 19.96e6, 12)
    if "decade" in chosen:
        race("120 months", 120, False, 177e6, 8, seeds=1)
    if "fuel" in chosen:
        race("12 months, random fuel costs", 12, True, 18.5e6, 6)
    if "workers" in chosen:
        for goal in (19.96e6, 20.3e6):
            (one, two), medians = with_two_cores(goal)
            print(
                f"To {goal:.4g}: one worker {one:.2f} s, two {two:.2f} s, {one / two:.2f} times as "
                f"fast. By the medians, {medians[0] / medians[1]:.2f}."
            )
    if "default" in chosen:
        (one, value, error), (two, *_) = map(by_default, (1, 2))
        print(
            f"The default solve gives {value:.5g} +- {error:.2g}: one worker {one:.0f} s, two "
            f"{two:.0f} s, {one / two:.2f} times as fast"
        )
    if "growth" in chosen:
        runs = [[cold("ours", n, False, 1e99, 1, 3) for n in (36, 365)] for _ in range(3)]
        short, long = np.median(runs, axis=0)
        memory = (long[3] - long[2]) / (short[3] - short[2])
        print(f"365 months over 36: {long[0] / short[0]:.1f} in time, {memory:.1f} in memory")


if __name__ == "__main__":
    if FOLDER is None:
        sys.exit(print("Skipped: BRAZIL_FOLDER is not set."))
    main(sys.argv[1:] or ["year", "decade", "fuel", "workers", "default", "growth"])
