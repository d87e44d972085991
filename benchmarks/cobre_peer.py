"""State the Brazilian system for cobre-python 0.18, which needs Python 3.12 and pyarrow.

Each month has one block of one hour, so costs and powers keep their numbers.
"""

import json
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.brazil import DISCOUNT, REGIONS, months, sheet

VOLUME = 0.0036  # Cubic hectometres that a flow of one gives in an hour.
DAYS = 30
START = date(2020, 1, 1)
NEVER = 1e5  # A penalty that no solution pays.
NEXT_TO_NOTHING = 1e-6  # Penalties must be positive.


def entities(rows):
    return [
        {"id": i, "name": f"e{i}", "operational_start_date": str(START), **each}
        for i, each in enumerate(rows)
    ]


def system(demands):
    """Return the files of the plants and lines, and the monthly limits of the shortfalls."""
    hydro, lines, tolls = sheet("hydro"), sheet("exchange"), sheet("exchange_cost")
    hydros, thermals, limits = [], [], []
    for r in range(REGIONS):
        most = float(hydro.UB[f"hydro_{r}"])
        ranges = {"min_turbined_m3s": 0, "max_turbined_m3s": most}
        ranges |= {"min_generation_mw": 0, "max_generation_mw": most}
        hydros.append(
            {
                "reservoir": {"min_storage_hm3": 0, "max_storage_hm3": VOLUME * hydro.UB.iloc[r]},
                "outflow": {"min_outflow_m3s": 0},
                "generation": {"model": "constant_productivity", **ranges},
                "unit_groups": [{"id": 0, "name": "all", "bus_id": r, **ranges}],
            }
        )
        plants = sheet(f"thermal_{r}").to_numpy().tolist()
        # A tier of shortfall is a share of the month's demand, so it is stated as a plant.
        for cost, share in sheet("deficit").to_numpy():
            number = len(thermals) + len(plants)
            limits += [(number, t, share * each) for t, each in enumerate(demands[:, r])]
            plants.append((0, share * demands[:, r].max(), cost))
        thermals += [
            {"bus_id": r, "cost_per_mwh": cost, "generation": {"min_mw": low, "max_mw": high}}
            for low, high, cost in plants
        ]
    lines = lines.to_numpy(float)
    links = [
        {
            "source_bus_id": a,
            "target_bus_id": b,
            "capacity": {"direct_mw": lines[a, b], "reverse_mw": lines[b, a]},
            "exchange_cost": tolls.iloc[a, b],
        }
        for a, b in np.argwhere(np.triu(lines + lines.T)).tolist()
    ]
    whole = {"start_stage_id": 0, "model": "constant_productivity", "productivity_mw_per_m3s": 1}
    models = [
        {"hydro_id": r, "selection_mode": "stage_ranges", "stage_ranges": [whole]}
        for r in range(REGIONS)
    ]
    files = {
        "system/buses": {"buses": entities([{}] * len(lines))},
        "system/hydros": {"hydros": entities(hydros)},
        "system/thermals": {"thermals": entities(thermals)},
        "system/lines": {"lines": entities(links)},
        "system/hydro_production_models": {"production_models": models},
    }
    return files, limits


def penalties():
    broken = ["evaporation_violation", "filling_target_violation", "water_withdrawal_violation"]
    broken += [
        f"{each}_violation_below" for each in ("generation", "outflow", "storage", "turbined")
    ]
    hydro = {f"{each}_cost": NEVER for each in [*broken, "outflow_violation_above"]}
    hydro |= {"spillage_cost": 0.001, "turbined_cost": NEXT_TO_NOTHING, "diversion_cost": 1}
    return {
        "bus": {"deficit_segments": [{"depth_mw": None, "cost": NEVER}], "excess_cost": NEVER},
        "hydro": hydro,
        "line": {"exchange_cost": 0.001},
        "non_controllable_source": {"curtailment_cost": 1},
    }


def write_case(folder, count, paths, seed):
    own, first = months(count, False)
    demands = np.array([each.demand for each in own])
    files, limits = system(demands)
    stages = [
        {
            "id": t,
            "start_date": str(START + timedelta(DAYS * t)),
            "end_date": str(START + timedelta(DAYS * (t + 1))),
            "blocks": [{"id": 0, "name": "all", "hours": 1}],
            "num_openings": len(month.outcomes),
        }
        for t, month in enumerate(own)
    ]
    graph = {"type": "finite_horizon", "annual_discount_rate": DISCOUNT ** (-365.25 / DAYS) - 1}
    storage = [{"hydro_id": r, "value_hm3": VOLUME * each} for r, each in enumerate(first)]
    files |= {
        "stages": {"policy_graph": graph, "stages": stages},
        "penalties": penalties(),
        "initial_conditions": {"storage": storage, "filling_storage": []},
        "config": {
            "training": {
                "selection": {"method": "sampled", "forward_passes": paths},
                "stopping_rules": [{"type": "iteration_limit", "limit": 2000}],
                "scenario_source": {"seed": seed, "openings": {"source": "file"}},
                "cut_selection": {"selection": {"method": "lml1"}},
                "tree_seed": seed,
            },
            "simulation": {"enabled": False},
            "modeling": {"inflow_non_negativity": {"method": "none"}},
        },
    }
    # An inflow is its mean, plus its deviation times an opening.
    inflows = [each.outcomes[:, :REGIONS] for each in own]
    means = [each.mean(axis=0) for each in inflows]
    tables = {
        "constraints/thermal_bounds": ("thermal_id stage_id max_generation_mw", limits),
        "scenarios/load_seasonal_stats": (
            "bus_id stage_id mean_mw std_mw",
            [(b, t, each, 0.0) for (t, b), each in np.ndenumerate(demands)],
        ),
        "scenarios/inflow_seasonal_stats": (
            "hydro_id stage_id mean_m3s std_m3s",
            [(r, t, each, each) for (t, r), each in np.ndenumerate(means)],
        ),
        "scenarios/noise_openings": (
            "stage_id opening_index entity_index value",
            [
                (t, k, r, each)
                for t in range(count)
                for (k, r), each in np.ndenumerate(inflows[t] / means[t] - 1)
            ],
        ),
    }
    for name in ("system", "scenarios", "constraints"):
        (folder / name).mkdir()
    for name, content in files.items():
        (folder / f"{name}.json").write_text(json.dumps(content))
    for name, (header, rows) in tables.items():
        frame = pd.DataFrame(rows, columns=header.split())
        kinds = {c: "int32" for c in frame if c.endswith("_id")}
        kinds |= {c: "uint32" for c in frame if c.endswith("_index")}
        frame.astype(kinds).to_parquet(folder / f"{name}.parquet", compression="zstd")


def by_cobre(count, goal, limit, seed, paths=6):
    """Return the seconds and the bound, once that reaches `goal` or after `limit` seconds.

    Of the numbers of `paths` in a pass that were tried, the default was the fastest.
    """
    import cobre

    seen = []

    def watch(event):
        seen.append((time.perf_counter() - start, event["lower_bound"]))
        return seen[-1][0] > limit or seen[-1][1] >= goal

    with tempfile.TemporaryDirectory() as folder:
        write_case(Path(folder), count, paths, seed)
        start = time.perf_counter()
        cobre.run.run(folder, threads=1, on_iteration=watch)
    return next((each for each in seen if each[1] >= goal), seen[-1])
