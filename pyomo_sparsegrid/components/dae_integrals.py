"""Pyomo's discretisation leaves an Integral in a sub-block on its original points."""

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.dae import ContinuousSet, Integral


def is_discretised(continuous_set: ContinuousSet) -> bool:
    return "scheme" in continuous_set.get_discretization_info()


def stale_integrals(model: BlockData) -> list[ComponentBase]:
    """Those that Pyomo did bring up to date are Expressions by now."""
    found = model.component_objects(Integral, descend_into=True)
    return [
        item for each in found if is_discretised(each.get_continuousset()) for item in each.values()
    ]


def refresh_integrals(model: BlockData) -> None:
    for item in stale_integrals(model):
        component = item.parent_component()
        # The rule holds the trapezoid sum, and Pyomo has no public way to run it again.
        item.set_value(component._rule(component.parent_block(), item.index()))
