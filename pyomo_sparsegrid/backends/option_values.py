"""The type of the options that Ipopt, HiGHS and Pyomo's solvers take."""

from collections.abc import Mapping
from typing import TypeAlias

OptionValue: TypeAlias = str | float  # Whole numbers and booleans count as floats.
Options: TypeAlias = Mapping[str, OptionValue]


def seconds_in(options: Options, name: str) -> float | None:
    """Return the time limit that the option `name` sets, if it is given."""
    return float(options[name]) if name in options else None
