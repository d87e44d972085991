"""Every example runs, and prints answers that agree with the known ones beside them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import paper, problems

EXAMPLES = Path(__file__).parents[1] / "examples"
# The answers that each prints, and their relative tolerance.
EXPECTED = {
    "batch_reactor": (2, 2e-5),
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
    if path.stem == "progressive_hedging":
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


def test_the_papers_experiments_agree_in_quick_mode(tmp_path, capsys):
    assert not paper.main(["--quick", "--plot", str(tmp_path / "errors.png")])
    assert "44 of 44 checks pass" in capsys.readouterr().out
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")
