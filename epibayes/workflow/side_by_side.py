"""A paper's figures beside several fits, such as its own objective and the default."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from epibayes.analysis import model_comparison
from epibayes.analysis.checks.combinations import listed
from epibayes.errors import EpibayesError
from epibayes.specification.declaration import Declaration
from epibayes.workflow.fit import Fit

# What a likelihood's assumption about the errors does to a posterior.
_TOTALS = (
    "fits running totals as if their errors were independent. Each case is then counted again on "
    "every later day, so its intervals are too narrow"
)
_FAMILIES = {
    "normal": "gives every day an error of the same size. The days around the peak "
    "decide it, and the start and the tail hardly count",
    "chisq": "takes the variance to equal the mean. If the counts scatter more, its intervals are "
    "too narrow",
    "poisson": "takes the variance to equal the mean. If the counts scatter more, its intervals "
    "are too narrow",
    "exact": "allows only the chain's own noise. If the counts scatter more, its intervals are "
    "too narrow",
    "negbin": "estimates how much the counts scatter, and weighs small and large counts by their "
    "relative errors",
}


def compare_published(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """A paper's figures beside several posteriors, with what their differences mean.

    Parameters
    ----------
    fits
        Fits of one paper by label, such as under its own objective and under the default. A list
        is labelled by likelihood.

    Returns
    -------
    DataFrame
        The rows of `Fit.compare`, by figure and fit. ``attrs["meaning"]`` holds sentences on how
        the fits differ. `format_table` exports it, and `plot.comparison` draws it.
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not (isinstance(given, Sequence) and given and all(isinstance(f, Fit) for f in given)):
        raise EpibayesError("Give fits, as a list or by label. `load` opens a saved one.")
    labels = (
        fits if isinstance(fits, Mapping) else model_comparison.labels([f.study for f in given])
    )
    named = dict(zip(map(str, labels), given, strict=True))
    if len(studies := {fit.study.name for fit in given}) > 1:
        raise EpibayesError(
            f"These are fits of different studies: {listed(sorted(studies))}. Give fits of one "
            "paper, or set different models side by side with compare_fits (epibayes models)."
        )
    tables = {label: fit.compare() for label, fit in named.items()}
    table = pd.concat(tables, names=["fit"]).swaplevel()
    order = pd.factorize(table.index.get_level_values("name"))[0]
    table = table.iloc[order.argsort(kind="stable")]
    pairs = itertools.product(list(named)[:1], list(named)[1:])
    table.attrs["meaning"] = [
        *_assumptions(named),
        *(text for pair in pairs for text in _contrast(*pair, named, tables)),
    ]
    return table


def _assumptions(fits: Mapping[str, Fit]) -> Iterator[str]:
    errors = {label: _errors(fit) for label, fit in fits.items()}
    for label, fit in fits.items():
        if len(set(errors.values())) > 1 and errors[label]:
            yield f"'{label}' {errors[label]}."
        if not fit.diagnose().converged:
            yield f"'{label}' has NOT CONVERGED, so do not rely on its figures."


def _errors(fit: Fit) -> str:
    if not isinstance(fit.study, Declaration):
        return ""
    series = [one for one in fit.study.series.values() if len(one.rows)]
    if any(one.observation.cumulative or "cumsum" in one.mean.calls for one in series):
        return _TOTALS
    text = _FAMILIES.get(series[0].observation.likelihood.removesuffix("-ar"), "") if series else ""
    if any(one.observation.autoregressive for one in series):
        persist = "lets errors persist from day to day, which leaves fewer independent values"
        return f"{text}. It also {persist}" if text else persist
    return text


def _contrast(
    first: str, other: str, fits: Mapping[str, Fit], tables: Mapping[str, pd.DataFrame]
) -> Iterator[str]:
    """How the posterior of `other` differs from that of `first`, on the figures that both vary."""
    varying = [tables[k][tables[k]["q2.5"] < tables[k]["q97.5"]] for k in (first, other)]
    a, b = (table[(table["verdict"] != "fixed") & ~table.index.duplicated()] for table in varying)
    a, b = a.align(b, join="inner", axis=0)
    if a.empty:
        return
    ratio = ((b["q97.5"] - b["q2.5"]) / (a["q97.5"] - a["q2.5"])).median()
    missed = [int((table["verdict"] == "outside").sum()) for table in (a, b)]
    yield (
        f"Of the {len(a)} figures that vary in both, '{first}' leaves {missed[0]} outside and "
        f"'{other}' {missed[1]}. The latter's intervals are typically {ratio:.2g} times as wide."
    )
    priors = [_priors(fits[label]) for label in (first, other)]
    changed = any(priors[1].get(name, text) != text for name, text in priors[0].items())
    causes = ["the likelihood"] * (_errors(fits[first]) != _errors(fits[other]))
    causes += ["the priors"] * changed
    apart = list(a.index[(a["q97.5"] < b["q2.5"]) | (b["q97.5"] < a["q2.5"])])
    if apart:
        yield (
            f"The two posteriors' intervals do not meet for {len(apart)}: {listed(apart, 6)}. "
            f"Those results depend on {' or '.join(causes) or 'how the fits were set up'} more "
            "than either interval shows."
        )
    else:
        yield "The two posteriors' intervals meet for every one of them."


def _priors(fit: Fit) -> dict[str, str]:
    study = fit.study
    priors = study.definitions.priors if isinstance(study, Declaration) else study.priors
    return {name: str(prior) for name, prior in priors.items()}
