"""Posterior summaries: one row for each scalar, with 95% equal-tailed intervals."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epibayes import compat
from epibayes.dynamics.clock import plain

if TYPE_CHECKING:
    import xarray as xr


ESTIMATES = ["mean", "sd", "q2.5", "median", "q97.5"]
DIAGNOSTICS = ["mcse", "ess_bulk", "ess_tail", "r_hat"]
INTERVAL = "95% equal-tailed"


def scalars(dataset: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each element of each variable, named like `Rc[early]`, as (chain, draw)."""
    for name, variable in dataset.data_vars.items():
        values = variable.to_numpy()
        labels = [
            [plain(x) if isinstance(x, pd.Timestamp) else x for x in variable.get_index(dim)]
            for dim in variable.dims[2:]
        ]
        flat = values.reshape(*values.shape[:2], -1)
        for i, label in enumerate(itertools.product(*labels)):
            yield (f"{name}[{', '.join(map(str, label))}]" if label else name), flat[:, :, i]


def estimates(draws: np.ndarray) -> dict[str, float]:
    """Mean, sd and quantiles. NaN draws are left out; infinite ones, for "never", are not."""
    values = np.ravel(draws)
    values = values[~np.isnan(values)]
    if not len(values):
        return dict.fromkeys(ESTIMATES, np.nan)
    levels = [0.025, 0.5, 0.975]
    finite = np.isfinite(values).all()
    quantiles = np.quantile(values, levels, method="linear" if finite else "inverted_cdf")
    with np.errstate(invalid="ignore", over="ignore"):
        moments = [values.mean(), values.std(ddof=min(len(values) - 1, 1))]
    return dict(zip(ESTIMATES, map(float, [*moments, *quantiles]), strict=True))


def summarize(posterior: xr.Dataset, chains: bool = True) -> pd.DataFrame:
    """Estimates, and ArviZ's diagnostics if the draws come from `chains`."""
    named = dict(scalars(posterior))
    table = pd.DataFrame([estimates(draws) for draws in named.values()], index=list(named))
    table = table.reindex(columns=[*ESTIMATES, *DIAGNOSTICS]).rename_axis("name")
    moving = [
        k for k, v in named.items() if np.isfinite(v).all() and np.ptp(v) > 1e-12 * abs(v).max()
    ]
    if chains and moving:
        table.loc[moving, DIAGNOSTICS] = _diagnostics(np.stack([named[k] for k in moving], axis=-1))
    table.attrs["interval"] = INTERVAL
    return table


def _diagnostics(draws: np.ndarray) -> np.ndarray:
    import xarray as xr

    az = compat.arviz()
    data = xr.Dataset({"x": (("chain", "draw", "scalar"), draws)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        columns = [
            az.mcse(data, method="mean"),
            az.ess(data, method="bulk"),
            az.ess(data, method="tail", prob=(0.05, 0.95)),
            az.rhat(data) if len(draws) > 1 else data.mean(("chain", "draw")) * np.nan,
        ]
    return np.column_stack([column["x"].to_numpy() for column in columns])
