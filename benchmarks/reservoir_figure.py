"""Draw docs/reservoir.png, from the first example of docs/horizons.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pyomo_sparsegrid as sg

DOCS = Path(__file__).parents[1] / "docs"

if __name__ == "__main__":
    names = {}
    exec(re.search(r"```python\n(.*?)```", (DOCS / "horizons.md").read_text(), re.S)[1], names)
    policy = names["results"].policy
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    sg.plot_fan(policy, "volume", ax=left)
    volumes = np.linspace(0, 300, 61)
    for month in (2, 6, 11):
        name = f"volume[{month - 1}]"
        values = [-policy.marginal_values(month, {name: each})[name] for each in volumes]
        right.plot(volumes, values, label=f"month {month}")
    right.set(xlabel="volume", ylabel="water value")
    right.legend()
    figure.savefig(DOCS / "reservoir.png", dpi=90)
