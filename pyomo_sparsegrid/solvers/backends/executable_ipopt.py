"""Find and run an ``ipopt`` executable."""

import os
import shutil
from pathlib import Path
from typing import Any

from pyomo.solvers.plugins.solvers.IPOPT import IPOPT


def idaes_folder() -> Path:
    """Return where ``idaes get-extensions`` puts its binaries."""
    if data := os.environ.get("IDAES_DATA"):
        return Path(data) / "bin"
    if os.name == "nt" and (local := os.environ.get("LOCALAPPDATA")):
        return Path(local) / "idaes" / "bin"
    return Path.home() / ".idaes" / "bin"


def find_ipopt() -> str | None:
    return shutil.which("ipopt") or shutil.which("ipopt", path=str(idaes_folder()))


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
