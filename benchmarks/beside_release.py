"""Default solves, beside the same calls with the package of an earlier commit.

    python -m benchmarks.beside_release 498b552 [words in the titles]

Each time is the best of a few new processes, which take turns. It needs the repository's history.
"""

import io
import logging
import os
import subprocess
import sys
import tarfile
import tempfile
from importlib.util import find_spec

import pyomo.environ as pyo

import pyomo_sparsegrid as sg
from benchmarks import chance, plants, problems, trees
from benchmarks.timing import in_new_process, row, table, timed, verdict

_RUNS = 11  # The quickest solves take 40 ms, so the best of a few runs is still noisy.
_PATIENCE = 15  # Seconds of runs on the earlier commit, after which a model is not repeated.


def steady_column():
    """The product's purity, less three of its deviations, must reach a limit."""
    m = plants.column(30, 0.2).ours()
    purity = m.b.liquid[0]
    m.mean, m.spread = sg.Expectation(block=m.b, expr=purity), sg.Variance(block=m.b, expr=purity)
    m.steady = pyo.Constraint(expr=m.mean - 3 * pyo.sqrt(m.spread) >= 0.99)
    return m


def risky_storage():
    m = plants.with_risk(plants.storage(), 0.95)
    m.obj.expr += m.risk
    return m


# Each model, and the least speed-up that is asked of it.
CASES = {
    "Batch reactor": (lambda: plants.batch_reactor().ours(), 1 / 1.15),
    "Storage": (lambda: plants.storage().ours(), 1 / 1.15),
    "Column": (lambda: plants.column().ours(), 1 / 1.15),
    "Utility": (lambda: problems.utility(problems.mixed_returns()), 1 / 1.15),
    "Hydro-thermal tree": (trees.hydro, 1 / 1.15),
    "Farmer": (problems.farmer, 1 / 1.15),
    "Power flow": (lambda: plants.power_flow("case14").ours(), 1 / 1.15),
    "Joint chance constraint": (chance.joint, 1 / 1.15),
    "Value at risk": (chance.portfolio, 1 / 1.15),
    "Column, bounded variance": (steady_column, 4),
    "Storage, CVaR": (risky_storage, 4),
    "Diode ladder": (lambda: plants.diode_ladder().ours(), 4),
    "Actuator": (lambda: plants.actuator().ours(), 4),
}


def solve(title):
    logging.getLogger("pyomo_sparsegrid").setLevel(logging.ERROR)
    m = CASES[title][0]()
    results, seconds = timed(lambda: pyo.SolverFactory("sparsegrid").solve(m, time_limit=120))
    value = pyo.value(next(m.component_data_objects(pyo.Objective)), exception=False)
    return seconds, str(results.solver.termination_condition), value, sg.__file__


def main(commit, words):
    archive = subprocess.check_output(["git", "archive", commit, "pyomo_sparsegrid"])
    titles = [t for t in CASES if not words or any(word in t for word in words)]
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        table("Default solve", "Time", "Ends", commit, "Ends", "Differ by", "Speed-up", "Target")
        for title in (t for t in titles if t != "Power flow" or find_spec("pypower")):
            call = "benchmarks.beside_release", "solve", title
            new, old = [], []
            while len(new) < _RUNS and sum(each[0] for each in old) < _PATIENCE:
                new.append(in_new_process(*call)[0])
                old.append(in_new_process(*call, first=folder)[0])
            assert os.path.realpath(old[0][3]).startswith(os.path.realpath(folder))
            (ours, ending, value, _), (theirs, other, earlier, _) = min(new), min(old)
            target = CASES[title][1]
            row(
                *(title, f"{ours:.3g} s", ending, f"{theirs:.3g} s", other),
                *(f"{abs(value / earlier - 1):.0e}", f"{theirs / ours:.2f}"),
                f"{target:.2g}, {verdict(theirs / ours >= target)}",
            )


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
