"""Where a search starts: at draws of the prior, at the user's values, or at an earlier fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epibayes.errors import EpibayesError, nearest
from epibayes.inference.density.compiled import Density

InitialValues = Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike] | None]

_CANDIDATES = 400
_MOST_EARLIER = 1000  # draws


def candidates(
    density: Density, prior: Mapping[str, np.ndarray] | None, rng: np.random.Generator
) -> np.ndarray:
    """Draws of the prior, unconstrained. A variable that has none gets standard normals."""
    known = {name: value for name, value in (prior or {}).items() if name in density.variables}
    count = min([_CANDIDATES, *map(len, known.values())])
    x = rng.standard_normal((count, density.size))
    return _overlaid(density, x, {name: value[:count] for name, value in known.items()})


def spread_of(x: np.ndarray) -> np.ndarray:
    """A standard deviation of each column that heavy tails do not move."""
    low, high = np.quantile(x[np.isfinite(x).all(axis=1)], [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, 1.0)


def _overlaid(density: Density, x: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """`x` with other values for some variables, or for the leading entries of a vector."""
    if not values:
        return x
    whole = density.constrain(x)
    for name, value in values.items():
        shared = tuple(map(slice, np.minimum(value.shape, whole[name].shape)))
        whole[name][shared] = value[shared]
    return density.unconstrain(whole)


def initial_points(density: Density, given: InitialValues | None, others: np.ndarray) -> np.ndarray:
    """A point for each mapping. What it leaves out is the median of `others`."""
    middle, points = np.nanmedian(others, axis=0)[None], [others[:0]]
    for values in filter(None, [given] if isinstance(given, Mapping) else given or []):
        shaped = {}
        for name, value in values.items():
            if name not in density.variables:
                raise EpibayesError(
                    f"initvals names '{name}', which has no prior. "
                    f"{nearest(name, density.variables)}"
                )
            shape = density.variables[name]
            try:
                shaped[name] = np.broadcast_to(np.asarray(value, dtype=float), shape)[None]
            except (TypeError, ValueError):
                what = f"numbers of shape {shape}" if shape else "a number"
                raise EpibayesError(f"In initvals, {name} must be {what}, not {value!r}.") from None
        point = _overlaid(density, middle, shaped)
        if not (np.isfinite(point).all() and np.isfinite(density(point[0])[0])):
            raise EpibayesError(
                f"The posterior is zero at the initvals {dict(values)}. Give values strictly "
                "inside the priors' ranges at which the data are possible, or give none."
            )
        points.append(point)
    return np.vstack(points)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What an earlier fit learned: draws along the first axis, and its record."""

    values: Mapping[str, np.ndarray]
    record: Mapping[str, Any]

    @classmethod
    def of(cls, given: Any) -> WarmStart:
        """From a fit, from draws by name, or from a mapping with "values" and "record"."""
        if isinstance(given, cls):
            return given
        if hasattr(given, "idata") and hasattr(given, "record"):
            arrays = {str(k): v.to_numpy() for k, v in given.idata["posterior"].data_vars.items()}
            return cls({k: v.reshape(-1, *v.shape[2:]) for k, v in arrays.items()}, given.record)
        if not isinstance(given, Mapping):
            raise EpibayesError(f"warm_start must be an earlier fit, not {given!r}.")
        nested = isinstance(given.get("values"), Mapping)
        values, record = (given["values"], given.get("record", {})) if nested else (given, {})
        return cls({name: np.asarray(value) for name, value in values.items()}, record)

    def draws(self, density: Density, others: np.ndarray) -> np.ndarray:
        """The draws, unconstrained. What is new since then comes from the rows of `others`."""
        values = _matching(density, self.values)
        if not values:
            raise EpibayesError(
                "warm_start is a fit of another model: it has none of the parameters "
                f"{', '.join(density.variables)}. Fit without it."
            )
        count = min(map(len, values.values()))
        rows = np.linspace(0, count - 1, min(count, _MOST_EARLIER)).astype(int)
        filler = others[np.arange(len(rows)) % len(others)]
        x = _overlaid(density, filler, {name: value[rows] for name, value in values.items()})
        return x[np.isfinite(x).all(axis=1)]

    def summits(self, density: Density, others: np.ndarray) -> np.ndarray:
        """Starts that lead to the earlier modes: those modes, and a few of the draws."""
        x, middle = self.draws(density, others), np.nanmedian(others, axis=0)[None]
        places = [mode["at"] for mode in self.record.get("modes", ())]
        lifted = ({name: np.array([value]) for name, value in at.items()} for at in places)
        modes = [_overlaid(density, middle, _matching(density, at)) for at in lifted]
        return np.vstack([*modes, x[:: len(x) // (2 if modes else 6) + 1]])

    def spread(self, density: Density, others: np.ndarray) -> np.ndarray:
        """The scale of the prior, or a stand-in where `others` are not its draws."""
        x = self.draws(density, others)
        return np.maximum(spread_of(others), spread_of(x)) if len(x) else spread_of(others)


def _matching(density: Density, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    shapes = density.variables
    return {k: v for k, v in values.items() if k in shapes and v.ndim == 1 + len(shapes[k])}
