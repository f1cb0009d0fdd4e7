"""Several fits side by side, with LOO and evidence where they describe the same observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epibayes import compat
from epibayes.analysis.checks.combinations import listed
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.declaration import Declaration

_SMALL = 4  # a difference in elpd below this is small whatever its error (Sivula et al. 2025)
SCORES = ["elpd_loo", "elpd_se", "p_loo", "elpd_diff", "diff_se", "high_k"]
EVIDENCE = ["log_evidence", "evidence_se", "log_bayes_factor"]


@dataclass(frozen=True)
class Entry:
    """What a comparison needs of one fit."""

    study: Any
    groups: Mapping[str, Any]
    record: Mapping[str, Any]
    summary: pd.DataFrame
    converged: bool


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare_fits`. It prints as tables and sentences.

    Attributes
    ----------
    estimates
        By quantity and fit: the median and the 95% equal-tailed interval.
    scores
        By fit: LOO with its difference from the best, and the evidence with its Bayes factor
        against the best. They are NaN where they are refused or were not computed.
    refused
        By fit, why it has no scores.
    notes
        What the scores say, and what to keep in mind.
    """

    estimates: pd.DataFrame
    scores: pd.DataFrame
    refused: dict[str, str]
    notes: list[str]

    def __repr__(self) -> str:
        return "\n".join([self.tables(), "", *self.sentences()]).rstrip()

    def sentences(self) -> list[str]:
        """The refusals, then the notes."""
        return [
            f"No LOO or evidence for {k}: {why}" for k, why in self.refused.items()
        ] + self.notes

    def table(self) -> pd.DataFrame:
        """The estimates, as text, and the scores in one table, which `format_table` exports."""
        table = self._estimates().join(self._scores())
        table.attrs = {"legend": "\n".join(self.sentences())}
        return table

    def _estimates(self) -> pd.DataFrame:
        cells = self.estimates.apply(
            "{0[median]:.3g} ({0[q2.5]:.3g} to {0[q97.5]:.3g})".format, axis=1
        )
        shown = self.scores[["likelihood"]].copy()
        for quantity in self.estimates.index.unique("quantity"):
            shown[f"{quantity} (95%)"] = cells[quantity]
        return shown.fillna("")

    def _scores(self) -> pd.DataFrame:
        return self.scores[[*SCORES, *EVIDENCE]].dropna(how="all").dropna(how="all", axis=1)

    def tables(self) -> str:
        """The estimates and the scores, as text."""
        parts, scores = [self._estimates().rename_axis(None).to_string()], self._scores()
        if len(scores):
            counts = {"high_k": "{:.0f}".format}
            style = {"na_rep": "", "float_format": "{:.1f}".format, "formatters": counts}
            parts.append(scores.rename_axis(None).to_string(**style))
        return "\n\n".join(parts)


def compare(entries: Mapping[str, Entry], quantities: Sequence[str] | None) -> Comparison:
    """See `compare_fits`."""
    scores = pd.DataFrame(np.nan, pd.Index(list(entries), name="fit"), [*SCORES, *EVIDENCE])
    scores.insert(0, "likelihood", [_likelihood(entry.study) for entry in entries.values()])
    refused = {label: why for label, entry in entries.items() if (why := _unscorable(entry))}
    data = {label: _observed(e.study) for label, e in entries.items() if label not in refused}
    alike = [[other for other in data if not _difference(data[k], data[other])] for k in data]
    same = max(alike, key=len, default=[])
    for label in (label for label in data if label not in same):
        how = _difference(data[label], data[same[0]])
        refused[label] = f"it does not describe the same observations as {same[0]}: {how}."
    notes = [
        f"{label} has not converged, so do not rely on its figures."
        for label, entry in entries.items()
        if not entry.converged
    ]
    terms = {}
    for label in same:
        try:
            terms[label] = _loo(entries[label], scores, label)
        except ValueError:  # from ArviZ 1, if it cannot fit the tail of a value's weights
            refused[label] = (
                "leaving out one of its values cannot be approximated, since a few draws take all "
                "the weight or all are equal. Use more draws, or a likelihood with more noise."
            )
    notes += _differences(terms, scores)
    notes += _evidence({label: entries[label] for label in same}, scores)
    notes += _cautions({label: entries[label] for label in same}, scores)
    return Comparison(_estimates(entries, quantities), scores, refused, notes)


def _estimates(entries: Mapping[str, Entry], quantities: Sequence[str] | None) -> pd.DataFrame:
    rows = [list(entry.summary.index) for entry in entries.values()]
    known = list(dict.fromkeys(name for names in rows for name in names))
    if quantities is None:
        quantities = (
            ["R0"] if "R0" in known else [k for k in known if all(k in r for r in rows)][:3]
        )
    chosen = []
    for quantity in quantities:
        if not (names := [k for k in known if quantity in (k, k.partition("[")[0])]):
            raise EpibayesError(f"No fit reports '{quantity}'. {nearest(quantity, known)}")
        chosen += names
    columns = ["median", "q2.5", "q97.5"]
    found = {
        (name, label): entry.summary.loc[name, columns].to_numpy(float)
        for name in chosen
        for label, entry in entries.items()
        if name in entry.summary.index
    }
    index = pd.MultiIndex.from_tuples(found, names=["quantity", "fit"])
    return pd.DataFrame(list(found.values()), index, columns)


def _fitted(study: Declaration) -> list[Any]:
    return [series for series in study.series.values() if len(series.rows)]


def _likelihood(study: Any) -> str:
    if not isinstance(study, Declaration):
        return "simulator"
    observations = (series.observation for series in _fitted(study))
    names = (o.likelihood + " on running totals" * o.cumulative for o in observations)
    process = "" if study.process.kind not in ("chain", "map") else f" on a {study.process.kind}"
    return ", ".join(dict.fromkeys(names)) + process


def labels(studies: Sequence[Any]) -> list[str]:
    """Distinct names for fits: by likelihood, by study, by both, or else numbered."""
    kinds, names = [_likelihood(study) for study in studies], [study.name for study in studies]
    both = [f"{name} ({kind})" for name, kind in zip(names, kinds, strict=True)]
    numbered = [f"{name} {i}" for i, name in enumerate(names, 1)]
    choices = (names, kinds if len(set(names)) == 1 else both, numbered)
    return next(choice for choice in choices if len(set(choice)) == len(choice))


def _unscorable(entry: Entry) -> str:
    if "log_likelihood" not in entry.groups or not isinstance(entry.study, Declaration):
        return "it has no likelihood, only a simulator."
    if any(series.family.name == "chisq" for series in _fitted(entry.study)):
        return "chi-square is an objective, not a probability of the data."
    if not all(np.isfinite(terms).all() for terms in entry.groups["log_likelihood"].values()):
        return "the data are impossible under some of its draws. Fit it with the nuts sampler."
    return ""


def _observed(study: Declaration) -> pd.Series:
    """The values that the likelihood is of, by column and row, in the order of its terms."""
    parts = [pd.Series(s.values, study.fitted_index[s.rows].map(str)) for s in _fitted(study)]
    labels = [
        (s.observation.column or s.name) + " (running totals)" * s.observation.cumulative
        for s in _fitted(study)
    ]
    return pd.concat(parts, keys=labels)


def _difference(own: pd.Series, other: pd.Series) -> str:
    """How two fits' observations differ, or nothing."""
    names, others = (list(values.index.unique(0)) for values in (own, other))
    if set(names) != set(others):
        return f"it fits {listed(names)}, against {listed(others)}"
    for name in names:
        mine, theirs = own[name].sort_index(), other[name].sort_index()
        if not mine.index.equals(theirs.index):
            counts = f"{len(mine)} values of {name}, against {len(theirs)}"
            return f"it fits {counts if len(mine) != len(theirs) else f'{name} at other times'}"
        if (unequal := mine.to_numpy() != theirs.to_numpy()).any():
            i = unequal.argmax()
            when = mine.index[i].removesuffix(" 00:00:00")
            return f"its {name} at {when} is {mine.iloc[i]:g}, against {theirs.iloc[i]:g}"
    return ""


def _loo(entry: Entry, scores: pd.DataFrame, label: str) -> np.ndarray:
    """Enter a fit's LOO in `scores`, and return its terms in an order that all fits share."""
    groups = {name: entry.groups[name] for name in ("posterior", "log_likelihood")}
    groups["posterior"] = groups["posterior"][list(entry.study.definitions.priors)]
    terms, shape, limit, p = compat.loo(compat.to_idata(groups, {}))
    figures = terms.sum(), _total_error(terms), p, (shape > limit).sum()
    scores.loc[label, ["elpd_loo", "elpd_se", "p_loo", "high_k"]] = figures
    return pd.Series(terms, _observed(entry.study).index).sort_index().to_numpy()


def _total_error(terms: np.ndarray) -> float:
    return float(np.sqrt(len(terms) * terms.var()))


def _differences(terms: Mapping[str, np.ndarray], scores: pd.DataFrame) -> list[str]:
    if len(terms) < 2:
        return [f"The scores of {label} have nothing to be compared with." for label in terms]
    best = max(terms, key=lambda label: terms[label].sum())
    close = []
    for label, own in terms.items():
        gap, error = (own - terms[best]).sum(), _total_error(own - terms[best])
        scores.loc[label, ["elpd_diff", "diff_se"]] = gap, error
        close += [label] * (label != best and bool(-gap < max(_SMALL, 2 * error)))
    if close:
        return [f"By LOO {best} predicts best, but not clearly better than {listed(close)}."]
    return [f"By LOO {best} predicts best, by more than twice the standard error."]


def _evidence(entries: Mapping[str, Entry], scores: pd.DataFrame) -> list[str]:
    records = {k: e.record for k, e in entries.items() if "log_evidence" in e.record}
    for label, record in records.items():
        figures = record["log_evidence"], record.get("log_evidence_se", np.nan)
        scores.loc[label, EVIDENCE[:2]] = figures
    notes = []
    if len(records) > 1:
        scores["log_bayes_factor"] = scores["log_evidence"] - scores["log_evidence"].max()
        notes.append(
            f"{scores['log_evidence'].idxmax()} has the most evidence. Unlike LOO, evidence falls "
            "whenever a prior is made wider, a default prior for the noise included."
        )
    if len(entries) > 1 and (others := [label for label in entries if label not in records]):
        notes.append(f"For the evidence of {listed(others)}, fit with the smc sampler.")
    return notes


def _cautions(entries: Mapping[str, Entry], scores: pd.DataFrame) -> list[str]:
    def having(test: Any) -> list[str]:
        return [k for k, e in entries.items() if any(map(test, _fitted(e.study)))]

    counts, densities = having(lambda s: s.family.counts), having(lambda s: not s.family.counts)
    stepwise = having(lambda s: s.observation.autoregressive)
    stepwise += [k for k, e in entries.items() if e.study.process.random]
    cautions = {
        "LOO is unreliable for {}: some observations are too influential (high_k). Backtests "
        "do not have this weakness.": list(scores.index[scores["high_k"] > 0]),
        "The densities of {} stand in for probabilities of whole numbers, which is fair only "
        "where the noise is well above 1.": densities if counts and counts != densities else [],
        "In {} each value is predicted from those before it, so LOO scores one step ahead. Use "
        "backtests for longer forecasts.": stepwise,
        "The running totals of {} each hold the values before them, so leaving one out hides "
        "little and LOO flatters the fit.": having(lambda s: s.observation.cumulative),
        "The draws of {} are a normal approximation, and so its LOO is approximate.": [
            k for k, e in entries.items() if e.record["sampler"] == "map"
        ],
    }
    return [text.format(listed(names)) for text, names in cautions.items() if names]
