"""Find the first stage by Newton steps in a trust region, with scenarios solved one by one.

The master holds the first stage exactly, and a quadratic model of each block's integrals. Values
and gradients come from all scenarios, and the curvature from a few (after Kouri, Heinkenschloss,
Ridzal and van Bloemen Waanders, 2013). A scenario that spoils that model joins the master.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.branch_and_bound import relaxed_within
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.methods.extensive_form.program import ExtensiveForm
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.methods.trust_region.block_model import BlockModel, Sums
from pyomo_sparsegrid.methods.trust_region.joined import Edge, Joined
from pyomo_sparsegrid.methods.trust_region.region import (
    NARROWEST,
    STILL,
    WIDEST,
    NoStepError,
    Region,
    Step,
)
from pyomo_sparsegrid.methods.trust_region.tails import band_size
from pyomo_sparsegrid.programs.program import Program, Quadratic
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import store_of
from pyomo_sparsegrid.structure.template import Template

_ITERATIONS = 60  # Newton's steps need about ten. Past this, the extensive form takes over.
_PASSES = 12  # Over the scenarios, to bring integrals that they read near their sums.
_MOST_JOINED = 64  # With more scenarios, the master would be an extensive form.
_REJECTIONS = 2  # Of steps, before a scenario is blamed. A smooth model seldom has so many.
_FIRST_RADIUS = 0.3  # Of each variable's size.
_NARROW = 0.01  # A scenario that fails after a longer step may only have had a poor start.
_NOISE = 1e-13  # A smaller relative decrease could not be told from rounding.
_ENGINE_NOISE = 1e-11  # What the scenarios' solves leave in a sum. It is no error of the model.
# Ipopt relaxes a degenerate scenario's bounds, which leaves so much in its cost. A smaller gain
# ends the search if the step does not bring it.
_IPOPT_NOISE = 3e-8
# While scenarios are made feasible, moving a variable by its own size costs so many objectives.
_PROXIMITY = 10.0
_TELLING_STEP = 1e-7  # Over a shorter one, a change of gradient is mostly noise.
_LEAST_LENGTH = 1e-12  # For a variable that its bounds fix, and a step of zero.
_TRUSTED = 0.9  # A step is taken if the model's error is under this share of the predicted gain,
_ACCURATE = 0.3  # and the region grows if it is under this one.
_SHORT = 0.01  # After a shorter step, the change of gradient corrects even a fresh curvature.
_INCONSISTENT = 0.02  # Of an integral's size. The master's own step mends a smaller miss.
_PRICE_REACH = 0.1  # Of the largest price, so that a price of zero can move.


class NoRecourseError(NoStepError):
    """No first stage seems to suit the joined scenarios. `rows` has them, by template."""

    def __init__(self, plans: Sequence[Plan], rows: Mapping[Template, Array]) -> None:
        super().__init__("no first stage suits some of its scenarios")
        self.plans = plans
        self.rows = rows


class NewtonSteps:
    """The iterations on one set of scenarios.

    The program's spare columns are changes of price. After them come each `CVaR`'s own.
    """

    def __init__(
        self,
        problem: Problem,
        models: Mapping[Template, BlockModel],
        plans: Sequence[Plan],
        coarse: Sequence[Plan],
        start: Solution | None,
        branch: tuple[Array, Array] | None = None,
    ) -> None:
        """`branch` bounds the integers, which are otherwise continuous here."""
        self._branch = branch
        self._point = (start or problem).point
        self._problem = problem
        self._models = models
        self._plans = plans
        self._joined = {
            p.template: Joined(p.quadrature, few.quadrature, models[p.template].carries)
            for p, few in zip(plans, coarse, strict=True)
            if p.template in models
        }
        starts = dict[Variable, Array]()
        for template, model in models.items():
            if model.edge is not None and branch is None:
                rows, values = model.edge.among(self._joined[template].nodes)
                self._joined[template] = self._joined[template].with_rows(rows)
                starts |= model.stage.by_variable(values)
        self._build(starts)
        slopes = self._form.program.linear[:1].toarray()[0]
        self._prices = {t: slopes[link.targets] for t, link in self._form.links.items()}
        self._guessed = start is None or start.prices is None
        for plan, prices in zip(plans, (start and start.prices) or (), strict=False):
            if plan.template in models:
                direct = self._form.links[plan.template].direct
                self._prices[plan.template] = np.where(direct, self._prices[plan.template], prices)
        if self._guessed and any(len(self._traded(t)) for t in models):
            raise BreakdownError("the prices of its statistics are not known")

    def _build(self, starts: Mapping[Variable, Array | float]) -> None:
        bands = {
            (t, i): band_size(len(self._joined[t].nodes), len(t.symbolic.decided))
            for t, model in self._models.items()
            for i in model.tails
        }
        rows = sum(bands.values())
        spare = sum(len(template.integrals) for template in self._models) + rows + len(bands)
        joined = {template: each.in_master for template, each in self._joined.items()}
        self._form = ExtensiveForm(
            self._problem.structure, self._plans, self._point, starts, joined, (spare, rows)
        )
        whole = self._form.program
        # The helpers' definitions have no terms yet, so the program has started them at zero.
        for variable, column in self._form.compiler.variables:
            whole.start[column] = self._point.of(variable)
        self.integers = np.flatnonzero(whole.integer)
        self.branch = self._branch or (whole.lower[self.integers], whole.upper[self.integers])
        self._form.program = relaxed_within(whole, self.integers, *self.branch)
        self._bands: dict[tuple[Template, int], tuple[Array, Array]] = {}
        row, column = self._form.program.linear.shape
        for (template, i), size in bands.items():
            self._form.links[template].direct[i] = False
            row = row - size
            column = column - size - 1
            self._bands[template, i] = column + np.arange(size + 1), row + np.arange(size)
        program = self._form.program
        self._z = np.clip(program.start, program.lower, program.upper)
        targets = np.concatenate([link.targets for link in self._form.links.values()])
        large = any(self._models[t].stage.is_dear for t, j in self._joined.items() if len(j.rows))
        held = np.setdiff1d(self._read, targets)
        self._region = Region(self._problem, self._read, held, bool(bands), large)
        self._spare = len(self._z) - spare

    @property
    def rounded_integers(self) -> Array:
        return np.asarray(self._z[self.integers].round())

    @property
    def _enough(self) -> float:
        """The relative gain that is not worth a step. A sample's own error is far larger."""
        problem = self._problem
        return _NOISE if len(self.integers) else max(_NOISE, problem.sampled_gap / 100)

    def _traded(self, template: Template) -> Array:
        """Return the integrals whose prices the master may change."""
        model = self._models[template]
        trades = model.stage.decisions and not model.has_one_loss
        return np.flatnonzero(~self._form.links[template].direct & trades)

    def _seeds(self, template: Template) -> Array:
        """The direct integrals need one gradient between them, and the others one each."""
        direct = self._form.links[template].direct
        return np.vstack([self._prices[template] * direct, np.eye(len(direct))[~direct]])

    def _sums(self, z: Array, prices: Mapping[Template, Array]) -> dict[Template, Sums]:
        return {t: self._block_sums(t, z, prices[t]) for t in self._form.links}

    def _block_sums(self, template: Template, z: Array, prices: Array) -> Sums:
        """The sums leave out what the master carries. Values and rows are for all scenarios."""
        joined = self._joined[template]
        decided = z[self._form.links[template].decided]
        model = self._models[template]
        sums = model.sums(self._point, joined.apart, decided, prices, self._seeds(template))
        if not joined.is_carried.any():
            return sums
        values = np.empty((len(joined.nodes), sums.values.shape[1]))
        values[joined.rows] = self._joined_values(template, z)
        values[joined.others] = sums.values
        return replace(sums, values=values, failing=joined.others[sums.failing].tolist())

    def _joined_values(self, template: Template, z: Array) -> Array:
        free = self._models[template].stage.symbolic.free
        return np.column_stack([z[self._form.columns[each]] for each in free])

    def _scales(self, columns: Array | slice) -> Array:
        program = self._form.program
        sizes = np.minimum(np.maximum(abs(self._z), 1), program.upper - program.lower)
        return np.asarray(np.maximum(sizes[columns], _LEAST_LENGTH))

    def run(self) -> Solution:
        sums, is_at_start = self._first_sums()
        is_wary = self._problem.near and any(m.stage.is_dear for m in self._models.values())
        radius = _FIRST_RADIUS / (10 if is_wary else 1)  # A long step that fails costs many solves.
        trusted = True
        at_start = None
        was_enough = False
        rejections = 0
        for iteration in range(_ITERATIONS):
            sums = self._with_failing_joined(sums)
            fresh = {t: self._refresh(t, sums[t]) for t in self._models}
            smooth = self._master(sums, {t: m.curvature for t, m in self._models.items()})
            step = self._step(self._with_tails(smooth, sums), radius, grow=trusted)
            size = abs(step.objective) + sum(abs(self._prices[t]) @ sums[t].sizes for t in sums)
            if step.from_feasible and is_at_start and not iteration and not len(self.integers):
                at_start = self._problem.structure.sense * step.objective
            if (last := self._last(step, size, was_enough)) is not None:
                return replace(self._solution(last, sums, step.program), at_start=at_start)
            was_enough = self._is_enough(step, size)
            prices = self._prices_after(step)
            trial = self._sums(step.minimum.z, prices)
            error = self._model_error(step, smooth, sums, trial, prices)
            radius = step.radius
            if trusted := error <= _TRUSTED * max(step.predicted, 0) + _ENGINE_NOISE * size:
                for template in (t for t in sums if not fresh[t] or step.length < _SHORT):
                    own = prices[template], sums[template], trial[template]
                    self._correct(template, step.minimum.z, *own)
                self._prices = prices
                self._move_to(step)
                sums = self._consistent(trial)
                radius = (
                    max(radius, 3 * step.length) if error <= _ACCURATE * step.predicted else radius
                )
            elif any(s.is_beyond and not self._joined[t].has(s.failing) for t, s in trial.items()):
                # The model has not been tested, so the region stays.
                sums = {t: replace(sums[t], failing=trial[t].failing) for t in sums}
            elif self._is_noise(step, size) and error <= _IPOPT_NOISE * size:
                return replace(self._solution(step.untaken, sums, step.program), at_start=at_start)
            else:
                radius = min(radius, max(step.length, _LEAST_LENGTH)) / 4
                rejections += 1
                sums = {
                    t: self._blamed(t, sums[t], trial[t], step, radius, rejections) for t in sums
                }
            if not NARROWEST < radius < WIDEST:
                break
        raise BreakdownError("the small master does not converge")

    def _step(self, program: Program, radius: float, grow: bool) -> Step:
        return self._region.step(program, self._z, self._scales(slice(None)), radius, grow)

    def _move_to(self, step: Step) -> None:
        self._z = step.minimum.z.copy()
        self._z[self._spare :] = 0

    @property
    def _is_rough(self) -> bool:
        return self._carries or any(m.stage.newton.is_degenerate for m in self._models.values())

    def _is_noise(self, step: Step, size: float) -> bool:
        """Whether the step promises less than Ipopt's relaxed bounds can explain."""
        is_small = step.from_feasible and step.is_inside and step.predicted <= _IPOPT_NOISE * size
        return self._is_rough and is_small

    def _is_flat(self, step: Step, size: float) -> bool:
        """Whether the step's slope is only that noise. It would lead anywhere, for no gain."""
        is_slight = abs(step.predicted) <= _IPOPT_NOISE * size * min(step.length, 1)
        return self._is_rough and not self._carries and step.from_feasible and is_slight

    def _is_enough(self, step: Step, size: float) -> bool:
        is_small = step.predicted <= self._enough * size or step.is_still
        return step.from_feasible and step.is_inside and is_small

    def _last(self, step: Step, size: float, was_enough: bool) -> ProgramSolution | None:
        """Return the point to end on, if the step shows that there is no more to gain."""
        is_enough = self._is_enough(step, size)
        # A carried scenario can move along a flat direction while the first stage stands still.
        # The multipliers then suit only the master's own point.
        if self._carries and step.length <= STILL and (is_enough or self._is_noise(step, size)):
            return step.minimum
        if (is_enough and (was_enough or not self._carries)) or self._is_flat(step, size):
            return step.untaken
        if step.is_inside and step.share == 1 and abs(step.predicted) < self._problem.leeway:
            return replace(step.minimum, z=step.z)
        return None

    def _prices_after(self, step: Step) -> dict[Template, Array]:
        return {
            t: np.where(link.direct, self._prices[t], step.minimum.multipliers[link.definitions])
            for t, link in self._form.links.items()
        }

    def _blamed(
        self, template: Template, sums: Sums, trial: Sums, step: Step, radius: float, count: int
    ) -> Sums:
        """Name the scenarios that are to join, after the `count`th step that has failed.

        An optimum often lies at a kink of one scenario's cost, which no quadratic can model.
        """
        if not trial.solved:
            return replace(sums, failing=trial.failing) if radius < _NARROW else sums
        if count < _REJECTIONS:
            return sums
        move = (step.minimum.z - step.z)[self._form.links[template].decided]
        rows = self._joined[template].others[sums.kinked(trial, move)]
        return replace(sums, failing=[*sums.failing, *rows.tolist()])

    def run_in_branch(self) -> Solution:
        """Do what `run` does, but call a branch infeasible where the master finds no step."""
        try:
            return self.run()
        except NoStepError:
            program = self._form.program
            zeros = np.zeros(len(program.rows)), np.zeros(len(self._z))
            ending = ProgramSolution(TerminationCondition.infeasible, "", self._z, *zeros, np.inf)
            return self._form.solution(ending, program)

    def _restored(self, sums: Mapping[Template, Sums]) -> dict[Template, Sums]:
        """Move to the nearest first stage that leaves the worst failing scenario a solution."""
        if not self._join(sums):
            raise BreakdownError("a scenario with a negative weight has no solution")
        size = 1 + sum(abs(self._prices[t]) @ abs(each.totals) for t, each in sums.items())
        curvatures = {}
        for template, link in self._form.links.items():
            pulls = _PROXIMITY * size / self._scales(link.decided) ** 2
            curvatures[template] = np.diag(np.append(pulls, np.zeros(len(link.targets))))
        # The sums have the cost of the scenario that has joined, near enough for this step.
        program = self._master(sums, curvatures)
        try:
            self._move_to(self._region.whole_step(program, self._z, self._scales(slice(None))))
        except NoStepError:
            raise NoRecourseError(
                self._plans, {t: j.rows for t, j in self._joined.items()}
            ) from None
        return self._sums(self._z, self._prices)

    def _first_sums(self) -> tuple[dict[Template, Sums], bool]:
        """Return them, and whether the first stage is still where it started."""
        sums = self._sums(self._z, self._prices)
        is_at_start = not any(each.is_beyond for each in sums.values())
        while any(each.is_beyond for each in sums.values()):
            sums = self._restored(sums)
        sums = self._consistent(sums)
        links = self._form.links
        for template, link in links.items():
            own = ~np.isin(link.targets, self._read)
            self._z[link.targets[own]] = sums[template].totals[own]
        if self._guessed:
            with np.errstate(all="ignore"):
                slopes = np.nan_to_num(self._form.program.jacobian(self._z)[:1].toarray()[0])
            self._prices = {t: slopes[link.targets] for t, link in links.items()}
        return sums, is_at_start

    @property
    def _read(self) -> Array:
        return np.concatenate([link.decided for link in self._form.links.values()])

    def _consistent(self, sums: dict[Template, Sums]) -> dict[Template, Sums]:
        """Bring the integrals that the blocks read, such as a variance's mean, near their sums."""
        for _ in range(_PASSES):
            z = self._z.copy()
            program = self._form.program
            for template, link in self._form.links.items():
                own = sums[template]
                if not own.solved:
                    raise BreakdownError(f"some scenarios of '{template.block.name}' fail")
                far = abs(z[link.targets] - own.totals) > _INCONSISTENT * own.sizes
                far &= np.isin(link.targets, self._read)
                z[link.targets[far]] = own.totals[far]
            z = np.where(z == self._z, z, np.clip(z, program.lower, program.upper))
            if (z == self._z).all():
                break
            self._z = z
            sums = self._sums(z, self._prices)
        return sums

    @property
    def _carries(self) -> bool:
        return any(each.is_carried.any() for each in self._joined.values())

    def _with_failing_joined(self, sums: dict[Template, Sums]) -> dict[Template, Sums]:
        if self._join(sums) and self._carries:
            return self._consistent(self._sums(self._z, self._prices))
        return sums

    def _join(self, sums: Mapping[Template, Sums]) -> bool:
        """Add the failing scenarios to the master. Return whether any is new."""
        joined = {t: each.with_rows(sums[t].failing) for t, each in self._joined.items()}
        if all(each is self._joined[t] for t, each in joined.items()):
            return False
        starts = dict[Variable, Array]()
        for template, each in joined.items():
            starts |= self._models[template].stage.by_variable(sums[template].values[each.rows])
            if len(each.rows) > _MOST_JOINED:
                raise BreakdownError(
                    f"inequalities bind in many scenarios of '{template.block.name}'"
                )
        z = self._z
        before = self._form.compiler.columns
        self._joined = joined
        self._build(starts)
        for key, (_, column) in before.items():
            self._z[self._form.compiler.columns[key][1]] = z[column]
        return True

    def _refresh(self, template: Template, sums: Sums) -> bool:
        decided = self._form.links[template].decided
        prices = self._prices[template]
        return self._models[template].refresh(
            self._point,
            self._joined[template].coarse_apart,
            self._z[decided],
            prices,
            self._scales(decided),
            sums,
        )

    def _moves(self) -> Iterator[tuple[Template, Array, Array]]:
        """Yield what moves each block's integrals: its columns, and its places in a gradient."""
        first = self._spare
        for template, link in self._form.links.items():
            traded = self._traded(template)
            count = len(link.decided)
            yield (
                template,
                np.append(link.decided, first + traded),
                np.append(np.arange(count), count + traded),
            )
            first += len(link.targets)

    def _master(
        self, sums: Mapping[Template, Sums], curvatures: Mapping[Template, Array]
    ) -> Program:
        """Return the master, and bring the point's defined variables into line with it."""
        program = self._form.program
        z = self._z
        constant = program.constant.copy()
        layers = list(program.layers)
        lower = program.lower.copy()
        upper = program.upper.copy()
        held = z[self._read]
        for template, columns, places in self._moves():
            link = self._form.links[template]
            constant[link.definitions] += sums[template].totals
            rows = np.append(0, link.definitions[~link.direct])
            curvature = curvatures[template][np.ix_(places, places)]
            slopes = sums[template].gradients[:, places]
            layers.append(
                Quadratic(program.linear.shape, rows, columns, z[columns], slopes, curvature)
            )
            prices = self._prices[template]
            reach = abs(prices[self._traded(template)]) + _PRICE_REACH * abs(prices).max()
            lower[columns[len(link.decided) :]] = -reach
            upper[columns[len(link.decided) :]] = reach
        self._form.compiler.assembler.settle(replace(program, constant=constant), z)
        z[self._read] = held
        return replace(
            program, constant=constant, layers=layers, lower=lower, upper=upper, start=z.copy()
        )

    def _with_tails(self, program: Program, sums: Mapping[Template, Sums]) -> Program:
        for (template, i), spare in self._bands.items():
            link = self._form.links[template]
            program = (
                sums[template].tails[i].added_to(program, link.definitions[i], link.decided, *spare)
            )
        self._z[:] = program.start
        return program

    def _model_error(
        self,
        step: Step,
        smooth: Program,
        sums: Mapping[Template, Sums],
        trial: Mapping[Template, Sums],
        prices: Mapping[Template, Array],
    ) -> float:
        """Return how much larger the Lagrangian is than expected. `smooth` has no bands."""
        if not all(each.solved for each in trial.values()):
            return math.inf
        error = 0.0
        whole = step.minimum.z - step.z
        for template, columns, places in self._moves():
            move = whole[columns]
            curvature = self._models[template].curvature[np.ix_(places, places)]
            slope = self._priced_gradient(template, prices[template], sums[template])[places]
            error += prices[template] @ (trial[template].totals - sums[template].totals)
            error -= slope @ move + move @ curvature @ move / 2
        for template, i in self._bands:  # The master also expected some to cross the threshold.
            crossing = (step.program.linear - smooth.linear) @ whole
            error -= prices[template][i] * crossing[self._form.links[template].definitions[i]]
        return error

    def _priced_gradient(self, template: Template, prices: Array, sums: Sums) -> Array:
        return np.asarray(np.append(1, prices[~self._form.links[template].direct]) @ sums.gradients)

    def _correct(self, template: Template, z: Array, prices: Array, old: Sums, new: Sums) -> None:
        step = (z - self._z)[self._form.links[template].decided]
        if not len(self._traded(template)) and abs(step).max(initial=0) > _TELLING_STEP:
            before, after = (self._priced_gradient(template, prices, each) for each in (old, new))
            change = (after - before)[: len(step)]
            for i, tail in old.tails.items():  # A change of the tail's members is no curvature.
                change -= prices[i] * (tail.gradient(new.tails[i].shares) - tail.gradient())
            self._models[template].correct(step, change)

    def _solution(
        self, minimum: ProgramSolution, sums: Mapping[Template, Sums], program: Program
    ) -> Solution:
        solution = self._form.solution(
            replace(minimum, message="The small master converges"), program
        )
        variables = dict(solution.variables)
        for template, model in self._models.items():
            joined = self._joined[template]
            values = sums[template].values
            if len(carried := joined.rows[joined.is_carried]):
                values[carried] = self._joined_values(template, minimum.z)[joined.is_carried]
                model.edge = Edge(store_of(joined.nodes).dense(carried), values[carried])
            variables |= model.stage.by_variable(values)
        assert solution.witness is not None
        held = {t: each.rows[each.is_carried] for t, each in self._joined.items()}
        is_rough = any(each.stage.is_dear for each in self._models.values())
        witness = replace(solution.witness, carried=held, is_rough=is_rough)
        return replace(solution, variables=variables, witness=witness)
