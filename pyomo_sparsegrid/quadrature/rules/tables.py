"""The two classical nested sequences, tabulated because the long ones take seconds to compute.

``python -m pyomo_sparsegrid.quadrature.rules.tables`` writes ``tables.json`` again.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np

from pyomo_sparsegrid.quadrature.distributions.marginals import UNIFORM, Marginal, StandardNormal
from pyomo_sparsegrid.quadrature.rules.patterson import prescribed_rules
from pyomo_sparsegrid.quadrature.rules.recurrence import Rule

_FILE = Path(__file__).with_name("tables.json")

# Gauss-Kronrod-Patterson (Patterson, 1968) and Genz-Keister (Genz and Keister, 1996).
SEQUENCES: dict[Marginal, tuple[str, tuple[int, ...]]] = {
    UNIFORM: ("gkp", (2, 4, 8, 16, 32, 64, 128)),
    StandardNormal(): ("genz_keister", (2, 6, 10, 16)),
}


@cache
def tabulated_rules(marginal: Marginal) -> list[Rule]:
    table = json.loads(_FILE.read_text(encoding="utf-8"))[SEQUENCES[marginal][0]]
    return [
        Rule(np.array(table["nodes"][: len(weights)]), np.array(weights), degree)
        for weights, degree in zip(table["weights"], table["degrees"], strict=True)
    ]


def write_tables() -> None:
    tables = {}
    for marginal, (name, steps) in SEQUENCES.items():
        rules = prescribed_rules(marginal, steps)
        tables[name] = {
            "nodes": rules[-1].nodes.tolist(),
            "weights": [rule.weights.tolist() for rule in rules],
            "degrees": [rule.degree for rule in rules],
        }
    _FILE.write_text(json.dumps(tables) + "\n", encoding="utf-8")


if __name__ == "__main__":
    write_tables()
