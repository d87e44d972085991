"""Solve an algebraic Pyomo model with the embedded Ipopt."""

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_sparsegrid.backends.embedded_ipopt import solve_program
from pyomo_sparsegrid.backends.ipopt_tolerances import solve_accurately
from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.components.dae_integrals import refresh_integrals
from pyomo_sparsegrid.expressions.point import LOADED
from pyomo_sparsegrid.programs.model import ModelCompiler
from pyomo_sparsegrid.programs.solution import ModelSolution
from pyomo_sparsegrid.structure.contents import check_contents


def solve_model(
    model: BlockData, options: Options, tee: bool, accurate: bool
) -> tuple[ModelSolution, tuple[int, int]]:
    """Return the answer, and the numbers of variables and constraints."""
    check_contents(model)
    refresh_integrals(model)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    with PauseGC():
        compiler = ModelCompiler(model, objectives, constraints, LOADED, statistics=False)
        compiler.finish()
        program = compiler.assembler.program()
    scales = None
    if options.get("nlp_scaling_method") == "user-scaling":  # CasADi cannot pass the factors on.
        scales = compiler.scales()
        options = {**options, "nlp_scaling_method": "none"}
    duals = compiler.starting_duals() if options.get("warm_start_init_point") == "yes" else None
    solve = solve_accurately if accurate else solve_program
    solution = compiler.solution(program, solve(program, options, tee, scales, duals))
    return solution, (len(solution.values), len(constraints))
