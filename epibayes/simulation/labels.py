"""Names and labels for the axes of results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.dynamics.expressions.parsing import NAME, Expression
from epibayes.specification import units
from epibayes.specification.declaration import Declaration

if TYPE_CHECKING:
    import xarray as xr


def series_dims(study: Declaration) -> dict[str, tuple[str, pd.Index]]:
    """The axis of each series that has data: "date" (or "time"), or its own if its rows differ."""
    index = study.fitted_index
    observed = {name: series for name, series in study.series.items() if len(series.rows)}
    common = max((series.rows for series in observed.values()), key=len, default=np.zeros(0))
    dims = {}
    for name, series in observed.items():
        dim = index.name if np.array_equal(series.rows, common) else f"{name}_{index.name}"
        dims[name] = (dim, index[series.rows].rename(dim))
    return dims


def dims_of(study: Declaration, expression: Expression, shape: Sequence[Any]) -> tuple[str, ...]:
    """Names for a value's own axes, from the priors that it rests on."""
    name = expression.text if NAME.fullmatch(expression.text) else "value"
    priors, lengths = study.definitions.priors, {k: len(v) for k, v in study.dimensions.items()}
    if name in priors and priors[name].dims:
        return priors[name].dims
    inputs = [] if name in priors else study.inputs_of([expression])
    candidates = [dim for key in inputs if key in priors for dim in priors[key].dims]
    candidates += ["stage"] * ("Rc" in inputs)
    candidates += units.axes(study)
    dims: list[str] = []
    for axis, length in enumerate(shape):
        fitting = (dim for dim in candidates if lengths.get(dim) == length and dim not in dims)
        dims.append(next(fitting, f"{name}_dim_{axis}"))
    return tuple(dims)


def labelled(
    study: Declaration, expression: Expression, value: np.ndarray, index: pd.Index, chains: int
) -> xr.DataArray:
    """A result of `Draws.evaluate` with the axes (chain, draw, its own, rows if it has any)."""
    dims = dims_of(study, expression, value.shape[1:-1])
    coords = {dim: list(study.dimensions[dim]) for dim in dims if dim in study.dimensions}
    if value.shape[-1] == 1:
        return by_chain(value[..., 0], chains, dims, coords)
    return by_chain(value, chains, (*dims, index.name), coords | {index.name: index})


def by_chain(value: np.ndarray, chains: int, dims: Sequence[str], coords: Any) -> xr.DataArray:
    """An array with the draws along its first axis, split into (chain, draw)."""
    import xarray as xr

    value = value.reshape(chains, -1, *value.shape[1:])
    every = ("chain", "draw", *dims)
    numbered = {dim: np.arange(length) for dim, length in zip(every, value.shape, strict=True)}
    return xr.DataArray(value, dims=every, coords=numbered | dict(coords))
