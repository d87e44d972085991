site_name: pyomo_sparsegrid
strict: true
theme: readthedocs
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false # The statistics pass their keywords on to a base class.
            force_inspection: true # The exports are imported inside a block, which only running shows.
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members: false
nav:
  - index.md
  - tutorial.md
  - theory.md
  - modelling.md
  - stages.md
  - horizons.md
  - distributions.md
  - methods.md
  - solvers.md
  - certificate.md
  - results.md
  - limits.md
  - reference.md
  - docstrings.md
  - glossary.md
  - performance.md
  - architecture.md
  - extending.md
