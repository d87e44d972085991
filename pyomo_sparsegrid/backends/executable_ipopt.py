"""Find and run an ``ipopt`` executable."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from pyomo_sparsegrid.backends.option_values import Options, OptionValue
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.placeholder import Statistic

# Options of the NL reader and of Pyomo, which Ipopt's options file does not know.
_COMMAND_LINE = ("halt_on_ampl_error", "wantsol", "solver")
_LONGEST_INLINED = 2000


def idaes_folder() -> Path:
    """Return where ``idaes get-extensions`` puts its binaries."""
    if data := os.environ.get("IDAES_DATA"):
        return Path(data) / "bin"
    if os.name == "nt" and (local := os.environ.get("LOCALAPPDATA")):
        return Path(local) / "idaes" / "bin"
    return Path.home() / ".idaes" / "bin"


def find_ipopt() -> str | None:
    return shutil.which("ipopt") or shutil.which("ipopt", path=str(idaes_folder()))


def with_options_file(options: Options) -> dict[str, OptionValue]:
    """Return `options` together with those in the file that Ipopt would read."""
    own = {name.removeprefix("OF_"): value for name, value in options.items()}
    path = Path(str(own.get("option_file_name", "ipopt.opt")))
    named = own.pop("option_file_name", None)
    if not path.is_file():
        if named:
            raise SparseGridError(f"Ipopt's options file '{named}' does not exist. Check its path.")
        return own
    words = shlex.split(path.read_text("utf-8-sig").replace("\\", "\\\\"), comments=True)
    return {**dict(zip(words[::2], words[1::2], strict=False)), **own}


def _should_inline(model: BlockData) -> bool:
    """The NL reader in Ipopt 3.13 gets some Hessians of named expressions wrong, and each statistic
    is one. Without their names, expressions that use each other could grow too long.
    """
    named = list(model.component_data_objects(pyo.Expression))
    sums = [
        each
        for each in named
        if isinstance(each, Statistic) or hasattr(each.parent_component(), "source")
    ]
    sizes = dict.fromkeys(map(id, sums), 1)

    def size(item: ComponentBase) -> int:
        if type(item) in native_types or not item.is_expression_type():
            return 1
        if id(item) not in sizes:
            sizes[id(item)] = 1 + sum(map(size, item.args))
        return sizes[id(item)]

    with suppress(RecursionError):
        return bool(sums) and all(size(each) <= _LONGEST_INLINED for each in named)
    return False


def run_executable(
    solver: Any, model: BlockData, options: Options, **keywords: Any
) -> SolverResults:
    """Solve with Pyomo's `IPOPT`. Release 3.13 takes most options only from a file."""
    own = dict(options)
    if keywords.get("timelimit"):  # So that it stops by itself, and writes its last point.
        own.setdefault("max_cpu_time", keywords["timelimit"])
    if "io_options" not in keywords and _should_inline(model):
        keywords.setdefault("export_defined_variables", False)
    line = {name: own.pop(name) for name in _COMMAND_LINE if name in own}
    quoted = {name: f'"{value}"' if " " in str(value) else value for name, value in own.items()}
    earlier = dict(solver.options)
    with tempfile.NamedTemporaryFile("w", suffix=".opt", delete=False) as file:
        file.writelines(f"{name} {value}\n" for name, value in quoted.items())
    try:
        for name in earlier.keys() - set(_COMMAND_LINE):  # `options` has them.
            del solver.options[name]
        results = solver.solve(model, options={**line, "option_file_name": file.name}, **keywords)
        results.solver.message = plain_text(str(results.solver.message).replace("\\x3a", ":"))
        if re.search("(?i)maximum ?(cpu|wall) ?time", results.solver.message):
            # An NL solver has one code for all limits, which Pyomo reads as that on iterations.
            results.solver.termination_condition = TerminationCondition.maxTimeLimit
        return results
    except subprocess.TimeoutExpired:
        return timed_out()
    finally:
        solver.options.update(earlier)
        if not keywords.get("keepfiles"):
            os.unlink(file.name)


def timed_out() -> SolverResults:
    results = SolverResults()
    results.solver.status = SolverStatus.aborted
    results.solver.message = "The time limit is reached"
    results.solver.termination_condition = TerminationCondition.maxTimeLimit
    return results


class ExecutableIpopt(IPOPT):
    """Pyomo's interface, with IDAES's shared libraries on the path of the solver's process."""

    def create_command_line(self, executable: str, problem_files: Any) -> Any:
        command = super().create_command_line(executable, problem_files)
        folder = idaes_folder()
        if Path(executable).parent == folder:
            for name in ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
                command.env[name] = os.pathsep.join(
                    filter(None, [str(folder), command.env.get(name)])
                )
        return command


def plain_text(message: str) -> str:
    """Pyomo prints a colon in a result as an escape sequence."""
    return message.replace(": ", ", ").replace(":", " ")
