"""Parameters that drift, laid over a study's fitted period and given their priors."""

from __future__ import annotations

import dataclasses
import math
import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epibayes.arrays import Moment
from epibayes.dynamics.clock import Clock, plain
from epibayes.dynamics.schedules.base import is_number
from epibayes.dynamics.schedules.drift import Autoregression, Drift, GaussianProcess, Spline
from epibayes.errors import EpibayesError
from epibayes.specification.parameters import Definition, Parameters, define
from epibayes.specification.priors import Prior
from epibayes.specification.records import about
from epibayes.specification.walk_paths import (
    SEED,
    AutoregressivePath,
    GaussianPath,
    SplinePath,
    WalkPath,
)

__all__ = ["SEED", "dimensions", "expand", "is_walk", "notes", "with_dims"]

MAX_KNOTS = 5_000
MAX_WAVES = 500
# About the smallest step that counts can resolve. An estimated sigma above it sets the prior of the
# steps, and one below it scales them: either form alone has a funnel in the other's range.
_RESOLVED = 0.05
_UNSTATED = "steps shared by all units, as units= is not given"


def is_walk(definition: object) -> bool:
    """Whether a study's definition drifts."""
    return isinstance(definition, WalkPath)


def expand(
    definitions: Mapping[str, Any], clock: Clock, last: Moment, units: Mapping[str, Sequence[Any]]
) -> dict[str, Any]:
    """The definitions with each drift laid out up to `last`, and its priors added.

    `units` holds the labels of the study's units under the name of their axis, if it has any.
    """
    result = dict(definitions)
    for name, drift in definitions.items():
        if not isinstance(drift, Drift):
            continue
        with about("parameters", name):
            path, added = _laid_out(name, drift, clock, last, units)
            if isinstance(definitions.get(path.steps), Prior):  # of the fitted steps alone
                added.pop(path.steps)
                path = dataclasses.replace(path, shrink=1)
            for key in added.keys() & definitions.keys():
                raise EpibayesError(
                    f"'{key}' is declared, and is also the name that the "
                    f"{drift.kind.replace('_', ' ')} {name} gives to a part of itself. Rename the "
                    "parameter."
                )
        result |= {name: path, **added, SEED: 0}
    return result


def _laid_out(
    name: str, drift: Drift, clock: Clock, last: Moment, units: Mapping[str, Sequence[Any]]
) -> tuple[WalkPath, dict[str, Definition]]:
    each = list(units) if drift.units == "each" else []
    if drift.units == "each" and not units:
        raise EpibayesError(
            f'{name} has units="each", but the study has no units. For strata, give a table with '
            f"one {drift.kind} for each label."
        )
    added: dict[str, Definition] = {}
    names = {}
    for part in drift.parts:
        value = define(f"{part} of {name}", getattr(drift, part))
        if isinstance(value, Prior) and part == drift.parts[0]:
            value = with_dims(value, each)
        names[part] = (
            f"{name}_{part}".lstrip("_") if isinstance(value, Prior) else f"_{name}_{part}"
        )
        added[names[part]] = value
    sigma, steps = names["sigma"], f"{name}_steps".lstrip("_")
    written = [f"{key}={added[k] if k[0] == '_' else k}" for key, k in names.items()]
    written += [f"every={drift.every:g}"]
    written += [f"units={drift.units}" if drift.units else _UNSTATED] * bool(units)
    fields: dict[str, Any] = {
        "level": names.pop(drift.parts[0]),
        **names,
        "steps": steps,
        "every": drift.every,
        "scale": drift.scale,
        "stream": zlib.crc32(name.encode()),
        "text": f"{drift.kind}({', '.join(written)})",
    }
    kind, own = _layout(name, drift, clock, last)
    spread = (
        sigma if isinstance(added[sigma], np.ndarray) else f"sqrt({sigma}^2 + {_RESOLVED**2:g})"
    )
    if kind is GaussianPath:
        spread = "1"
    elif spread != sigma:
        fields["shrink"] = f"baseline({sigma} / {spread})"
    # Among units the steps need an axis of their own, or they might be taken for one a unit.
    shape = f"dims={[steps.removesuffix('s'), *each]!r}" if units else f"shape={own['count']}"
    added[steps] = Prior(f"Normal(mu=0, sigma={spread}, {shape})")
    if each:
        added[f"_{name}_unit"] = np.arange(float(len(units[each[0]])))
        fields["seed"] = f"{SEED} + _{name}_unit"
    return kind(**fields, **own), added


def _layout(
    name: str, drift: Drift, clock: Clock, last: Moment
) -> tuple[type[WalkPath], dict[str, Any]]:
    """The kind of path, with its knots and the number of its steps."""
    first = clock.change_time(drift.start[0]) if drift.start else 0.0
    intervals = max(math.ceil((clock.time(last) - first) / drift.every - 1e-9), 1)
    kind: type[WalkPath] = WalkPath
    fine, limit = 1, MAX_KNOTS
    fields: dict[str, Any] = {"count": intervals}
    if isinstance(drift, Spline):
        kind, fields = SplinePath, {"count": intervals + 2}
    elif isinstance(drift, Autoregression):
        kind, fields = AutoregressivePath, {"count": intervals + 1}
    elif isinstance(drift, GaussianProcess):
        margin = drift.margin or 2 * (drift.length if is_number(drift.length) else 8 * drift.every)
        count = intervals + math.ceil(2 * margin / drift.every)
        kind, fields = GaussianPath, {"count": count, "margin": margin, "kernel": drift.kernel}
        fine, limit = GaussianPath.knots_in_step(drift.every), MAX_WAVES
    if fields["count"] > limit:
        raise EpibayesError(
            f"The {drift.kind.replace('_', ' ')} {name} would take {fields['count']:,} steps; the "
            f"limit is {limit:,}. Raise its `every`."
        )
    knots = (first + i * drift.every / fine for i in range(intervals * fine + 1))
    return kind, fields | {"at": [plain(clock.at(time)) for time in knots]}


def with_dims(prior: Prior, axes: Sequence[str]) -> Prior:
    """A prior without a shape, repeated independently along these axes."""
    if not axes or prior.dims or re.search(r"\bshape\s*=", str(prior)):
        return prior
    opening = str(prior).removesuffix(")").rstrip(", ")
    return Prior(f"{opening}{'' if opening.endswith('(') else ', '}dims={list(axes)!r})")


def dimensions(definitions: Parameters) -> dict[str, list[int]]:
    """Labels for the axes of the steps that have one."""
    paths = (path for path in definitions.values() if isinstance(path, WalkPath))
    return {
        dim: list(range(path.count))
        for path in paths
        for dim in definitions.priors[path.steps].dims[:1]
    }


def notes(definitions: Parameters) -> list[str]:
    """A sentence for each drift that all units share without the study having said so."""
    return [
        f'All units take the same steps in {name.lstrip("_")}. Give it units="each" for a path in '
        'each unit, or units="shared" if that is meant.'
        for name, path in definitions.items()
        if isinstance(path, WalkPath) and _UNSTATED in path.text
    ]
