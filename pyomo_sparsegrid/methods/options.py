"""The direct solver's options."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue, PositiveFloat

from pyomo_sparsegrid.backends.highs import is_highs_option
from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.options import ScenarioOptions, scenario_options
from pyomo_sparsegrid.quadrature.arrays import counting_number
from pyomo_sparsegrid.structure.structure import Purpose

MAX_FIXED = 5_000_000  # Scenarios that a user may ask for by a level or a size.
MAX_REFINED = 200_000  # Scenarios that a refinement may reach unasked.


def _declared() -> ConfigDict:
    config = scenario_options(max_scenarios=MAX_FIXED)
    for name, default, domain, description in (
        ("tol", None, PositiveFloat, "Refine until the error is below tol * max(1, |objective|)."),
        ("rtol", None, PositiveFloat, "Refine until the error is below rtol * |objective|."),
        ("solver", None, None, "A Pyomo solver, or its name, for an expanded copy."),
        ("time_limit", None, PositiveFloat, "The seconds after which to stop."),
        ("tee", False, Bool, "Print the solver's log or, with a tolerance, one line per round."),
        ("workers", 1, lambda value: counting_number(value, "workers"), "Local processes."),
        ("executor", None, None, "A concurrent.futures executor, or a Dask Client."),
        ("load_solutions", True, Bool, "Whether to put the solution into the model."),
        ("logfile", None, os.fspath, "A file for the log."),
        ("keepfiles", False, Bool, "Whether an executable solver's files are kept."),
    ):
        config.declare(name, ConfigValue(default, domain, description))
    return config


SOLVE_CONFIG = _declared()


@dataclass(frozen=True)
class SolveOptions(ScenarioOptions):
    """The values of `SOLVE_CONFIG`. `backend` has the options for Ipopt, HiGHS or `solver`."""

    tol: float | None
    rtol: float | None
    solver: Any
    time_limit: float | None
    tee: bool
    workers: int
    executor: Executor | None
    load_solutions: bool
    logfile: str | None
    keepfiles: bool
    backend: Options

    @property
    def purpose(self) -> Purpose:
        for_highs = self.solver is None and all(map(is_highs_option, self.backend))
        return Purpose(
            hoist=True,
            calibrated=True,
            takes_binaries=for_highs and self.recourse != "kkt",
            outcomes=self.outcomes,
        )

    @property
    def scaled_by_user(self) -> bool:
        """Whether Ipopt is to use the model's scaling factors, which are in the user's units."""
        own = getattr(self.solver, "options", None) or {}
        given = {**dict(own.items()), **self.backend}
        return any(
            k.endswith("nlp_scaling_method") and v == "user-scaling" for k, v in given.items()
        )


def solve_options(backend: Options | None = None, **keywords: Any) -> SolveOptions:
    if "timelimit" in keywords:
        keywords["time_limit"] = keywords.pop("timelimit")
    # Pyomo's ConfigDict would copy these, or call them.
    objects = {name: keywords.pop(name, None) for name in ("solver", "executor")}
    options = replace(SolveOptions.read(SOLVE_CONFIG(keywords), backend=backend or {}), **objects)
    if options.fixed_by and options.tol:
        raise SparseGridError(
            f"tol chooses the scenarios, and so does {options.fixed_by}. Give one of them."
        )
    if not options.fixed_by and "max_scenarios" not in keywords:
        return replace(options, max_scenarios=MAX_REFINED)
    return options
