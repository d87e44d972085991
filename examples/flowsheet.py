"""Size two IDAES reactors in series, for an uncertain feed rate and temperature.

    minimise  500 (V1 + V2) + E[NaOH left in the outlet]

The whole flowsheet is the block. Its fixed inlet variables are the random parameters, and the
volumes, which all scenarios share, are its first stage. It needs the `idaes` extra.
"""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models.unit_models import CSTR
from pyomo.network import Arc
from scipy import special, stats

from pyomo_sparsegrid import Expectation

FEED = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 1e-3, "Ethanol": 1e-3}


def flowsheet():
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.thermo = saponification_thermo.SaponificationParameterBlock()
    fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.thermo
    )
    options = {"property_package": fs.thermo, "reaction_package": fs.kinetics}
    fs.first, fs.second = (CSTR(has_heat_of_reaction=True, **options) for _ in range(2))
    fs.pipe = Arc(source=fs.first.outlet, destination=fs.second.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    for tank in (fs.first, fs.second):
        tank.volume[0].bounds, tank.volume[0].value = (1e-4, 1), 1e-2
    inlet = fs.first.inlet
    inlet.flow_vol.fix(1e-3)
    inlet.temperature.fix(303)
    inlet.pressure.fix(101325)
    for name, concentration in FEED.items():
        inlet.conc_mol_comp[0, name].fix(concentration)
    return m, inlet, fs.second.outlet.conc_mol_comp[0, "NaOH"]


m, inlet, left = flowsheet()
volumes = [m.fs.first.volume[0], m.fs.second.volume[0]]
random = pyo.ComponentMap()
random[inlet.flow_vol[0]] = stats.uniform(8e-4, 4e-4)
random[inlet.temperature[0]] = stats.uniform(300, 6)
m.left = Expectation(block=m.fs, distribution=random, expr=left, first_stage=volumes)
m.obj = pyo.Objective(expr=500 * sum(volumes) + m.left)
pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m, level=3))

# The check: simulate the chosen design alone at each point of a 4 by 4 Gauss rule.
plant, inlet, left = flowsheet()
plant.fs.first.volume.fix(volumes[0].value)
plant.fs.second.volume.fix(volumes[1].value)
rule, simulated = list(zip(*special.roots_sh_legendre(4), strict=True)), 0.0
for (u, first), (v, second) in ((a, b) for a in rule for b in rule):
    inlet.flow_vol.fix(8e-4 + 4e-4 * u)
    inlet.temperature.fix(300 + 6 * v)
    pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid.ipopt").solve(plant))
    simulated += first * second * left.value

print("volumes, litres:", *(f"{1000 * volume.value:.3f}" for volume in volumes))
print(f"mean NaOH left, mol/m3: {pyo.value(m.left):.6f} (known: {simulated:.6f})")
