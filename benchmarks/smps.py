"""Read stochastic linear programs in SMPS form, with discrete right-hand sides.

The folder is named by the environment variable SMPS_FOLDER.
"""

import os
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_sparsegrid import Empirical, Expectation

FOLDER = Path(os.environ["SMPS_FOLDER"]) if os.environ.get("SMPS_FOLDER") else None


def _records(path):
    """Yield each data line's section header and its own words."""
    header = []
    for line in path.read_text("utf-8-sig").splitlines():
        if line.strip() and not line.startswith("*"):
            if line[0].isspace():
                yield header, line.split()
            else:
                header = line.split()


def _core(folder, name):
    highs = quiet_highs()
    with tempfile.TemporaryDirectory() as temporary:
        core = shutil.copy(folder / f"{name}.cor", Path(temporary) / "core.mps")
        if highs.readModel(str(core)) == highspy.HighsStatus.kError:
            raise ValueError(f"{name}.cor is not an MPS file.")
    return highs.getLp()


def listed_scenarios(name, folder):
    """Return a two-stage model whose file lists whole scenarios, as SIPLIB's do."""
    lp = _core(folder, name)
    rows, columns = lp.row_names_, lp.col_names_
    own = lp.a_matrix_
    matrix = sparse.csc_array((own.value_, own.index_, own.start_), (len(rows), len(columns)))
    entries = {(rows[i], columns[j]): float(a) for (i, j), a in matrix.todok().items()}
    sides = dict(zip(rows, zip(lp.row_lower_, lp.row_upper_, strict=True), strict=True))
    entries |= {(r, None): high if np.isinf(low) else low for r, (low, high) in sides.items()}
    scenarios = []
    for _, words in _records(folder / f"{name}.sto"):
        if words[0] == "SC":
            scenarios.append((float(words[3]), {}))
        else:
            scenarios[-1][1][words[1], words[0] if words[0] in columns else None] = float(words[2])
    keys = list({key: None for _, changes in scenarios for key in changes})
    table = [[changes.get(k, entries.get(k, 0)) for k in keys] for _, changes in scenarios]
    chances = np.array([chance for chance, _ in scenarios])
    column, row, _ = [words for _, words in _records(folder / f"{name}.tim")][1]
    split = columns.index(column)

    m = pyo.ConcreteModel()
    m.b = pyo.Block()
    m.b.value = pyo.Param(range(len(keys)), mutable=True, initialize=0)
    entries |= {key: m.b.value[k] for k, key in enumerate(keys)}
    m.x = pyo.Var(columns[:split])
    m.b.y = pyo.Var(columns[split:])
    variables = {**m.x, **m.b.y}
    details = zip(lp.integrality_, lp.col_lower_, lp.col_upper_, strict=True)
    for variable, (kind, *bounds) in zip(variables.values(), details, strict=True):
        variable.domain = pyo.Integers if kind == highspy.HighsVarType.kInteger else pyo.Reals
        variable.bounds = bounds
    excess = defaultdict(list)
    for (r, c), a in entries.items():
        excess[r].append(-a if c is None else a * variables[c])

    def holds(_, r):
        low, high = sides[r]
        left = sum(excess[r])
        return left == 0 if low == high else left <= 0 if np.isinf(low) else left >= 0

    m.rows = pyo.Constraint(rows[: rows.index(row)], rule=holds)
    m.b.rows = pyo.Constraint(rows[rows.index(row) :], rule=holds)
    costs = [float(c) * v for c, v in zip(lp.col_cost_, variables.values(), strict=True)]
    outcomes = Empirical(table, chances / chances.sum())
    m.e = Expectation(block=m.b, distribution=outcomes, expr=sum(costs[split:]))
    m.obj = pyo.Objective(expr=sum(costs[:split]) + m.e)
    return m


class Smps:
    """`columns` and `rows` have each stage's range. `factors` pair random rows with outcomes."""

    def __init__(self, name, folder=FOLDER):
        lp = _core(folder, name)
        matrix, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
        self.matrix = sparse.csc_array((matrix.value_, matrix.index_, matrix.start_), shape).tocsr()
        self.cost = np.array(lp.col_cost_)
        self.bounds = np.array([lp.col_lower_, lp.col_upper_])
        self.sides = np.array([lp.row_lower_, lp.row_upper_])
        row_numbers = {each: i for i, each in enumerate(lp.row_names_)}
        firsts = [words for _, words in _records(folder / f"{name}.tim")][1:]
        self.columns = _ranges([lp.col_names_.index(words[0]) for words in firsts], shape[1])
        self.rows = _ranges([row_numbers[words[1]] for words in firsts], shape[0])
        self.factors = _factors(folder / f"{name}.sto", row_numbers, set(lp.col_names_))

    def _side_values(self, row, value):
        return [value if np.isfinite(side) else None for side in self.sides[:, row]]

    def model(self):
        m = pyo.ConcreteModel()
        m.obj = pyo.Objective(expr=self._stage(m, 0, []))
        return m

    def _stage(self, b, stage, variables):
        """Fill `b`, and return its cost with that of the stages after it."""
        columns, rows = self.columns[stage], self.rows[stage]
        b.x = pyo.Var(columns, bounds=lambda _, j: tuple(self.bounds[:, j]))
        variables = variables + list(b.x.values())
        random = [row for own, _ in self.factors for row in own if row in rows]
        if random:
            b.rhs = pyo.Param(random, mutable=True, initialize=0)
        b.rows, starts = pyo.ConstraintList(), self.matrix.indptr
        for i in (i for i in rows if starts[i] < starts[i + 1]):
            own = slice(starts[i], starts[i + 1])
            terms = zip(self.matrix.data[own].tolist(), self.matrix.indices[own], strict=True)
            body, (low, high) = sum(a * variables[j] for a, j in terms), self.sides[:, i].tolist()
            equal = low == high
            if i in random:
                low, high = self._side_values(i, b.rhs[i])
            b.rows.add(body == low if equal else (low, body, high))
        cost = sum(float(self.cost[j]) * variables[j] for j in columns if self.cost[j])
        if stage + 1 == len(self.columns):
            return cost
        b.next = pyo.Block()
        later = self._stage(b.next, stage + 1, variables)
        distribution = {
            tuple(f"rhs[{row}]" for row in own): outcomes
            for own, outcomes in self.factors
            if own[0] in self.rows[stage + 1]
        }
        b.e = Expectation(block=b.next, distribution=distribution, expr=later)
        return cost + b.e

    def extensive_form(self, nodes):
        """Return HiGHS, holding two stages with equally likely `nodes` as one sparse matrix."""
        count, n, m = len(nodes), len(self.columns[0]), len(self.rows[0])
        matrix = sparse.block_array(
            [
                [self.matrix[:m, :n], None],
                [
                    sparse.kron(np.ones((count, 1)), self.matrix[m:, :n], "csr"),
                    sparse.kron(sparse.eye_array(count), self.matrix[m:, n:], "csr"),
                ],
            ],
            format="csc",
        )
        sides = np.repeat(self.sides[:, None], count, axis=1)
        random = [row for own, _ in self.factors for row in own]
        sides[:, :, random] = np.where(np.isfinite(sides[:, :, random]), nodes, sides[:, :, random])
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.append(self.cost[:n], np.tile(self.cost[n:] / count, count))
        lp.col_lower_, lp.col_upper_ = np.hstack(
            [self.bounds[:, :n], np.tile(self.bounds[:, n:], count)]
        )
        lp.row_lower_, lp.row_upper_ = np.hstack(
            [self.sides[:, :m], sides[:, :, m:].reshape(2, -1)]
        )
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        highs = quiet_highs()
        highs.passModel(lp)
        return highs


def quiet_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _ranges(firsts, end):
    return [range(a, b) for a, b in zip([0, *firsts], [*firsts, end], strict=True)]


def _factors(path, row_numbers, column_names):
    outcomes, current = defaultdict(list), {}
    for header, words in _records(path):
        if (
            header not in (["INDEP", "DISCRETE"], ["BLOCKS", "DISCRETE"])
            or words[0] in column_names
        ):
            raise ValueError(f"{path.name} has more than discrete right-hand sides: {words}.")
        if words[0] == "BL":  # An outcome lists only what differs from its block's first.
            current = dict(outcomes[words[1]][0][0]) if outcomes[words[1]] else {}
            outcomes[words[1]].append((current, float(words[-1])))
        elif header[0] == "BLOCKS":
            current |= {
                row_numbers[row]: float(v) for row, v in zip(words[1::2], words[2::2], strict=True)
            }
        else:
            outcomes[words[1]].append(({row_numbers[words[1]]: float(words[2])}, float(words[-1])))
    return [
        (list(own[0][0]), Empirical([list(v.values()) for v, _ in own], [p for _, p in own]))
        for own in outcomes.values()
    ]
