"""Follow paths through several stages. At each, the remaining tree is solved again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.analysis.held_out import standard_values
from pyomo_sparsegrid.analysis.study import Study
from pyomo_sparsegrid.components.statistics import Expectation
from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.expansion.plan import Plan, tree_plan
from pyomo_sparsegrid.expressions.point import LOADED, Point, starting_value
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.methods.extensive_form.program import ExtensiveForm
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.all_scenarios import require_entries
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import equally_likely
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.readout import read_out
from pyomo_sparsegrid.structure.structure import Purpose, Structure
from pyomo_sparsegrid.structure.template import Template

_ENTRIES_AT_ONCE = 10_000  # Variables and rows of the subtrees that are solved as one program.


class Paths:
    """`nodes` and `values` have a row for each path. In those not `feasible`, some step fails.

    A later statistic's value on a path is its integrand's there.
    """

    def __init__(self, study: Study, tables: Sequence[Array], observed: bool) -> None:
        """`tables` has each stage's outcomes: as `observed`, or as a rule would hold them."""
        self._structure = _for_recourse(study)
        stages = self._structure.stages
        self.stages = stages
        self._rules = [each.rule for each in study.scenarios[0].stages()]
        self._starts = {
            v: float(np.median(own.variables[v.origin]))
            for t, own in zip(stages, study.scenarios[0].stages(), strict=True)
            for v in t.free
            if v.origin in own.variables
        }
        count = len(tables[0])
        self.values: dict[Variable, Array] = {}
        self.feasible = np.ones(count, bool)
        self.infeasible: dict[str, float] = {}
        table = np.empty((count, 0))
        for depth, (template, own) in enumerate(zip(stages, tables, strict=True)):
            table = (
                standard_values(template, table, own, self.values)
                if observed
                else np.hstack([table, own])
            )
            before = self.feasible.mean()
            self._step(depth, np.nan_to_num(table))
            self.infeasible[template.block.name] = float(before - self.feasible.mean())
        self.nodes = equally_likely(np.nan_to_num(table))
        for template in reversed(stages[1:]):
            for integral in (each for each in template.integrals if each.target.origin is not None):
                self.values[integral.target] = self.read(template, integral.statistic.integrand)

    def read(self, template: Template, expression: Expression) -> Array:
        return read_out(
            template, [template.scope.read(expression)], self.values, self.nodes, LOADED
        )[:, 0]

    def _step(self, depth: int, table: Array) -> None:
        template = self.stages[depth]
        alive = np.flatnonzero(self.feasible)
        _, first, twins = np.unique(table[alive], axis=0, return_index=True, return_inverse=True)
        self.values |= {variable: np.full(len(table), np.nan) for variable in template.free}
        nodes = 1
        entries = sum(len(t.free) + 1 for t in self.stages[: depth + 1])
        for later, rule in zip(self.stages[depth + 1 :], self._rules[depth + 1 :], strict=True):
            nodes *= len(rule)
            entries += nodes * (len(later.free) + len(later.rows) + 1)
        require_entries(template.block.name, len(first), entries // 10)
        waiting = np.array_split(
            alive[first], 1 + min(len(first) * entries // _ENTRIES_AT_ONCE, max(len(first) - 1, 0))
        )
        while waiting and len(first):
            rows = waiting.pop()
            solution = self._solve(depth, table, rows)
            if solution.solved:
                for variable in template.free:
                    self.values[variable][rows] = solution.variables[variable]
            elif len(rows) > 1:
                waiting += np.array_split(rows, min(4, len(rows)))
            elif solution.condition == TerminationCondition.infeasible:
                self.feasible[rows] = False
            else:
                raise SparseGridError(
                    f"The solver fails on a fresh path in block '{template.block.name}' "
                    f"({solution.message}). Check that it is defined and bounded on the "
                    "whole support."
                )
        for each in (self.feasible, *(self.values[variable] for variable in template.free)):
            each[alive] = each[alive[first]][twins.ravel()]

    def _solve(self, depth: int, table: Array, rows: Array) -> Solution:
        stages = self.stages
        own = equally_likely(table[rows])
        rules = iter(self._rules[depth + 1 :])
        later = [tree_plan(each, rules, own) for each in stages[depth].later]
        single = equally_likely(np.zeros((1, 1)))
        for i in reversed(range(depth + 1)):
            nodes = equally_likely(table[rows, : len(stages[i].scope.parameters)])
            later = [Plan(stages[i], nodes, later, single if i else None)]
        past = {t: {v: self.values[v][rows] for v in t.stated.free} for t in stages[:depth]}
        linear = self._structure.linear
        form = ExtensiveForm(
            self._structure, later, Point(), self._starts, linear=linear, past=past
        )
        return form.by_highs({}, False) if linear else form.by_ipopt({}, False, len(rows))


def _for_recourse(study: Study) -> Structure:
    """Fix the working copy's first stage, and let each path minimise its own loss."""
    structure = study.structure
    model = study.model
    for template in structure.stages:
        if len(structure.templates) > 1 or len(template.later) > 1:
            raise UnsupportedModelError(
                f"Fresh paths need one block in each stage, and '{model.name}' has several. Put a "
                "stage's random parts in one block."
            )
        for statistic in template.statistics:
            for use in structure.uses(statistic):
                if use.user.ctype is pyo.Constraint or statistic.measure.ties_scenarios:
                    raise UnsupportedModelError(
                        f"'{use.user.name}' uses '{statistic.name}' in a way that ties paths "
                        "together, so a fresh one has no best decision of its own. With several "
                        "stages, only Expectation and CVaR in the cost can be validated."
                    )
    if study.problem.solver is not None or structure.externals:
        structure.require_two_stages("Solving fresh scenarios with another solver")
    (template,) = structure.templates
    (objective,) = structure.objectives
    slopes = [study.slope(i) for i in range(len(template.statistics))]
    for variable in structure.first_stage():
        variable.fix(starting_value(variable), skip_validation=True)
    loss = sum(
        slope * each.integrand
        for slope, each in zip(slopes, template.statistics, strict=True)
        if slope
    )
    mean = Expectation(block=template.block, expr=loss)
    template.block.parent_block().add_component(
        unique_component_name(template.block.parent_block(), "loss"), mean
    )
    objective.expr = mean
    objective.sense = pyo.minimize
    return replace(read_structure(model, Purpose(hoist=True)), constraints=[])
