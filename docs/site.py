"""MkDocs hooks that add the README, the examples and the exports' docstrings to the site."""

from pathlib import Path

from mkdocs.structure.files import File

import pyomo_sparsegrid

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    exports = (f"::: pyomo_sparsegrid.{name}" for name in pyomo_sparsegrid.__all__)
    docstrings = "\n\n".join(["# Docstrings", *exports])
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "docstrings.md", content=docstrings))
    for path in (each for each in (ROOT / "examples").iterdir() if each.is_file()):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../examples/", "](examples/")
