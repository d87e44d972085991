"""Every example runs, and prints answers that agree with the known ones beside them."""

import json
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks import paper, problems
from tests.models import direct, expand

EXAMPLES = Path(__file__).parents[1] / "examples"
# The answers that each prints, and their relative tolerance.
EXPECTED = {
    "bakery": (3, 1e-6),
    "battery": (1, 1e-3),
    "facility_location": (1, 2e-4),
    "inventory": (2, 1e-2),
    "batch_reactor": (2, 2e-5),
    "cluster": (2, 1e-5),
    "hydro_thermal": (2, 1e-3),
    "service_level": (2, 1e-3),
    "dispatch": (2, 2e-3),
    "farmer": (6, 5e-4),
    "flowsheet": (1, 1e-6),
    "frontier": (5, 1e-6),
    "markowitz": (2, 2e-8),
    "progressive_hedging": (4, 1e-4),
    "reactor": (1, 1e-7),
    "smooth_recourse": (2, 2e-5),
    "tail_risk": (2, 5e-3),
    "utility": (2, 3e-7),
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_prints_the_known_answers(path, tmp_path):
    command = [sys.executable, path]
    if path.stem in ("progressive_hedging", "hydro_thermal"):
        command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", path]
    if path.stem == "frontier":
        if not problems.OR_LIBRARY.is_dir():
            pytest.skip("no OR-Library files")
        command += [(problems.OR_LIBRARY / name).resolve() for name in ("port1.txt", "portef1.txt")]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stdout + run.stderr
    count, tolerance = EXPECTED[path.stem]
    pairs = re.findall(r"(\S+) \(known: (\S+)\)", run.stdout)
    assert len(pairs) == count
    for found, known in pairs:
        assert float(found) == pytest.approx(float(known), rel=tolerance)
    if path.stem == "progressive_hedging":
        assert "rank 0 of 2 holds 1 of 3" in run.stdout


@pytest.mark.parametrize("route", ["direct", "user-scaling", "expanded"])
def test_an_idaes_flowsheet_becomes_stochastic_with_its_scaling_factors(route):
    from idaes.core.util import scaling

    names = {}
    exec((EXAMPLES / "flowsheet.py").read_text("utf-8").split("\nm, inlet")[0], names)
    m, inlet, left = names["flowsheet"]()
    volumes = [m.fs.first.volume[0], m.fs.second.volume[0]]
    m.cost = pyo.Objective(expr=500 * sum(volumes) + left)
    for volume in volumes:
        scaling.set_scaling_factor(volume, 100)
    scaling.set_scaling_factor(inlet.flow_vol[0], 1e3)
    before = [(each.name, each.value, each.fixed) for each in m.component_data_objects(pyo.Var)]
    random = [
        (inlet.flow_vol[0], stats.uniform(8e-4, 4e-4)),
        (inlet.temperature[0], stats.uniform(300, 6)),
    ]
    s = sg.two_stage(m, pyo.ComponentMap(random), first_stage=volumes)
    assert "recourse:   none" in str(sg.describe(s))
    if route == "expanded":
        pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid.ipopt").solve(expand(s)))
        assert (
            scaling.get_scaling_factor(s.expectation.scenarios[3].fs.first.inlet.flow_vol[0]) == 1e3
        )
    else:
        direct(s, options={"nlp_scaling_method": route} if route != "direct" else {})
    assert 1000 * s.scenario.fs.first.volume[0].value == pytest.approx(2.550, abs=1e-3)
    assert pyo.value(s.objective) == pytest.approx(4.73501 + (2.550 + 3.918) / 2, abs=1e-3)
    assert before == [
        (each.name, each.value, each.fixed) for each in m.component_data_objects(pyo.Var)
    ]


def test_the_papers_experiments_agree_in_quick_mode(tmp_path, capsys):
    assert not paper.main(["--quick", "--plot", str(tmp_path / "errors.png")])
    assert "44 of 44 checks pass" in capsys.readouterr().out
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")


def test_the_notebook_runs_and_finds_the_known_design():
    cells = json.loads((EXAMPLES / "stirred_tank.ipynb").read_text("utf-8"))["cells"]
    names = {}
    for cell in (each for each in cells if each["cell_type"] == "code"):
        exec("".join(cell["source"]), names)
    plt.close("all")
    assert names["s"].scenario.tau.value == pytest.approx(problems.REACTOR_TAU, rel=1e-5)
    low, high = names["report"].interval
    assert low < problems.REACTOR < high
