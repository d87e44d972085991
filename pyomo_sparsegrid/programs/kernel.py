"""A small function, differentiated once and evaluated for many instances."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.expressions.compiled.tape import Tape, pick, remembered
from pyomo_sparsegrid.expressions.graph import Node, ordered
from pyomo_sparsegrid.quadrature.arrays import Array

_KEPT = 64  # Compiled kernels, for later rounds and later solves of the same model.


def external_error(name: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The embedded Ipopt cannot call the external function '{name}'. Install an ipopt "
        "executable, for example by 'idaes get-extensions', or write the function as an expression."
    )


def _refuse_external(*args: Any) -> None:
    raise external_error(args[-1])


def kernel_of(outputs: Sequence[Node], inputs: Sequence[Node], data: Sequence[Node]) -> "Kernel":
    """Return `outputs` as a function of the varying nodes `inputs`, and the fixed `data`."""
    leaves = [*inputs, *data]
    tape = Tape(ordered(outputs, set(leaves).__contains__), leaves, {})
    slots = tape.slots(outputs)
    key = tape.key, len(inputs), slots.tobytes()
    return remembered("kernels", _KEPT, key, lambda: Kernel(tape, len(inputs), slots))


class Kernel:
    def __init__(self, tape: Tape, width: int, slots: Array) -> None:
        self._t = casadi.SX.sym("t", width)
        self._p = casadi.SX.sym("p", tape.width - width)
        self._f = pick(tape.run(casadi.vertcat(self._t, self._p), _refuse_external), slots)
        self.width = width
        self.height = len(slots)
        self.values = Batched([self._t, self._p], casadi.densify(self._f))
        # A kernel is small and runs often, so it pays to merge the derivatives' equal terms.
        self.jacobian = Batched([self._t, self._p], casadi.cse(casadi.jacobian(self._f, self._t)))

    @cached_property
    def hessian(self) -> Batched:
        multipliers = casadi.SX.sym("multipliers", self.height)
        hessian = casadi.hessian(casadi.dot(multipliers, self._f), self._t)[0]
        return Batched([self._t, self._p, multipliers], casadi.cse(hessian))
