"""Default solves in random units, and what the scaling and the certificate cost.

Give the name of a part to run only that one: answers, cost. The linear problems need SMPS_FOLDER,
and the power flows PYPOWER.
"""

import os
import sys
import time
from importlib.util import find_spec

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import ProductExpression, SumExpression

from benchmarks import plants, problems
from benchmarks.smps import Smps
from benchmarks.timing import in_new_process, row, table, timed, verdict
from pyomo_sparsegrid import Expectation
from pyomo_sparsegrid.direct import attempt, repairs

MODELS = {
    "Stirred tank": problems.reactor,
    "Batch reactor": lambda: plants.batch_reactor().ours(),
    "Storage": lambda: plants.storage().ours(),
    "Distillation column": lambda: plants.column().ours(),
    "Utility of 160 assets": lambda: problems.utility(problems.mixed_returns()),
}
if find_spec("pypower"):
    MODELS["Power flow, 14 buses"] = lambda: plants.power_flow("case14").ours()
    MODELS["Power flow, 30 buses"] = lambda: plants.power_flow("case30").ours()
if "SMPS_FOLDER" in os.environ:
    MODELS["LandS"] = lambda: Smps("lands").model()
    MODELS["storm"] = lambda: Smps("storm").model()


def restate(m, seed, by_member=False):
    """Give each component, or each member, a unit from 1e-9 to 1e9. Return the objective's.

    The model's statistics must be plain `Expectation`s. They keep their units.
    """
    rng, drawn = np.random.default_rng(seed), {}

    def unit(item):
        key = id(item if by_member else item.parent_component())
        return drawn.setdefault(key, 10 ** rng.uniform(-9, 9))

    variables = list(m.component_data_objects(pyo.Var))
    means = [
        each for c in m.component_objects() if isinstance(c, Expectation) for each in c.values()
    ]
    swaps = {id(each): each / unit(each) for each in variables}

    def swapped(expr):
        if id(expr) in swaps or id(expr) in map(id, means) or not hasattr(expr, "args"):
            return swaps.get(id(expr), expr)
        if expr.is_named_expression_type():
            return swapped(expr.expr)
        parts = [swapped(each) for each in expr.args]
        if isinstance(expr, SumExpression):  # Pyomo's linear forms take only plain variables.
            return SumExpression(parts)
        if isinstance(expr, ProductExpression):
            return parts[0] * parts[1]
        return expr.create_node_with_local_data(tuple(parts))

    def scaled(item, limit):
        return None if limit is None else unit(item) * limit

    for each in m.component_data_objects(pyo.Constraint, active=True):
        body = unit(each) * swapped(each.body)
        lower, upper = scaled(each, each.lower), scaled(each, each.upper)
        each.set_value(body == upper if each.equality else (lower, body, upper))
    for each in means:
        each.set_value(swapped(each.integrand))
    for each in variables:
        each.bounds = scaled(each, each.lower), scaled(each, each.upper)
        each.set_value(scaled(each, each.value), skip_validation=True)
    m.obj.expr = unit(m.obj) * swapped(m.obj.expr)
    return unit(m.obj)


def solved(m):
    results, seconds = timed(lambda: pyo.SolverFactory("sparsegrid").solve(m))
    return (
        (pyo.value(m.obj) if pyo.check_optimal_termination(results) else np.nan),
        results,
        seconds,
    )


def answers(names):
    table(
        "Model",
        "Objective",
        "Estimate",
        "Time",
        "In other units, off by",
        "Time",
        "Within the tolerance",
    )
    for name in names:
        value, results, seconds = solved(MODELS[name]())
        errors, times = [], []
        for seed in range(4):
            money = restate(m := MODELS[name](), seed, by_member=seed % 2)
            other, _, own = solved(m)
            errors.append(abs(other / money - value))
            times.append(own)
        row(
            *(name, f"{value:.9g}", f"{results.error_estimate:.0e}", f"{seconds:.2f} s"),
            *(f"{np.max(errors):.0e}", f"{min(times):.2f} to {max(times):.2f} s"),
            verdict(np.max(errors) <= max(results.error_estimate, 1e-6 * abs(value))),
        )


def shares(name):
    """Return the seconds of a default solve in scaling, in the certificate, and in all."""
    m, spent = MODELS[name](), [0, 0]

    def timing(module, function, part):
        original = getattr(module, function)

        def timed_function(*arguments, **options):
            start = time.perf_counter()
            try:
                return original(*arguments, **options)
            finally:
                spent[part] += time.perf_counter() - start

        setattr(module, function, timed_function)

    for function in ("ordinary_nodes", "find_scales", "_stated"):
        timing(repairs, function, 0)
    for function in ("read_structure", "in_original_units"):
        timing(attempt, function, 0)
    timing(attempt, "judge_point", 1)
    seconds = solved(m)[2]
    return *spent, seconds


def cost(names):
    table("Default solve, cold", "Time", "Scaling", "Certificate", "Time added", "At most 15%")
    for name in names:
        runs = [in_new_process("benchmarks.units", "shares", name)[0] for _ in range(3)]
        scaling, judging, seconds = min(runs, key=lambda run: run[-1])
        added = (scaling + judging) / (seconds - scaling - judging)
        times = (f"{each:.3f} s" for each in (seconds, scaling, judging))
        row(name, *times, f"{added:.0%}", verdict(added <= 0.15))


if __name__ == "__main__":
    chosen = [name for name in MODELS if any(word in name for word in sys.argv[1:])] or list(MODELS)
    parts = [part for part in (answers, cost) if part.__name__ in sys.argv] or (answers, cost)
    for part in parts:
        part(chosen)
