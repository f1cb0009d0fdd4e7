"""A fitted study."""

from __future__ import annotations

import copy
import functools
import os
import pkgutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from epibayes.analysis import comparison, rounding, summary
from epibayes.analysis.checks import convergence as diagnostics
from epibayes.errors import EpibayesWarning
from epibayes.simulation.draws import Draws
from epibayes.specification.published import Published
from epibayes.specification.scenarios import Scenario
from epibayes.workflow import storage
from epibayes.workflow.checks import FitChecks
from epibayes.workflow.decisions import Decisions
from epibayes.workflow.display import FitDisplay
from epibayes.workflow.predictions import FitPredictions
from epibayes.workflow.questions import Questions

if TYPE_CHECKING:
    import xarray as xr

    from epibayes.workflow.study import Study

# The classes of a saved study and of its fit, by its "kind".
_KINDS = {
    "study": ("study:Study", "fit:Fit"),
    "agents": ("agent_study:AgentStudy", "agent_fit:AgentFit"),
}


class Fit(Questions, FitChecks, FitPredictions, Decisions, FitDisplay):
    """Posterior draws with the study that gave them. `Study.fit` and `load` return one.

    Every result of a fit that has not converged comes with an `EpibayesWarning`.

    Attributes
    ----------
    study
        The study, with its data and priors.
    record
        How it was made: sampler, seed, solver steps, modes found and library versions.
    """

    def __init__(self, study: Study, groups: Mapping[str, Any], record: Mapping[str, Any]) -> None:
        self.study, self.record, self._groups = study, dict(record), dict(groups)
        self._chains = groups["posterior"].sizes["chain"]

    @functools.cached_property
    def idata(self) -> Any:
        """The draws as ArviZ takes them: a DataTree, or InferenceData before ArviZ 1."""
        from epibayes import compat

        return compat.to_idata(self._groups, storage.attributes(self.study, self.record))

    def __repr__(self) -> str:
        table = self._rounded()
        return f"{self.diagnose()!r}\n{table.to_string(index_names=False)}\n{table.attrs['legend']}"

    def _rounded(self) -> pd.DataFrame:
        """The summary as text, with what is prior-driven marked."""
        return rounding.summary_as_text(self._summary, self._findings.prior_driven)

    def _thinned(self, count: int) -> Self:
        """About `count` of the draws, for drawing bands. The verdict stays that of all."""
        posterior = self._groups["posterior"]
        stride = max(posterior.sizes["draw"] * self._chains // count, 1)
        self.diagnose()
        other = copy.copy(self)
        every = {"draw": slice(None, None, stride)}
        other._groups = {k: g.isel(every, missing_dims="ignore") for k, g in self._groups.items()}
        return other

    def _draws(self) -> Draws:
        self._warn()
        return self._unjudged()

    def _unjudged(self) -> Draws:
        return Draws.fitted(self.study, self._groups, self.record)

    def _warn(self) -> None:
        if not self.diagnose().converged:
            warnings.warn(repr(self.diagnose()), EpibayesWarning, stacklevel=3)

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        posterior = self._groups["posterior"]
        table = summary.summarize(posterior, chains=self.record["sampler"] != "map")
        if "map" in self.record:
            from epibayes.inference.results import quantities

            values = {name: [value] for name, value in self.record["map"].items()}
            top = quantities(Draws.of(self.study, values, self.record["steps"]), 1)
            table["map"] = pd.Series({name: value.item() for name, value in summary.scalars(top)})
        return table

    def summary(self) -> pd.DataFrame:
        """One row for each scalar: mean, sd, median, 95% equal-tailed interval and diagnostics.

        "prior_driven" marks what rests more on the priors than on the data; see `check`. After the
        "map" sampler, the column "map" holds the point estimate.
        """
        self._warn()
        return self._summary.assign(
            prior_driven=self._summary.index.isin(self._findings.prior_driven)
        )

    def diagnose(self) -> diagnostics.Diagnosis:
        """The verdict on convergence, with a remedy for each problem."""
        return diagnostics.diagnose(self._summary, self._groups.get("sample_stats"), self.record)

    @functools.cached_property
    def _comparison(self) -> pd.DataFrame:
        return self._compared(self.study.published)

    def _compared(self, figures: Sequence[Published]) -> pd.DataFrame:
        markov = self.record["sampler"] not in ("map", "smc")
        return comparison.compare(self._unjudged(), figures, self._chains if markov else None)

    def compare(self, published: Sequence[Published] | None = None) -> pd.DataFrame:
        """Published figures, by default the study's, beside the posterior.

        The verdict is "inside" or "outside" the 95% interval, allowing for printed rounding. Where
        the paper gave an interval, "overlap" is the share of it inside the posterior's, and
        "width_ratio" is the posterior's width over its width.
        """
        self._warn()
        return self._comparison.copy() if published is None else self._compared(published)

    def evaluate(
        self, expression: str, scenario: str | Scenario | None = None, *, until: Any = None
    ) -> xr.DataArray:
        """An expression for every draw, such as "I", "max(I)" or "R_effective"."""
        return self._evaluate(expression, scenario, until)

    def save(self, directory: str | os.PathLike[str]) -> Path:
        """Write fit.nc, summary.csv and, if there are published figures, comparison.csv.

        An earlier result in the folder stays whole until all the new files are complete.
        """
        tables = {"summary.csv": self._summary}
        if self.study.published:
            tables["comparison.csv"] = self._comparison
        attributes = storage.attributes(self.study, self.record)
        attributes["verdict"] = repr(self.diagnose())
        return storage.save(Path(directory), self._groups, attributes, tables)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit, given its folder or its fit.nc. Nothing in the file is run as code."""
    groups, study, record = storage.read(Path(path))
    study_class, fit_class = (
        pkgutil.resolve_name(f"epibayes.workflow.{name}")
        for name in _KINDS[study.get("kind", "study")]
    )
    return fit_class(study_class.from_dict(study), groups, record)
