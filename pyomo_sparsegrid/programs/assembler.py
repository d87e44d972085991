"""Collect variables, rows and kernels into a `Program`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.programs.program import Group, Layer, Program
from pyomo_sparsegrid.quadrature.arrays import Array

_ROUNDING = 1e-14  # Relative.


class _Table:
    """Columns of numbers that grow by a row, or by many."""

    def __init__(self, width: int) -> None:
        self.size = 0
        self._parts = [np.empty((0, width))]
        self._rows = list[Sequence[float]]()

    def add(self, *row: float) -> int:
        self._rows.append(row)
        self.size += 1
        return self.size - 1

    def extend(self, count: int, *columns: Any) -> Array:
        self._flush()
        part = np.empty((count, len(columns)))
        for j, each in enumerate(columns):
            part[:, j] = each
        self._parts.append(part)
        self.size += count
        return np.arange(self.size - count, self.size)

    def _flush(self) -> None:
        if self._rows:
            self._parts.append(np.array(self._rows, dtype=float))
            self._rows = []

    def columns(self) -> Array:
        self._flush()
        return np.concatenate(self._parts).T


class Assembler:
    """`variables` holds (lower, upper, start), and `rows` (lower, upper). Row 0 is the objective.

    `linear` holds (row, column, coefficient), and `constants` (row, value). `definitions` maps a
    variable that we added to the row ``expression - variable = 0``.
    """

    def __init__(self) -> None:
        self.variables = _Table(3)
        self.rows = _Table(2)
        self.linear = _Table(3)
        self.constants = _Table(2)
        self.groups: list[Group] = []
        self.definitions: dict[int, int] = {}
        self.passes = 4  # How long a chain of definitions may be.
        self.integers: list[int] = []
        self.rows.add(-np.inf, np.inf)

    def define(self, column: int | None = None) -> tuple[int, int]:
        """Return a variable, by default a new one, and the row whose terms add up to it."""
        column = self.variables.add(-np.inf, np.inf, 0.0) if column is None else column
        row = self.rows.add(0.0, 0.0)
        self.definitions[column] = row
        self.linear.add(row, column, -1.0)
        return column, row

    def program(self, removable: Sequence[int] = ()) -> Program:
        """Build the program, with each defined variable started at its definition.

        A `removable` variable that is only used linearly is replaced by its definition: a row with
        a term from every scenario would slow the linear solver.
        """
        shape = self.rows.size, self.variables.size
        rows, columns, entries = self.linear.columns()
        linear = sparse.csr_array((entries, (rows.astype(int), columns.astype(int))), shape=shape)
        rows, entries = self.constants.columns()
        constant = np.bincount(rows.astype(int), entries, minlength=shape[0])
        removed = self._linear_only(list(removable), linear)
        gone = [self.definitions[column] for column in removed]
        kept = np.delete(np.arange(shape[1]), removed)
        kept_rows = np.delete(np.arange(shape[0]), gone)
        mix = sparse.eye_array(shape[0], format="csr")
        if removed:
            mix = sparse.csr_array((mix + linear[:, removed] @ mix[gone])[kept_rows])
            linear = sparse.csr_array((mix @ linear)[:, kept])
        else:
            linear.eliminate_zeros()  # As the product would.
        stacks = [[group] for group in self.groups if group.columns is not None]
        stacks.append([group for group in self.groups if group.columns is None])
        lower, upper, start = self.variables.columns()[:, kept]
        row_lower, row_upper = self.rows.columns()[:, kept_rows]
        program = Program(
            *(lower, upper, np.ascontiguousarray(start), row_lower, row_upper, mix @ constant),
            linear=linear,
            layers=[Layer(stack, mix, kept, shape[1]) for stack in stacks if stack],
            columns=kept,
            rows=kept_rows,
            mix=mix,
            integer=np.isin(kept, self.integers),
        )
        self.settle(program, program.start)
        return program

    def settle(self, program: Program, z: Array) -> None:
        """Set the defined variables in `z` from the others. Definitions may use each other."""
        defined = np.flatnonzero(np.isin(program.columns, list(self.definitions)))
        rows = np.searchsorted(
            program.rows, [self.definitions[c] for c in program.columns[defined]]
        )
        for _ in range(self.passes if len(defined) else 0):
            change = np.nan_to_num(program.values(z)[rows], nan=0, posinf=0, neginf=0)
            z[defined] += change
            if (abs(change) <= _ROUNDING * abs(z[defined])).all():
                break

    def in_kernels(self) -> Array:
        """Mark the variables that are used other than by a linear term."""
        uses = np.zeros(self.variables.size, bool)
        for group in self.groups:
            uses[group.matrix.indices if group.columns is None else group.columns] = True
        return uses

    def _linear_only(self, columns: list[int], linear: sparse.csr_array) -> list[int]:
        if not columns:
            return []
        uses = self.in_kernels()
        in_definitions = (linear[[self.definitions[c] for c in columns]] != 0).sum(axis=0)
        return [c for c in columns if not uses[c] and in_definitions[c] == 1]
