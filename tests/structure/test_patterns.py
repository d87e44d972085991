"""Which variables an expression reads, against CasADi's own analysis of it."""

import casadi
import numpy as np
import pytest

from pyomo_sparsegrid.expressions.compiled import tape as tapes
from pyomo_sparsegrid.expressions.graph import Node, ordered


def random_tape(rng, width):
    leaves = [Node("random", value=i) for i in range(width)]
    nodes = list(leaves)
    for _ in range(3 * width):
        op, count = [("sum", 3), ("mul", 2), ("exp", 1), ("floor", 1), ("lt", 2)][rng.integers(5)]
        nodes.append(Node(op, [nodes[i] for i in rng.choice(len(nodes), count, replace=False)]))
    outputs = nodes[-width:]
    tape = tapes.Tape(ordered(outputs), leaves, {})
    return tape, tape.slots(outputs)


@pytest.mark.parametrize("words", [1, 2**20])
@pytest.mark.parametrize("width", [5, 64, 65, 200])
def test_a_pattern_has_every_slope_that_is_not_zero(monkeypatch, width, words):
    monkeypatch.setattr(tapes, "_MOST_WORDS", words)
    tape, slots = random_tape(np.random.default_rng(width), width)
    x = casadi.SX.sym("x", width)
    slopes = casadi.jacobian(tapes.pick(tape.run(x, None), slots), x[:-2])
    exact = casadi.DM(casadi.sparsify(slopes).sparsity(), 1).full()
    assert exact.any()
    assert np.array_equal(tape.pattern(slots, width - 2).toarray(), exact)
