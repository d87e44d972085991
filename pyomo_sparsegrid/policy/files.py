"""A policy's file: JSON, with a format version. docs/horizons.md describes it."""

import json
import math
import os
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from pyomo_sparsegrid.errors import ScenarioLimitError, SparseGridError, listed
from pyomo_sparsegrid.expressions.graph import NUMPY, Node, evaluate, total
from pyomo_sparsegrid.horizon.convex_terms import limits_of
from pyomo_sparsegrid.horizon.linear_stages import Units
from pyomo_sparsegrid.horizon.rules import FINEST_STEP, rule_at_step
from pyomo_sparsegrid.horizon.stages import Horizon
from pyomo_sparsegrid.methods.options import solve_options
from pyomo_sparsegrid.methods.sddp.chain import PlacedCut
from pyomo_sparsegrid.methods.sddp.stage_program import Cut
from pyomo_sparsegrid.policy.trained import RULE_OPTIONS, Trained, untrained
from pyomo_sparsegrid.quadrature.arrays import HUGE

FORMAT = "pyomo_sparsegrid policy"
VERSION = 1  # Of the file format. Every later release must read all earlier ones.
_LARGEST = 2**28  # Bytes.
_SAME = 1e-9  # Fingerprints of one model differ by rounding between machines.
_FARTHEST_UNIT = 1e100
_LOSSES = 4096  # A measure is known by its weights on so many. Stored fingerprints depend on it.
_OF_THE_SUM = 1e-3  # With `_SAME`, the rounding of a long sum in a fingerprint.


def fingerprint(horizon: Horizon) -> dict[str, float]:
    """Return a number for each part of the model, which changes if that part does."""
    sums: dict[str, float] = defaultdict(float)

    def draw(name: str) -> float:
        return 1 + zlib.crc32(name.encode()) / 2**32

    def add(part: str, name: str, values: Iterable[float]) -> None:
        # The logarithm keeps a large number from hiding a change in a small one.
        for i, value in enumerate(np.nan_to_num(list(values), posinf=HUGE, neginf=-HUGE)):
            sums[part] += (
                draw(f"{name} {i}") * math.copysign(1000 + math.log(abs(value)), value)
                if value
                else 0.0
            )

    def leaf(node: Node) -> float:
        names = {"local": lambda: node.value.name, "random": lambda: str(node.value)}
        return np.float64(draw(names[node.op]()) if node.op in names else node.value)

    for t, stage in enumerate(horizon.stages):
        with np.errstate(all="ignore"):
            for row in stage.rows:
                add(
                    f"constraint '{row.name.split('[')[0].split(' up to ')[0]}'",
                    f"{t} {row.name} {row.lower is None}",
                    evaluate(row.nodes, leaf, NUMPY),
                )
            add("the objective", str(t), evaluate([total(stage.costs)], leaf, NUMPY))
        for variable in stage.variables:
            add(
                f"variable '{variable.name.split('[')[0].split(' up to ')[0]}'",
                f"{t} {variable.name}",
                [*limits_of(variable), 1 + variable.integer],
            )
        if (own := stage.randomness) is not None:
            add("the Markov transitions", str(t), own.transition.ravel())
            for j, rule in enumerate(rule_at_step(joint, 0, 0) for joint in own.joints):
                for member, column in zip(own.members, rule.nodes.T, strict=True):
                    moments = [
                        rule.weights @ abs(column) ** k + rule.weights @ column / 2
                        for k in (1, 2, 3)
                    ]
                    add(
                        f"the distribution of '{horizon.calendar.family(member)}'",
                        f"{t} {j} {member.local_name}",
                        moments,
                    )
    add(
        "cvar_weight or alpha",
        "",
        horizon.measure.weights(
            np.arange(_LOSSES, dtype=float), np.full(_LOSSES, 1 / _LOSSES)
        ).cumsum()[::65],
    )
    return dict(sums)


def content_of(trained: Trained) -> dict[str, Any]:
    """Cuts are in the user's units, so they do not depend on how a release scales a model."""
    chain = trained.chain
    stages = [
        {
            "states": [each.name for each in stage.stage.outgoing],
            "step": step,
            "cuts": [],
            "feasibility_cuts": [],
        }
        for stage, step in zip(chain.stages, trained.steps, strict=True)
    ]
    for t, j, cut, _ in trained.cuts:
        stage = chain.stages[t]
        unit = 1.0 if cut.feasibility else stage.cost_unit
        row = [j, unit * cut.constant, *(unit * cut.slopes / stage.sizes[stage.outgoing]).tolist()]
        cast(list[Any], stages[t]["feasibility_cuts" if cut.feasibility else "cuts"]).append(row)
    return {
        "format": FORMAT,
        "version": VERSION,
        "periods": list(map(str, chain.horizon.calendar.periods)),
        "fingerprint": fingerprint(chain.horizon),
        "rules": trained.rules_from,
        "units": asdict(chain.units),
        "stages": stages,
    }


def write_policy(path: str | os.PathLike[str], trained: Trained) -> None:
    """Write to a file beside `path`, which then takes its place, so a failure leaves that alone."""
    content = content_of(trained)
    target = Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with open(draft, "x", encoding="utf-8") as file:
            json.dump(content, file, allow_nan=False, default=lambda number: number.tolist())
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise SparseGridError(
            f"The policy cannot be written to '{target}': {error.strerror}."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _content(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > _LARGEST
            text = b"" if too_large else file.read(_LARGEST)
    except OSError as error:
        raise SparseGridError(f"The policy '{path}' cannot be read: {error.strerror}.") from None
    if too_large:
        raise ScenarioLimitError(
            f"'{path}' is over {_LARGEST:,} bytes, which no policy is. Check the path."
        )
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        raise SparseGridError(
            f"'{path}' is cut off, or is no JSON. Save the policy again."
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise SparseGridError(f"'{path}' is no policy. Give a file that Policy.save wrote.")
    if content.get("version") != VERSION:
        raise SparseGridError(
            f"'{path}' has format version {content.get('version')!r:.20}, and this release reads "
            f"{VERSION}. Upgrade pyomo_sparsegrid."
        )
    return content


def read_policy(path: str | os.PathLike[str], horizon: Horizon) -> Trained:
    return trained_from(_content(Path(path)), horizon, f"'{path}'")


def trained_from(content: Mapping[str, Any], horizon: Horizon, what: str) -> Trained:
    try:
        _require_same_model(content["periods"], content["fingerprint"], horizon, what)
        return _trained(content, horizon)
    except SparseGridError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise SparseGridError(f"{what} is damaged ({error!r:.80}). Save it again.") from None


def _require_same_model(
    periods: Sequence[str], theirs: Mapping[str, float], horizon: Horizon, what: str
) -> None:
    ours = fingerprint(horizon)
    parts = [
        k
        for k in {**ours, **theirs}
        if not abs(ours.get(k, math.nan) - theirs.get(k, math.nan))
        <= _SAME * (10 + _OF_THE_SUM * abs(ours.get(k, 0)))
    ]
    if list(periods) != list(map(str, horizon.calendar.periods)):
        parts = [f"the periods ({len(periods)} against {len(horizon.calendar.periods)})"]
    if parts:
        raise SparseGridError(
            f"{what} is the policy of another model. They differ in {listed(parts, 4):.400}. Use "
            "the model that it was trained on, or solve this one."
        )


def _trained(content: Mapping[str, Any], horizon: Horizon) -> Trained:
    steps = [
        None if each["step"] is None else min(abs(int(each["step"])), FINEST_STEP)
        for each in content["stages"]
    ]
    rules_from = {name: content["rules"][name] for name in RULE_OPTIONS}
    if len(steps) != len(horizon.stages):
        raise ValueError("the number of stages")
    units = Units(**content.get("units", {}))
    sizes = [*units.curves.values(), 1.0 if units.cost is None else units.cost]
    if not all(1 / _FARTHEST_UNIT < each < _FARTHEST_UNIT for each in sizes):
        raise ValueError("the units")
    options = solve_options(**{k: v for k, v in rules_from.items() if v is not None})
    start = untrained(horizon, options, steps, units)
    cuts: list[PlacedCut] = []
    for t, (stage, own) in enumerate(zip(start.chain.stages, content["stages"], strict=True)):
        names = [each.name for each in stage.stage.outgoing]
        if sorted(own["states"]) != sorted(names):
            raise ValueError(f"the states of stage {t}")
        order = 2 + np.array([own["states"].index(name) for name in names], int)
        for kind, unit in (("cuts", stage.cost_unit), ("feasibility_cuts", 1.0)):
            table = np.array(own[kind], float).reshape(len(own[kind]), 2 + len(names))
            if not (
                np.isfinite(table).all()
                and np.isin(table[:, 0], range(len(start.chain.rules[t]))).all()
            ):
                raise ValueError(f"the cuts of stage {t}")
            for row in table:
                slopes = row[order] * stage.sizes[stage.outgoing] / unit
                cuts.append((t, int(row[0]), Cut(row[1] / unit, slopes, kind != "cuts"), None))
    return replace(start, cuts=cuts)
