"""Import what an optional extra installs."""

import importlib
from types import ModuleType

from pyomo_sparsegrid.errors import SparseGridError


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SparseGridError(
            f"This needs {module.split('.')[0]} ({error}). Install pyomo_sparsegrid with its "
            f"'{extra}' extra: in the checkout, pip install \".[{extra}]\"."
        ) from None
