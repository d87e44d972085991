"""Integer decisions, beside HiGHS on the extensive form at the same gap, and mpi-sppy.

Set SIPLIB_FOLDER to where the sslp and dcap files are. Give the names of some problems to run only
those, or "peer" for mpi-sppy.
"""

import contextlib
import io
import os
import sys
import tempfile
from pathlib import Path

import pyomo.environ as pyo

from benchmarks.siting import siting
from benchmarks.smps import listed_scenarios, quiet_highs
from benchmarks.timing import in_new_process, row, table, timed
from pyomo_sparsegrid import to_mpisppy

FOLDER = os.environ.get("SIPLIB_FOLDER")
# How many times our time HiGHS may take before it is stopped. With none, it is not run.
PROBLEMS = {
    "sslp_5_25-100": 20,
    "sslp_10_50-100": 20,
    "sslp_10_50-2000": 0,
    "dcap233-200": 2,
    "siting-25-30-256": 10,
    "siting-25-30-4096": 0,
    "siting-50-50-256": 10,
}


def problem(name):
    if not name.startswith("siting"):
        return listed_scenarios(name, Path(FOLDER)), {}
    *shape, size = map(int, name.split("-")[1:])
    return siting(*shape), {"size": size}


def ours(name):
    m, options = problem(name)
    results, seconds = timed(lambda: pyo.SolverFactory("sparsegrid").solve(m, **options))
    pyo.assert_optimal_termination(results)
    return results.problem.upper_bound, seconds


def by_highs(name, limit):
    """Only the solver's own time counts."""
    m, options = problem(name)
    pyo.TransformationFactory("sparsegrid.expand").apply_to(m, **options)
    highs = quiet_highs()
    with tempfile.TemporaryDirectory() as folder:
        highs.readModel(m.write(str(Path(folder) / "whole.lp"))[0])
    highs.setOptionValue("time_limit", float(limit))
    seconds = timed(highs.run)[1]
    return highs.getInfo().mip_gap, seconds


def by_mpisppy(name, iterations):
    """Its L-shaped method takes no integer recourse, so a user would take progressive hedging."""
    from mpisppy.opt.ph import PH

    names, creator = to_mpisppy(problem(name)[0])
    options = {
        "solver_name": "highs",
        "PHIterLimit": iterations,
        "defaultPHrho": 20,
        "convthresh": 1e-4,
        "linearize_binary_proximal_terms": True,
        "linearize_proximal_terms": True,
        "iter0_solver_options": {},
        "iterk_solver_options": {},
        **dict.fromkeys(["verbose", "display_progress", "display_timing"], False),
    }
    with contextlib.redirect_stdout(io.StringIO()):
        (spread, value, _), seconds = timed(lambda: PH(options, names, creator).ph_main())
    return value, spread, seconds


def main(chosen):
    table("Problem", "Optimum", "Time", "Peak", "HiGHS's time", "Its gap", "Ratio")
    for name, patience in PROBLEMS.items():
        if name not in chosen or not (FOLDER or name.startswith("siting")):
            continue
        (value, seconds), _, _, peak = in_new_process("benchmarks.integers", "ours", name)
        cells = ["", "", ""]
        if patience:
            limit = 1.05 * patience * seconds
            gap, theirs = in_new_process("benchmarks.integers", "by_highs", name, limit)[0]
            cells = f"{theirs:.0f} s", f"{gap:.2%}", f"{theirs / seconds:.1f}"
        row(name, f"{value:.7g}", f"{seconds:.1f} s", f"{peak:.0f} MB", *cells)
    if FOLDER and "peer" in chosen:
        value, spread, seconds = by_mpisppy("sslp_5_25-100", 20)
        print(f"mpi-sppy: {value:.6g} in {seconds:.0f} s, with scenarios {spread:.2g} apart")


if __name__ == "__main__":
    main(sys.argv[1:] or [*PROBLEMS, "peer"])
