"""Show how a model is understood, without solving it."""

import html
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numvalue import NumericValue

from pyomo_sparsegrid.analysis.docstrings import with_newsvendor
from pyomo_sparsegrid.components.location_scale import standardised
from pyomo_sparsegrid.components.statistic import is_expanded, statistic_components
from pyomo_sparsegrid.conversion.multi_stage import policy_value
from pyomo_sparsegrid.conversion.reformulation import has_kinks, without_kinks
from pyomo_sparsegrid.direct.horizons import METHOD
from pyomo_sparsegrid.direct.large_trees import as_horizon, is_too_large
from pyomo_sparsegrid.errors import ScenarioLimitError, SparseGridError, listed
from pyomo_sparsegrid.expansion.expander import unexpanded_copy
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.statements import Variable, variables_in
from pyomo_sparsegrid.horizon.stages import Horizon
from pyomo_sparsegrid.methods.choice import choose_method
from pyomo_sparsegrid.methods.options import solve_options
from pyomo_sparsegrid.methods.problem import new_problem
from pyomo_sparsegrid.policy.simulation import column_name
from pyomo_sparsegrid.policy.trained import first_steps, untrained
from pyomo_sparsegrid.quadrature.distributions.catalogue import Empirical, labelled_items
from pyomo_sparsegrid.quadrature.distributions.from_scipy import frozen_arguments
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.refinement.block_refiner import grid_of_level
from pyomo_sparsegrid.refinement.by_grids import against_grids
from pyomo_sparsegrid.refinement.by_samples import first_size
from pyomo_sparsegrid.refinement.by_stages import Ladder
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.decisions import free_decisions
from pyomo_sparsegrid.structure.parameters import named_by, undo_on_error
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template

_MOST_LINES = 8  # Names in a list, so that a description fits on a screen.


@dataclass(frozen=True)
class Description:
    """`sections` pairs each heading with its rows: a label and some lines of text."""

    sections: tuple[tuple[str, tuple[tuple[str, tuple[str, ...]], ...]], ...]

    def __str__(self) -> str:
        lines = []
        for heading, rows in self.sections:
            lines.append(heading)
            for label, own in rows:
                lines += [f"  {'' if i else label + ':':<12}{text}" for i, text in enumerate(own)]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        cells = []
        left = 'style="text-align: left; vertical-align: top"'
        for heading, rows in self.sections:
            cells.append(f'<tr><th colspan="2" {left}>{html.escape(heading)}</th></tr>')
            for label, own in rows:
                text = "<br>".join(map(html.escape, own))
                cells.append(f"<tr><td {left}>{label}</td><td {left}>{text}</td></tr>")
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'


@with_newsvendor
def describe(model: BlockData) -> Description:
    """Show each block's random parameters, states and recourse, and how a solve would start.

    A recourse decision is a variable that the equations leave free, so each scenario chooses it
    knowing its outcome. An input that you forgot to fix shows up as one. Nothing is solved.

    Parameters
    ----------
    model : ConcreteModel
        A model with statistics, or one from `multi_stage`.

    Returns
    -------
    Description
        It prints as text, and shows as a table in a notebook.

    Examples
    --------
    {newsvendor}
    >>> print(str(sg.describe(m)).split("Method")[0].strip())
    First stage
      variables:  1: stock
    Block 'day' (stage 2)
      random:     day.demand ~ Empirical, with 3 outcomes
      states:     none
      recourse:   1: day.rush
      scenarios:  3: all outcomes
    """
    if (declared := policy_value(model)) is not None:
        return _over_a_horizon(declared.horizon())
    with undo_on_error(statistic_components(model)):
        expanded = any(map(is_expanded, statistic_components(model)))
        options = solve_options()
        source = unexpanded_copy(model) if expanded else model
        structure = read_structure(source, options.purpose)
        if has_kinks(structure) and (copy := without_kinks(structure, options, smooth=False)):
            structure = read_structure(copy.model, options.purpose)
        if not structure.templates:
            raise SparseGridError(
                f"'{model.name}' has no statistic. Add an Expectation, or use two_stage."
            )
        if is_too_large(structure, options):
            with suppress(ScenarioLimitError):
                return _over_a_horizon(as_horizon(structure).horizon)
        problem = new_problem(structure, options)
        sections = [("First stage", _first_stage(structure))]
        starts = {each: _start(each) for planner in problem.planners for each in planner.stages()}
        fixed = all(how == _ALL for _, how in starts.values())
        method = choose_method(
            problem, [starts[each][0] for each in problem.planners] if fixed else None
        )
        if sampled := [each for each, (_, how) in starts.items() if how.startswith("Sobol")]:
            size = first_size(problem, method, sampled)
            starts |= {each: (size, starts[each][1]) for each in sampled}
        for planner in problem.planners:
            counts = planner.node_counts({each: size for each, (size, _) in starts.items()})
            sections += [_section(each, *starts[each], counts[each]) for each in planner.stages()]
    return Description((*sections, ("Method", (("solver", (str(method),)),))))


_ALL = "all outcomes"


def _over_a_horizon(horizon: Horizon) -> Description:
    """Periods are mostly alike, so each row lists what any of them has."""
    periods = horizon.calendar.periods
    first, *stages = horizon.stages
    chain = untrained(horizon, solve_options()).chain

    def series(variables: Iterable[Variable]) -> tuple[str]:
        names = (
            v.name.split(" up to ")[0] if v.origin is None else column_name(horizon, v.origin)
            for v in variables
        )
        return (listed(list(dict.fromkeys(names)), _MOST_LINES) or "none",)

    members = (column_name(horizon, each) for each in horizon.parameters)
    widest = max(len(each.incoming) for each in stages)
    rules = Counter(
        f"{sum(map(len, own)):,} nodes"
        + f" in {len(own)} Markov states" * (len(own) > 1)
        + (", which are all the outcomes" if step is None else " at first, then more")
        for own, step, stage in zip(chain.rules, first_steps(horizon), horizon.stages, strict=True)
        if stage.randomness and stage.randomness.members
    )
    rows = (
        ("periods", (f"{len(periods):,}, from {periods[0]!r} to {periods[-1]!r}",)),
        ("random", (listed(list(dict.fromkeys(members)), _MOST_LINES),)),
        ("before", series(v for each in stages if not each.randomness for v in each.variables)),
        ("after", series(v for each in stages if each.randomness for v in each.variables)),
        ("states", (f"up to {widest:,}: {series(v for s in stages for v in s.incoming)[0]}",)),
        ("rules", tuple(f"{n:,} periods with {k}" for k, n in rules.most_common(_MOST_LINES))),
    )
    return Description(
        (
            ("First stage", (("variables", series(first.variables)),)),
            ("Horizon", rows),
            ("Method", (("solver", (METHOD,)),)),
        )
    )


def _first_stage(structure: Structure) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """In a model that decides nothing, the fixed variables are what it might decide."""
    rows = [("variables", (_grouped(structure.first_stage()),))]
    layouts = [template.scope.layout for template in structure.templates]
    if fixed := [each for layout in layouts for each in layout.first_stage if each.fixed]:
        rows.append(("fixed", (f"{_grouped(fixed)}, which will not be chosen",)))
    others = [v.origin for template in structure.templates for v in template.variables if v.fixed]
    if others and not structure.first_stage():
        rows.append(("candidates", (f"{_grouped(others)}, which are fixed",)))
    return tuple(rows)


def _start(planner: Planner) -> tuple[int, str]:
    """Return the size of the first round, and how it is chosen."""
    if planner.original.joint is None:
        return 0, "those of the quadrature that you give"
    if planner.enumerated is not None:
        return len(planner.enumerated), _ALL
    if planner.in_tree:
        rule = Ladder(planner).rule(1)
        return len(
            rule
        ), f"at first, by the {rule.method} rule, since a tree needs positive weights"
    why = against_grids(planner)
    try:
        size = 0 if why else len(grid_of_level(planner, 2, separately=True))
    except SparseGridError as error:
        why = str(error).split(". ")[0]
    if why:
        return planner.default_size, f"Sobol points at first, because {why}"
    unless = ", or samples if an inequality binds in some scenarios only" * bool(
        len(planner.original.symbolic.sides[0])
    )
    return size, f"on a grid at first, because it looks smooth; then finer grids{unless}"


def _section(planner: Planner, size: int, how: str, nodes: int) -> Any:
    template = planner.original.stated
    count, moved = free_decisions(template.symbolic, planner.typical) if template.free else (0, [])
    chosen = set(moved)
    recourse = _grouped([each.origin for each in moved])
    if 0 < count < len(moved):
        recourse = f"{count:,} free, among {recourse}"
    rows = [
        ("random", _random(planner.original)),
        ("states", (_grouped([each.origin for each in template.free if each not in chosen]),)),
        ("recourse", (recourse, *_suspects(template, moved, count))),
        ("scenarios", (f"{size:,}: {how}",)),
    ]
    rows += [("tree", (f"{nodes:,} {'nodes' if planner.later else 'leaves'}",))] * planner.in_tree
    return f"Block '{template.block.name}' (stage {planner.depth + 2})", tuple(rows)


def _suspects(template: Template, moved: Sequence[Variable], count: int) -> list[str]:
    """Among many variables that move together, an input is one that few equations hold."""
    if not 0 < count < len(moved) or len({id(v.origin.parent_component()) for v in moved}) <= 6:
        return []
    uses = Counter(v for row in template.rows if row.equality for v in variables_in([row.body]))
    sizes = Counter(id(each.origin.parent_component()) for each in moved)
    ranked = sorted(moved, key=lambda v: (sizes[id(v.origin.parent_component())], uses[v]))
    return [f"in the fewest equations: {listed([each.name for each in ranked[: count + 5]], 10)}"]


def _grouped(variables: Sequence[ComponentBase]) -> str:
    groups: dict[int, list[ComponentBase]] = {}
    for each in variables:
        groups.setdefault(id(each.parent_component()), []).append(each)
    # Single ones first: an input that was left free is most often one of those.
    names = [
        own[0].name if len(own) == 1 else f"{own[0].parent_component().name} ({len(own):,})"
        for own in sorted(groups.values(), key=lambda own: len(own) > 1)
    ]
    return f"{len(variables):,}: {listed(names)}" if variables else "none"


def _random(template: Template) -> tuple[str, ...]:
    lines = []
    for component in template.components:
        declared = component.distribution
        pairs = labelled_items(declared) if isinstance(declared, Mapping) else None
        whole = [
            (
                tuple(
                    {
                        id(p.parent_component()): p.parent_component() for p in template.parameters
                    }.values()
                ),
                declared,
            )
        ]
        for key, value in pairs or whole * (declared is not None):
            names = [
                f"{each.name} ({len(each.index_set()):,})"
                if each.is_indexed() and each.index_set().isfinite()
                else each.name
                for each in named_by(template.block, key)
            ]
            lines.append(f"{listed(names)} ~ {_named(value)}")
    lines = list(dict.fromkeys(lines)) or [listed([each.name for each in template.parameters])]
    return (
        *lines[:_MOST_LINES],
        *[f"and {len(lines) - _MOST_LINES:,} more"] * (len(lines) > _MOST_LINES),
    )


def _named(value: Any) -> str:
    if (pairs := labelled_items(value)) is not None:
        return listed([f"{key}: {_named(each)}" for key, each in pairs], 3)
    if isinstance(value, list | tuple):
        return listed([_named(each) for each in value[:3]] + [""] * (len(value) - 3), 3)
    if frozen_arguments(value) is not None:
        parts = [
            *map(_short, value.args),
            *(f"{name}={_short(each)}" for name, each in value.kwds.items()),
        ]
        return f"{type(value.dist).__name__.removesuffix('_gen')}({', '.join(parts)})"
    if value is None or isinstance(value, Real | NumericValue):
        return "no distribution" if value is None else f"the constant {_short(value)}"
    joint = Joint([value._factor]) if isinstance(value, Empirical) else standardised(value)[0]
    spec = GridSpec(joint, 1)
    name = (
        _short(value)
        if hasattr(value, "icdf")
        else type(value).__name__.removesuffix("_frozen").removesuffix("_gen")
    )
    return name + f", with {spec.outcomes:,} outcomes" * (not spec.dimensions)


def _short(value: object) -> str:
    return (
        f"{value:g}"
        if isinstance(value, Real)
        else textwrap.shorten(str(value), 48, placeholder=" ...")
    )
