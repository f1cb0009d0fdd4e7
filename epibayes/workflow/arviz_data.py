"""A fit's groups as ArviZ's functions expect them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from epibayes.inference.results import ALL_SERIES


def with_terms_by_series(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups with the log-likelihood of several series also under each one's name.

    `az.loo` needs a single variable, and `az.loo_pit` one for each series. So the series' own terms
    are coordinates, which can be selected by name and do not count as variables.
    """
    terms, observed = groups.get("log_likelihood"), groups.get("observed_data")
    if terms is None or observed is None or ALL_SERIES not in terms:
        return dict(groups)
    joined, names = terms[ALL_SERIES].to_numpy(), terms["series"].to_numpy()
    by_series = {}
    for name, data in observed.items():
        own = joined[..., np.flatnonzero(names == name)]
        if own.shape[-1] == data.size:
            shape = (*joined.shape[:2], *data.shape)
            by_series[name] = xr.DataArray(
                own.reshape(shape), data.coords, ("chain", "draw", *data.dims)
            )
    # An observation's date gives way to the axis of that name.
    clashing = {str(dim) for data in by_series.values() for dim in data.dims[2:]} & {*terms.coords}
    terms = terms.rename({name: f"observation_{name}" for name in clashing})
    return {**groups, "log_likelihood": terms.assign_coords(by_series)}
