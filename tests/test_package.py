"""The package's layers, and its wheel."""

import ast
import graphlib
import re
import shutil
import subprocess
import sys
import zipfile
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pyomo_sparsegrid"
LAYERS = [
    *("errors", "extras", "quadrature", "expressions", "programs", "backends", "subproblems"),
    *("measures", "components", "structure", "scaling", "expansion", "horizon", "methods"),
    *("refinement", "settling", "certificate", "conversion", "policy", "direct", "analysis"),
]
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imports_of(module):
    found = re.findall(r"from pyomo_sparsegrid\.([\w.]+) import", SOURCES[module])
    return {name for name in found if name in SOURCES}


def test_imports_point_only_up_the_layers():
    for module in SOURCES:
        own = LAYERS.index(module.split(".")[0])
        late = [name for name in imports_of(module) if LAYERS.index(name.split(".")[0]) > own]
        assert not late, module


def test_no_modules_or_folders_import_each_other_inside_a_layer():
    graphlib.TopologicalSorter({module: imports_of(module) for module in SOURCES}).prepare()
    folders = defaultdict(set)
    for module in (each for each in SOURCES if not each.startswith("quadrature.")):
        own = ".".join(module.split(".")[:2])
        folders[own] |= {".".join(name.split(".")[:2]) for name in imports_of(module)} - {own}
    assert len(list(graphlib.TopologicalSorter(folders).static_order())) > len(LAYERS)


def test_quadrature_never_imports_pyomo():
    texts = [text for module, text in SOURCES.items() if module.startswith("quadrature.")]
    assert texts and not re.search(r"(?:from|import) pyomo\b", "".join(texts))


def test_nothing_asks_which_statistic_it_holds():
    kinds = "Expectation|Variance|CVaR|Probability|Mean|TailMean|EventProbability"
    asking = [
        m for m, text in SOURCES.items() if re.search(rf"isinstance\([^\n]*\b({kinds})\b", text)
    ]
    assert not asking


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


def statements_of_functions():
    """Plots have their colours' shades and their margins where they are drawn."""
    for module, text in SOURCES.items():
        functions = (f for f in ast.walk(ast.parse(text)) if isinstance(f, ast.FunctionDef))
        for body in (f.body for f in functions if module != "analysis.plots"):
            yield from ((module, node) for each in body for node in ast.walk(each))


def test_every_fraction_and_tolerance_has_a_name_and_every_assignment_a_line():
    faults = [
        f"{module}:{node.lineno}"
        for module, node in statements_of_functions()
        if (isinstance(node, ast.Assign) and len(node.targets) > 1)
        or (isinstance(getattr(node, "value", None), float) and node.value not in (0, 0.5, 1, 2))
    ]
    assert not faults
