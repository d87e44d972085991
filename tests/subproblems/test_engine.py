"""The engine's starts, what it does not solve twice, and its linear algebra."""

from dataclasses import replace

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse, stats

from benchmarks import plants
from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.symbolic_ipopt import SymbolicIpopt
from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.subproblems import solved_nodes
from pyomo_sparsegrid.subproblems.newton.engine import NewtonEngine
from pyomo_sparsegrid.subproblems.newton.iteration import PATIENT, Newton
from pyomo_sparsegrid.subproblems.newton.neighbours import Earlier, Neighbours
from pyomo_sparsegrid.subproblems.newton.sparse_lu import Elimination, Factors
from tests.models import TIGHT, direct, ipopt, tracking


@pytest.fixture
def calls(monkeypatch):
    """Return a function that records the arguments of a method, which still runs."""

    def watch(owner, name):
        seen, method = [], getattr(owner, name)

        def recording(self, *arguments):
            seen.append(arguments)
            return method(self, *arguments)

        monkeypatch.setattr(owner, name, recording)
        return seen

    return watch


def test_scenarios_out_of_newtons_reach_start_from_neighbours(calls):
    m = tracking(stats.uniform(-5, 10))
    m.b.y = pyo.Var(initialize=0)
    m.b.law = pyo.Constraint(expr=pyo.atan(m.b.y - m.b.d) == 0)  # Newton diverges beyond 1.39.
    m.e.set_value((m.x - m.b.y) ** 2)
    slow, paths = calls(NewtonEngine, "_by_ipopt"), calls(NewtonEngine, "_in_steps")
    waves = calls(Neighbours, "nearer")
    assert direct(m, size=1024).route == "scenarios"
    assert m.e.scenario_values(m.b.y) == approx(m.e.quadrature.nodes[:, 0], abs=1e-12)
    assert waves and not slow and not paths


def test_a_neighbour_lies_further_in():
    neighbours = Neighbours(np.array([[1.0], [2.9], [3.0], [-1.0], [np.nan]]), np.zeros(1))
    rows, sources = neighbours.nearer(np.array([True, False, True, False, False]))
    assert (rows.tolist(), sources.tolist()) == ([1], [0])


def test_earlier_solutions_serve_only_near_their_first_stage():
    earlier = Earlier(np.arange(2), np.array([[1.0], [-1.0]]), np.array([5.0]))
    assert earlier.suit(np.array([5.1])) and not earlier.suit(np.array([6.0]))


@pytest.mark.parametrize("plant", [plants.column(spread=0.2), plants.actuator(8)])
def test_hard_scenarios_need_no_ipopt_and_agree_with_the_model_by_hand(plant, calls):
    m, slow = plant.ours(), calls(NewtonEngine, "_by_ipopt")
    assert direct(m, size=256).route == "scenarios"
    assert len(slow) <= 2
    hand = plant.by_hand(m.e.quadrature)
    ipopt(hand, options=TIGHT)
    assert pyo.value(m.obj) == approx(pyo.value(hand.obj), rel=1e-8)


def test_no_node_is_solved_twice_at_one_first_stage(calls, monkeypatch):
    def solved():
        batches.clear()
        results = direct(m := plants.storage(8).ours())
        keys = [
            (request.decided.tobytes(), node.tobytes())
            for request, table, _ in batches
            for node in table
        ]
        return len(keys), len(set(keys)), [pyo.value(m.obj), results.error_estimate]

    batches = calls(NewtonEngine, "solve")
    count, distinct, answer = solved()
    monkeypatch.setattr(solved_nodes, "_ROOM", 0)
    without, _, expected = solved()
    assert count == distinct < without
    assert answer == approx(expected, rel=1e-6)


@pytest.mark.parametrize("room", [10_000, 60_000])
def test_the_answer_does_not_depend_on_the_room_for_solved_nodes(room, monkeypatch):
    direct(m := plants.storage(8).ours())
    monkeypatch.setattr(solved_nodes, "_ROOM", room)
    direct(cramped := plants.storage(8).ours())
    assert pyo.value(cramped.obj) == approx(pyo.value(m.obj), rel=1e-12)
    heights = [each.e.scenario_values(each.b.height[7]) for each in (m, cramped)]
    assert heights[0] == approx(heights[1], rel=1e-8)


def assert_solves(factors, pattern, entries, right, transpose):
    found = factors.solve(right, transpose)
    for own, x, b in list(zip(entries, found, right, strict=True))[::20]:
        matrix = sparse.csr_array((own, pattern.indices, pattern.indptr), pattern.shape)
        assert (matrix.T if transpose else matrix) @ x == approx(b, abs=1e-8 * (1 + abs(x).max()))


@given(
    st.integers(0, 10**6),
    st.integers(1, 30),
    st.booleans(),
    st.sampled_from([(), (3,)]),
    st.sampled_from([1, 21, 200]),
)
def test_the_factors_solve_every_matrix(seed, order, transpose, sides, count):
    rng = np.random.default_rng(seed)
    pattern = sparse.csr_array(
        (rng.random((order, order)) < 0.15) + np.eye(order)[rng.permutation(order)]
    )
    entries, right = rng.normal(size=(count, pattern.nnz)), rng.normal(size=(count, order, *sides))
    pattern.data = entries[0]
    assert_solves(Factors(Elimination(pattern), entries), pattern, entries, right, transpose)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("sides", [(), (2,)])
def test_shared_pivots_serve_whichever_bounds_bind(transpose, sides, calls):
    rng, n = np.random.default_rng(0), 20
    curvature = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    one = sparse.eye_array(n)
    pattern = sparse.block_array([[curvature, -one], [one, one]], format="csr")
    binds = rng.random((200, n)) < 0.4
    entries = np.tile(pattern.data, (200, 1))
    entries[:, -2 * n :: 2], entries[:, 1 - 2 * n :: 2] = binds, ~binds
    pattern.data, pivoted = entries[0], calls(Factors, "_one_by_one")
    with np.errstate(all="ignore"):
        factors = Factors(Elimination(pattern, switching=True), entries)
        assert_solves(factors, pattern, entries, rng.normal(size=(200, 2 * n, *sides)), transpose)
    assert sum(len(own) for (own,) in pivoted) < 13


@pytest.mark.parametrize("half", [2, 100])
def test_a_singular_matrix_stays_singular_when_its_pivot_is_raised(half):
    entries = np.ones((2 * half, 2))
    entries[:half, 1] = 0
    plan = Elimination(sparse.eye_array(2, format="csr"), switching=True)
    found = Factors(plan, entries).solve(np.ones((2 * half, 2)))
    assert np.isnan(found[:half]).all() and (found[half:] == 1).all()


def test_newtons_method_and_ipopt_leave_a_scenario_unsolved_at_the_deadline():
    y, p = casadi.SX.sym("y"), casadi.SX.sym("p")
    slope = Batched([y, p], 3 * y**2)
    newton = Newton(Batched([y, p], y**3 - p), slope, Elimination(sparse.csr_array([[3.0]])))
    ipopt = SymbolicIpopt(y, p, casadi.cosh(y - p), casadi.SX(0, 1), {})
    free, no_rows = (np.array([-np.inf]), np.array([np.inf])), (np.zeros(0), np.zeros(0))
    for deadline, end in ((Deadline(-1), 1), (Deadline(None), 2)):
        own = replace(newton, deadline=deadline)
        roots, counts = own.solve(np.ones((1, 1)), np.full((1, 1), 8.0), PATIENT, [])
        found = ipopt.solve(np.ones(1), np.array([2.0]), free, no_rows, deadline)
        assert (roots.item(), found.z.item()) == approx((end, end))
        assert bool(counts[0]) == found.solved == (end == 2)
