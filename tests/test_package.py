"""The package's layers, and its wheel."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "quadrature",
    "modeling",
    "structure",
    "expansion",
    "solvers",
    "certificate",
    "direct",
    "analysis",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up_the_layers(layer):
    text = "".join(p.read_text("utf-8") for p in (ROOT / "pyomo_sparsegrid" / layer).rglob("*.py"))
    used = set(re.findall(r"(?:from|import) pyomo_sparsegrid\.(\w+)", text))
    assert used and used <= {"errors", *LAYERS[: LAYERS.index(layer) + 1]}
    assert bool(re.search(r"(?:from|import) pyomo\b", text)) == (layer != "quadrature")


def test_the_wheel_alone_solves_the_markowitz_example(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "pyomo_sparsegrid", source / "pyomo_sparsegrid")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "pyomo_sparsegrid/py.typed" in wheel.namelist()
        wheel.extractall(site)
    example = (ROOT / "examples" / "markowitz.py").read_text("utf-8")
    code = example + "import pyomo_sparsegrid; print(pyomo_sparsegrid.__file__)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True)
    assert "variance: 0.00378528884" in output
    assert Path(output.splitlines()[-1]).resolve().is_relative_to(site.resolve())
