"""What the cheap checks found, in sentences."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from epibayes.analysis.checks.combinations import Ridge, listed
from epibayes.analysis.checks.identifiability import (
    COLUMNS,
    CONFLICT,
    MOSTLY,
    PRIOR_DRIVEN,
    UNKNOWN,
)
from epibayes.errors import EpibayesError

_GROUPS = 6  # sentences of one kind
_OWN = "(own)"


@dataclass(repr=False, eq=False)
class Findings:
    """The result of `Fit.check` or `Study.check`. It prints as sentences.

    Attributes
    ----------
    warnings
        What should make a reader doubt the results. It is empty if every check passed.
    passed, notes
        What was checked and found in order, and what could not be checked, with the reason.
    identifiability
        One row for each parameter, reproduction number, derived quantity and counterfactual.
    ridges
        Each has its `parameters`, the combinations `identified`, and whether it is `exact`.
    predictive
        The table of `Fit.predictive_checks`, or None.
    """

    warnings: list[str] = field(default_factory=list)
    passed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    identifiability: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(index=pd.Index([], name="name"), columns=COLUMNS)
    )
    ridges: list[Ridge] = field(default_factory=list)
    predictive: pd.DataFrame | None = None

    @property
    def prior_driven(self) -> list[str]:
        """The rows of the summary that rest more on the priors than on the data."""
        table = self.identifiability
        return list(
            table.index[(table["verdict"] == PRIOR_DRIVEN) & (table["kind"] != "counterfactual")]
        )

    def __repr__(self) -> str:
        count = len(self.warnings)
        lines = [f"Checks: {count or 'no'} warning{'s' * (count != 1)}."]
        lines += [f"- {sentence}" for sentence in self.warnings]
        lines += [f"In order: {sentence}" for sentence in self.passed]
        return "\n".join(lines + [f"Note: {sentence}" for sentence in self.notes])

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain data."""

        def rows(table: pd.DataFrame) -> list[dict[str, Any]]:
            cells = table.reset_index().astype(object)
            usable = cells.notna() & ~cells.isin([float("inf"), -float("inf")])
            return cells.where(usable, None).to_dict("records")

        return {
            "warnings": self.warnings,
            "passed": self.passed,
            "notes": self.notes,
            "prior_driven": self.prior_driven,
            "identifiability": rows(self.identifiability),
            "ridges": [vars(ridge) for ridge in self.ridges],
            "predictive": [] if self.predictive is None else rows(self.predictive),
        }

    @contextlib.contextmanager
    def attempting(self, what: str) -> Iterator[None]:
        """Turn a failed check into a note. Checks follow a fit, and must never cost it."""
        try:
            yield
        except EpibayesError as error:
            self.notes.append(f"{what} could not be checked. {error}")
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
            self.notes.append(f"{what} could not be checked ({type(error).__name__}: {cause}).")

    def add_ridges(self, ridges: list[Ridge]) -> None:
        """Record the ridges, or that there are none."""
        self.ridges = ridges
        self.warnings += map(repr, ridges[:_GROUPS])
        if len(ridges) > _GROUPS:
            self.warnings.append(f"There are {len(ridges) - _GROUPS} more ridges.")
        if not ridges:
            self.passed.append("No parameters trade off along a ridge.")

    def add_identifiability(self, table: pd.DataFrame, expected: bool = False) -> None:
        """Record what rests on the priors; or is `expected` to, before sampling."""
        self.identifiability = table
        label = "Likely to be prior-driven" if expected else "Prior-driven"
        for name, shift in table.loc[table["verdict"] == CONFLICT, "shift"].items():
            self.warnings.append(
                f"The data conflict with the prior of {name}: its posterior lies {abs(shift):.1f} "
                f"prior standard deviations {'above' if shift > 0 else 'below'} the prior's "
                "centre. Check that prior, and the model."
            )
        driven = table[table["verdict"] == PRIOR_DRIVEN]
        effects = driven["kind"] == "counterfactual"
        self.warnings += [f"{label}: {text}" for text in _quantities(driven[~effects])]
        judged = table[table["kind"] == "counterfactual"]
        self.warnings += [f"{label}: {text}" for text in _counterfactuals(judged)]
        rest = table[~table["verdict"].isin([PRIOR_DRIVEN, UNKNOWN])]
        if names := list(rest.index[rest["kind"] != "counterfactual"]):
            verb = "should say" if expected else "say"
            self.passed.append(f"The data {verb} more than the priors about {listed(names, 12)}.")
        if names := [
            k
            for k in _scenarios(rest[rest["kind"] == "counterfactual"])
            if k not in _scenarios(driven[effects])
        ]:
            self.passed.append(
                f"With these priors, the effects of {listed(names)} rest mostly on the data."
            )


def _scenarios(table: pd.DataFrame) -> list[str]:
    return list(dict.fromkeys(name.rpartition(": ")[0] for name in table.index))


def _leading(rests_on: str) -> str:
    return rests_on.partition("; ")[0]


def _prior_of(source: str) -> str:
    return f"the prior of {source}" if source else "the priors"


def _quantities(table: pd.DataFrame) -> Iterator[str]:
    returned = table["contraction"] < MOSTLY
    if returned.any():
        names, least = list(table.index[returned]), table.loc[returned, "contraction"]
        kept = [f"{min((1 - c) ** 0.5, 1):.0%}" for c in (least.max(), least.min())]
        width = " to ".join(dict.fromkeys(kept))
        yield (
            f"{listed(names)}. The posterior keeps {width} of the prior's width, so report "
            f"{'these as assumptions' if len(names) > 1 else 'this as an assumption'}."
        )
    narrowed = table[~returned]
    sources = narrowed["rests_on"].map(_leading)
    groups = list(narrowed.groupby(sources.where(sources != narrowed.index, _OWN), sort=False))
    for source, rows in groups[:_GROUPS]:
        several = len(rows) > 1
        own = "their own priors" if several else "its own prior"
        left = f"The data narrow {'them' if several else 'it'}, but the uncertainty left"
        yield (
            f"{listed(list(rows.index))}. "
            f"{left if rows['contraction'].notna().all() else 'The result'} rests chiefly on "
            f"{own if source == _OWN else _prior_of(source)}."
        )
    if rest := [name for _, rows in groups[_GROUPS:] for name in rows.index]:
        yield f"also {listed(rest)}."


def _counterfactuals(table: pd.DataFrame) -> Iterator[str]:
    """One sentence for each prior that leads in some scenarios, naming them."""
    by_source: dict[str, list[str]] = {}
    for scenario, rows in table.groupby(lambda name: name.rpartition(": ")[0], sort=False):
        driven = rows[rows["verdict"] == PRIOR_DRIVEN]
        if len(driven):
            outcomes = listed([name.rpartition(": ")[2] for name in driven.index], 2)
            label = scenario if len(driven) == len(rows) else f"{scenario} (on {outcomes})"
            by_source.setdefault(driven["rests_on"].map(_leading).mode()[0], []).append(label)
    for source, names in by_source.items():
        yield (
            f"the effect of the scenario{'s' * (len(names) > 1)} {listed(names, 5)}. It rests "
            f"chiefly on {_prior_of(source)}, so report it as conditional on that."
        )
