"""Partial rank correlation coefficients between parameters and an outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.stats

from epibayes.analysis.checks.identifiability import varies
from epibayes.analysis.summary import scalars
from epibayes.errors import EpibayesError, nearest

if TYPE_CHECKING:
    import xarray as xr


_EXPLAINED = 0.7  # the least R-squared of the ranks at which the coefficients tell the whole story


def prcc(
    parameters: Mapping[str, np.ndarray], outcome: np.ndarray, efficiency: float = 1.0
) -> pd.DataFrame:
    """By parameter: the PRCC with its 95% interval, and the plain rank correlation.

    The interval is Fisher's, and measures Monte Carlo error: each draw counts as `efficiency`
    independent ones. Draws whose outcome is NaN are left out.
    """
    kept = ~np.isnan(outcome)
    count, size = int(kept.sum()), len(parameters)
    if count < size + 10:
        raise EpibayesError(
            f"{count} draws have a value for the outcome, too few for {size} parameters. Use more "
            "draws, or fewer parameters."
        )
    ranks = scipy.stats.rankdata(np.column_stack([*parameters.values(), outcome])[kept], axis=0)
    ranks -= ranks.mean(axis=0)
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), 1e-300)
    x, y = ranks[:, :-1], ranks[:, -1]
    strengths, directions = np.linalg.eigh(x.T @ x)
    if strengths[0] < 1e-10:
        twins = [k for k, w in zip(parameters, directions[:, 0], strict=True) if abs(w) > 0.1]
        raise EpibayesError(
            f"The ranks of {' and '.join(twins)} are constant or follow from one another. Leave "
            "one of them out."
        )
    inverse = directions / strengths @ directions.T
    slopes = inverse @ (x.T @ y)
    unexplained = ((y - x @ slopes) ** 2).sum()
    own = slopes**2 / np.diag(inverse)  # what each explains that the others do not
    with np.errstate(all="ignore"):
        partial = np.sign(slopes) * np.sqrt(own / (own + max(unexplained, 1e-20)))
        margin = scipy.stats.norm.ppf(0.975) / np.sqrt(max(count * efficiency - size - 2, 1))
        low, high = (np.tanh(np.arctanh(partial) + side * margin) for side in (-1, 1))
    columns = {"prcc": partial, "low": low, "high": high, "rank_correlation": x.T @ y}
    table = pd.DataFrame(columns, index=pd.Index(list(parameters), name="parameter"))
    table.attrs = {"r_squared": float(1 - unexplained), "draws": count, "warnings": []}
    if 1 - unexplained < _EXPLAINED:
        table.attrs["warnings"].append(
            f"The parameters' ranks explain only {1 - unexplained:.0%} of the outcome's: it is "
            "not monotonic in them, or it has randomness of its own. A small PRCC does not show "
            "that a parameter is unimportant."
        )
    if left := len(outcome) - count:
        table.attrs["warnings"].append(f"{left} draws have no outcome, and were left out.")
    return table


def over_posterior(
    posterior: xr.Dataset, names: Sequence[str], outcome: Any, ess: pd.Series
) -> pd.DataFrame:
    """`prcc` for rows of a summary or whole vectors, and an outcome by (chain, draw, any row)."""
    known = {name: draws.ravel() for name, draws in scalars(posterior)}
    parameters: dict[str, np.ndarray] = {}
    for name in [names] if isinstance(names, str) else names:
        if not (found := {k: v for k, v in known.items() if name in (k, k.partition("[")[0])}):
            raise EpibayesError(f"The posterior has no '{name}'. {nearest(name, known)}")
        parameters |= found
    if not parameters:
        raise EpibayesError("There are no parameters to correlate with. Name one or more.")
    if outcome.ndim > 3:
        raise EpibayesError("The outcome has several values in each row. Pick one by its index.")
    values = outcome.to_numpy().reshape(outcome.shape[0] * outcome.shape[1], -1)
    efficiency = float(np.fmin(ess.reindex(list(parameters)).min() / len(values), 1))
    varying = np.flatnonzero([varies(column) for column in values.T])
    if not len(varying):
        raise EpibayesError(
            "The outcome is the same in every draw, or has no value in most. Choose one that the "
            "parameters change."
        )
    if outcome.ndim == 2:
        table = prcc(parameters, values[:, 0], efficiency)
        return table.sort_values("prcc", key=abs, ascending=False)
    rows = outcome.get_index(outcome.dims[2])
    tables = {rows[i]: prcc(parameters, values[:, i], efficiency) for i in varying}
    table = pd.concat(tables, names=[outcome.dims[2]])
    table.attrs = min((each.attrs for each in tables.values()), key=lambda a: a["r_squared"])
    return table
