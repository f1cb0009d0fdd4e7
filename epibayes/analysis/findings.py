"""What the cheap checks found, in sentences."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from epibayes.analysis.combinations import Ridge, listed
from epibayes.analysis.identifiability import COLUMNS, CONFLICT, MOSTLY, PRIOR_DRIVEN, UNKNOWN
from epibayes.errors import EpibayesError

_GROUPS = 6  # sentences of one kind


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
                "centre. Check that prior and its units."
            )
        driven = table[table["verdict"] == PRIOR_DRIVEN]
        effects = driven["kind"] == "counterfactual"
        self.warnings += [f"{label}: {text}" for text in _quantities(driven[~effects])]
        self.warnings += [f"{label}: {text}" for text in _counterfactuals(driven[effects])]
        rest = table[~table["verdict"].isin([PRIOR_DRIVEN, UNKNOWN])]
        if names := list(rest.index[rest["kind"] != "counterfactual"]):
            verb = "should say" if expected else "say"
            self.passed.append(f"The data {verb} more than the priors about {listed(names, 12)}.")
        judged = table[table["kind"] == "counterfactual"]
        if names := [k for k in _scenarios(judged) if k not in _scenarios(driven[effects])]:
            self.passed.append(
                f"With these priors, the effects of {listed(names)} rest mostly on the data."
            )


def _scenarios(table: pd.DataFrame) -> list[str]:
    return list(dict.fromkeys(name.rpartition(": ")[0] for name in table.index))


def _priors(rests_on: str) -> str:
    names = rests_on.split("; ")
    return f"the prior{'s' * (len(names) > 1)} of {listed(names)}" if rests_on else "the priors"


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
    groups = list(table[~returned].groupby("rests_on", sort=False))
    for sources, rows in groups[:_GROUPS]:
        them = "them" if len(rows) > 1 else "it"
        narrowed = f"The data narrow {them}, but the uncertainty left"
        start = narrowed if rows["contraction"].notna().all() else "The result"
        where = "its own prior" if list(rows.index) == [sources] else _priors(sources)
        yield f"{listed(list(rows.index))}. {start} rests on {where}."
    if rest := [name for _, rows in groups[_GROUPS:] for name in rows.index]:
        yield f"also {listed(rest)}."


def _counterfactuals(table: pd.DataFrame) -> Iterator[str]:
    """One sentence for each prior that leads, naming the scenarios."""
    leading = table["rests_on"].str.partition("; ")[0] if len(table) else []
    for source, rows in table.groupby(leading, sort=False):
        names = _scenarios(rows)
        what = listed(list(rows.index.str.rpartition(": ").get_level_values(2).unique()), 4)
        yield (
            f"the effect of the scenario{'s' * (len(names) > 1)} {listed(names, 5)} (on {what}). "
            f"It rests mostly on {_priors(source)}, so report it as conditional on that."
        )
