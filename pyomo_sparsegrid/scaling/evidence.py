"""What a model's expressions say about the sizes of its variables.

It is dimensional analysis with numbers. The terms of a sum have one unit and, as a rule, sizes
that are not far apart. The size of a product is the product of its factors' sizes. So in
logarithms each term gives one linear equation, as in Curtis and Reid's (1972) scaling of a matrix.
Restating a variable in other units shifts the solution by exactly that change.

Some terms say less than others, and some speak in one direction only: a capacity shows that a flow
is no larger, but it may be far smaller. So each equation has a weight for each direction.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array, ranges
from pyomo_sparsegrid.scaling.parts import Part, is_binary, is_pure_number, is_whole


class Trust(NamedTuple):
    """An equation's weight where the fitted size is above what it suggests, and where below."""

    above: float
    below: float


# The weights are a ranking more than a measure. Each class overrules those far below it.
_BALANCE = Trust(1.0, 1.0)  # The terms of a constraint, or of a sum inside an expression.
# Members of one variable with opposite signs, as in a finite difference, may all but cancel.
_DIFFERENCE = Trust(1.0, 1e-3)
_ALIKE = 8  # Bits. Coefficients that differ by more are of members in different units.
# Beside two terms that can balance, one of higher degree may be a side effect of any size.
_SIDE_EFFECT = Trust(1e-3, 1.0)
_COST = Trust(0.2, 0.2)  # A penalty or a regularisation is far from the other costs on purpose.
_COMPUTED_COST = Trust(1e-4, 30.0)  # A cost that a solved start has is no idle penalty.
_FUNCTION = Trust(0.3, 0.3)  # The value of exp and the like, at the starting point.
_ARGUMENT = Trust(0.1, 0.1)  # Their arguments are pure numbers, and seldom far from one.
_RANDOM_COST = Trust(0.05, 0.05)  # A random term of an integrand, which no variable need match.
_CONSTANT_COST = Trust(1e-5, 1e-5)  # A constant there changes no decision.
_RANDOM_LIMIT = Trust(1.0, 0.1)  # Nobody makes a limit random that is not meant to bind.
_CAPACITY = Trust(1.0, 1e-4)  # It may be written as 1e15, to mean none.
_ALLOWANCE = Trust(0.03, 1e-4)  # A limit on a difference, whose terms may be far larger.
_FLOOR = Trust(1e-4, 1.0)  # It may be written as 1e-12, to keep a logarithm defined.
_DEMAND = Trust(0.03, 1.0)  # What an inequality asks for, which may be far less than is there.


_SAME_SIZE = ("neg", "abs", "floor", "ceil")
_PRODUCTS = (*_SAME_SIZE, "mul", "div", "sqrt", "pow")
_SUMS = ("sum", "max", "min", "if", "le", "lt", "eq", "ne")
_GROWING = ("exp", "pow", "sinh", "cosh", "external")  # Other functions are of order one.
_ANY_ARGUMENT = ("log", "log10", "asinh", "pow", "external")
# A function's value further from one than this, in bits, shows a start in the wrong units.
_WILDEST = 100


def is_computed(start: float) -> bool:
    """A starting value with many digits comes from a solve or a formula."""
    return math.isfinite(start) and float(f"{start:.5g}") != start


def _is_among(ops: Array, names: tuple[str, ...]) -> Array:
    """Do what `np.isin` does, with less overhead on a small model."""
    return np.asarray((ops == np.array(names)[:, None]).any(axis=0))


class Logs(NamedTuple):
    """Logarithms of sizes, linear in the unknowns: a matrix by its entries, and the `constants`."""

    entries: Array
    rows: Array
    columns: Array
    constants: Array

    def at(self, unknowns: Array) -> Array:
        terms = self.entries * unknowns[self.columns]
        return np.bincount(self.rows, terms, len(self.constants)) + self.constants


class Evidence:
    """The equations ``residuals.at(u) = 0`` of one part, with their `trust`.

    The unknowns u are the part's own, and then one for each sum and function on its tape.
    """

    def __init__(self, part: Part, leaves: Array, starts: bool) -> None:
        """`leaves` has two columns: the starting point, and ones in the place of the unknowns.

        Without `starts`, that point says nothing of the costs.
        """
        symbolic = part.symbolic
        tape = part.symbolic.tape
        unknowns = part.unknowns
        self._part = part
        self._tape = tape
        self._ops, self._firsts, self._counts, self._args = tape.operations
        binary = np.array([is_binary(each) for each in unknowns], bool)
        leaves[: len(unknowns), 1] = np.where(binary, 0.5, 1)  # Neither y nor 1 - y is then zero.
        values = tape.values(leaves)
        self._start, self._signed = values.T
        self._moving = self._depends(np.flatnonzero(~binary))
        guessed = [not (starts and is_computed(each)) for each in leaves[: len(unknowns), 0]]
        self._guessed = self._depends(np.flatnonzero(guessed))
        self._switched = self._depends(np.flatnonzero(binary))
        self._continuous = self._depends(np.flatnonzero([not is_whole(each) for each in unknowns]))
        self._random = self._depends(np.arange(tape.width - len(symbolic.given), tape.width))
        known = np.where(self._switched, tape.magnitudes(values)[:, 1], abs(self._signed))
        self._known = np.log2(np.where((known > 0) & (known < np.inf), known, np.nan))
        self._product = self._moving & _is_among(self._ops, _PRODUCTS)
        powers = np.flatnonzero(self._product & (self._ops == "pow"))
        self._product[powers] = ~self._moving[self._args[self._firsts[powers] + 1]]
        inner = self._moving & ~self._product
        inner[: tape.width] = False
        self.width = len(unknowns) + int(inner.sum())
        self._column = np.arange(tape.size)
        self._column[inner] = np.arange(len(unknowns), self.width)
        self._equations: list[tuple[Array, Array, Array, Array]] = []
        self._loose = np.zeros(len(self._args), bool)
        self._add_sums(np.flatnonzero(inner & _is_among(self._ops, _SUMS)))
        self._add_functions(np.flatnonzero(inner & ~_is_among(self._ops, _SUMS)))
        self._add_bounds()
        self.residuals, self.trust = self._assembled()

    def _depends(self, leaves: Array) -> Array:
        chosen = np.zeros(self._tape.width, bool)
        chosen[leaves] = True
        return self._tape.degrees(chosen) > 0 if len(leaves) else np.zeros(self._tape.size, bool)

    def _expanded(self, slots: Array) -> tuple[Array, Array, Array, Array]:
        """Return the entries, rows, columns and constants of the `Logs` of `slots`."""
        rows = np.arange(len(slots))
        powers = np.ones(len(slots))
        constants = np.zeros(len(slots))
        entries = [(powers[:0], rows[:0], rows[:0])]
        while len(slots):
            fixed = ~self._moving[slots]
            opened = self._product[slots]
            np.add.at(constants, rows[fixed], powers[fixed] * self._known[slots[fixed]])
            ends = ~fixed & ~opened
            entries.append((powers[ends], rows[ends], self._column[slots[ends]]))
            slots, rows, powers = self._factors(slots[opened], rows[opened], powers[opened])
        powers, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return powers, rows, columns, constants

    def logs(self, slots: Array) -> Logs:
        """Write the sizes of `slots` in the unknowns. That of a zero is NaN."""
        return Logs(*self._expanded(slots))

    def _factors(self, slots: Array, rows: Array, powers: Array) -> tuple[Array, Array, Array]:
        ops = self._ops[slots]
        left = self._args[self._firsts[slots]]
        right = self._args[self._firsts[slots] + self._counts[slots] - 1]
        exponents = np.where(ops == "pow", self._signed[right], np.where(ops == "sqrt", 0.5, 1))
        two = (ops == "mul") | (ops == "div")
        slots = np.append(left, right[two])
        rows = np.append(rows, rows[two])
        powers = np.append(powers * exponents, np.where(ops == "div", -powers, powers)[two])
        if len(slots) > self._tape.size:  # Factors that are shared could double at each level.
            keys, inverse = np.unique(rows * self._tape.size + slots, return_inverse=True)
            return keys % self._tape.size, keys // self._tape.size, np.bincount(inverse, powers)
        return slots, rows, powers

    def _add(self, sized: Array, like: Array, shift: Array | float, trust: Array | Trust) -> None:
        """Say that the slots `sized` are ``2**shift`` times `like`, where -1 stands for one."""
        count = len(sized)
        self._equations.append((sized, like, np.zeros(count) + shift, np.zeros((count, 2)) + trust))

    def _arguments(self, slots: Array) -> tuple[Array, Array]:
        """Return the places of the arguments of `slots`, and each one's position among those."""
        counts = self._counts[slots]
        return ranges(self._firsts[slots], counts), np.repeat(np.arange(len(slots)), counts)

    def _costs(self) -> Array:
        """Mark the slots that reach an objective or an integrand through constant factors alone."""
        pairs = zip(self._part.symbolic.slots.outputs, self._part.owners, strict=True)
        slots = np.array([slot for slot, owner in pairs if not is_pure_number(owner)], int)
        marked = np.zeros(self._tape.size, bool)
        while len(slots := np.unique(slots[self._moving[slots] & ~marked[slots]])):
            marked[slots] = True
            places, owners = self._arguments(slots)
            moving = np.bincount(owners, self._moving[self._args[places]], len(slots))
            ops = self._ops[slots]
            scaled = (ops == "div") & ~self._moving[self._args[self._firsts[slots] + 1]]
            linear = (ops == "sum") | (ops == "neg") | ((ops == "mul") & (moving == 1)) | scaled
            slots = self._args[places[linear[owners]]]
        return marked

    def _sides(self) -> Array:
        """Return 1 for the body of a row with only an upper bound, and -1 with only a lower one."""
        slots = self._part.symbolic.slots
        sides = np.zeros(self._tape.size, int)
        sides[slots.body] = np.isinf(self._signed[slots.lower]) * 1
        sides[slots.body] -= np.isinf(self._signed[slots.upper])
        return sides

    def _add_sums(self, sums: Array) -> None:
        places, owners = self._arguments(sums)
        condition = (self._ops[sums[owners]] == "if") & (places == self._firsts[sums[owners]])
        places = places[~condition]
        owners = owners[~condition]
        terms = self._args[places]
        totals = sums[owners]
        moving = self._moving[terms]
        signs = np.sign(self._signed[terms])
        counts = np.bincount(owners, moving, len(sums))
        lean = np.bincount(owners, np.nan_to_num(moving * signs), len(sums))
        self._one_signed = np.ones(self._tape.size, bool)
        self._one_signed[sums] = abs(lean) == counts

        cost = self._costs()[totals]
        sides = self._sides()[totals]
        is_row = np.isin(totals, self._part.symbolic.slots.body)
        random = self._random[terms]
        trust = np.tile(_BALANCE, (len(terms), 1))
        added = self._one_signed[totals] & (signs * lean[owners] > 0)
        trust[~moving & ~random & added & ~is_row] = _FLOOR
        logs = self.logs(terms)
        trust[self._side_effects(logs, owners, len(sums))] = _SIDE_EFFECT
        trust[self._differences(logs, owners, signs)] = _DIFFERENCE
        trust[cost & moving] = _COST
        trust[cost & ~moving] = _CONSTANT_COST
        trust[cost & ~moving & self._switched[terms]] = _RANDOM_COST
        trust[cost & ~moving & random] = _RANDOM_COST
        # Beside a continuous variable, a multiple of any integer can be a big M.
        relaxing = ~self._continuous[terms] & (~moving | self._continuous[totals])
        relaxing &= sides * signs < 0
        trust[relaxing] = self._limit_trust(totals[relaxing], terms[relaxing])
        self._loose[places[relaxing]] = True
        # An inner sum may hold a constant, which says nothing of the cost that decisions change.
        nested = np.bincount(logs.rows, logs.columns >= len(self._part.unknowns), len(terms)) > 0
        paid = np.flatnonzero(cost & moving & ~nested & ~self._guessed[terms])
        at_start = np.log2(abs(self._start[terms[paid]]))
        self._add(totals[paid], np.full(len(paid), -1), at_start, _COMPUTED_COST)
        # Many terms add up to more than each, though some cancel.
        self._add(totals, terms, moving * np.log2(np.maximum(counts, 1))[owners] / 2, trust)

    def _side_effects(self, terms: Logs, owners: Array, count: int) -> Array:
        """Mark the terms whose sum has two others of a lower, positive degree."""
        own = terms.columns < len(self._part.unknowns)
        degrees = np.bincount(terms.rows, terms.entries * own, len(owners))

        lowest = np.full(count, np.inf)
        np.minimum.at(lowest, owners, np.where(degrees >= 1, degrees, np.inf))
        balancing = np.bincount(owners, degrees == lowest[owners], count) >= 2
        return np.asarray(balancing[owners] & (degrees > lowest[owners]))

    def _differences(self, terms: Logs, owners: Array, signs: Array) -> Array:
        """Return the terms whose sum has a like term, in the same variable, of the other sign."""
        unknowns = self._part.unknowns
        components = [id(each.parent_component()) for each in unknowns]
        families = np.unique(components, return_inverse=True)[1]
        alone = np.bincount(terms.rows, minlength=len(owners))[terms.rows] == 1
        alone &= (terms.columns < len(unknowns)) & np.isfinite(terms.constants[terms.rows])
        rows = terms.rows[alone]
        columns = terms.columns[alone]
        groups = np.unique(owners[rows] * len(unknowns) + families[columns], return_inverse=True)[1]
        counts = np.bincount(groups)
        coefficients = terms.constants[rows]
        mixed = abs(np.bincount(groups, np.nan_to_num(signs[rows]))) < counts
        spread = abs(coefficients - (np.bincount(groups, coefficients) / counts)[groups])
        return np.asarray(rows[mixed[groups] & (2 * spread < _ALIKE)])

    def _limit_trust(self, bodies: Array, limits: Array) -> Array:
        trust = np.where(self._one_signed[bodies, None], _CAPACITY, _ALLOWANCE)
        return np.where((self._random & ~self._switched)[limits, None], _RANDOM_LIMIT, trust)

    def _add_functions(self, calls: Array) -> None:
        at_start = np.log2(abs(self._start[calls]))
        telling = _is_among(self._ops[calls], _GROWING) & (abs(at_start) < _WILDEST)
        self._add(calls, np.full(len(calls), -1), np.where(telling, at_start, 0), _FUNCTION)
        pure = calls[~_is_among(self._ops[calls], _ANY_ARGUMENT)]
        self._add(self._args[self._firsts[pure]], np.full(len(pure), -1), 0.0, _ARGUMENT)

    def _add_bounds(self) -> None:
        symbolic = self._part.symbolic
        slots = symbolic.slots
        for limits, side in ((slots.lower, -1), (slots.upper, 1)):
            relaxing = (side * self._signed[limits] > 0) & ~symbolic.equal
            trust = np.where(relaxing[:, None], self._limit_trust(slots.body, limits), _BALANCE)
            trust[~relaxing & ~symbolic.equal & ~self._random[limits]] = _DEMAND
            self._add(slots.body, limits, 0.0, trust / np.where(symbolic.equal, 2, 1)[:, None])

    def _assembled(self) -> tuple[Logs, Array]:
        sized, like, shift, trust = map(np.concatenate, zip(*self._equations, strict=True))
        own = self.logs(sized)
        other = self.logs(np.maximum(like, 0))
        real = like >= 0
        constants = own.constants - np.where(real, other.constants, 0) - shift
        kept = np.isfinite(constants) & self._moving[sized]
        entries = np.append(own.entries, -other.entries * real[other.rows])
        rows = np.append(own.rows, other.rows)
        columns = np.append(own.columns, other.columns)
        used = kept[rows] & (entries != 0)
        numbers = np.cumsum(kept) - 1
        return Logs(entries[used], numbers[rows[used]], columns[used], constants[kept]), trust[kept]

    def variable_bounds(self) -> Array:
        """Return the lower and the upper bounds of the block's own variables."""
        slots = self._part.symbolic.slots
        return np.array([self._signed[slots.floor], self._signed[slots.ceiling]])

    def row_sizes(self, unknowns: Array) -> tuple[Array, Array]:
        """Return the logarithm of each row's largest term, and that of its largest limit.

        A limit is a constant, or a multiple of integers, that loosens an inequality.
        """
        symbolic = self._part.symbolic
        bodies = symbolic.slots.body
        is_sum = (self._ops[bodies] == "sum") & self._moving[bodies]
        places, owners = self._arguments(bodies[is_sum])
        rows = [np.flatnonzero(is_sum)[owners], np.flatnonzero(~is_sum)]
        terms = [self._args[places], bodies[~is_sum]]
        loose = [self._loose[places], np.zeros(len(rows[1]), bool)]
        for limits, side in ((symbolic.slots.lower, -1), (symbolic.slots.upper, 1)):
            rows.append(np.arange(len(bodies)))
            terms.append(limits)
            loose.append((side * self._signed[limits] > 0) & ~symbolic.equal)
        sizes = np.full((2, len(bodies)), np.nan)
        cells = np.concatenate(loose).astype(int), np.concatenate(rows)
        np.fmax.at(sizes, cells, self.logs(np.concatenate(terms)).at(unknowns))
        return sizes[0], sizes[1]
