"""Names for what Pyomo and SciPy give no one type to."""

from typing import TypeAlias

from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

# Anything that can stand in a Pyomo expression. Plain numbers count too.
Expression: TypeAlias = NumericValue
# A sparse matrix of any format. Small ones may be dense arrays.
Matrix: TypeAlias = sparse.sparray
