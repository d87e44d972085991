"""The manual's code runs and prints what it says, and its links and signatures are right."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pyomo.environ as pyo
import pytest

import pyomo_sparsegrid

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
WITH_CODE = sorted(path for path, text in PAGES.items() if "```python" in text)
REFERENCE = PAGES[ROOT / "docs" / "reference.md"]


@pytest.mark.parametrize("path", WITH_CODE, ids=lambda path: path.name)
def test_code_prints_what_its_comments_say(path, capsys, caplog):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGES[path], re.DOTALL):
        exec(code, names)
        assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", code, re.MULTILINE)
    plt.close("all")
    assert not [record.message for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("path", sorted(PAGES), ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    prose = re.sub(r"```.*?```", "", PAGES[path], flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = (path.parent / name).resolve() if name else path
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("name", pyomo_sparsegrid.__all__)
def test_the_reference_has_every_export_with_its_signature(name):
    item = getattr(pyomo_sparsegrid, name)
    assert f"`{name}" in REFERENCE
    if inspect.isfunction(item):
        parameters = inspect.signature(item).parameters.values()
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        assert f"`{name}{bare}`".replace("'", '"') in REFERENCE


def test_the_reference_has_every_option():
    for name in pyo.SolverFactory("sparsegrid").CONFIG:
        assert f"| `{name}` |" in REFERENCE


@pytest.mark.parametrize("name", pyomo_sparsegrid.__all__)
def test_every_export_has_an_example_that_runs_by_itself(name):
    text = inspect.getdoc(getattr(pyomo_sparsegrid, name))
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert "Examples\n--------" in text and outcome.attempted and not outcome.failed
