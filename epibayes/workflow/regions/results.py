"""The fits and forecasts of all regions on one date, and over many dates."""

from __future__ import annotations

import collections
import os
import re
import tempfile
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.analysis.forecasting import hub_scores, hubs
from epibayes.analysis.forecasting.versions import Versions
from epibayes.batches import Result
from epibayes.dynamics.clock import index_of, plain
from epibayes.errors import EpibayesError, nearest
from epibayes.tables.writing import to_csv
from epibayes.workflow import storage
from epibayes.workflow.fit import Fit
from epibayes.workflow.loading import load
from epibayes.workflow.regions import page, saving, tasks
from epibayes.workflow.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail", "divergences")
_MOST_ESTIMATES = 12  # columns of the table of regions


def folder_names(regions: Collection[str]) -> dict[str, str]:
    """Each region's label, changed if it is unsafe or differs from another's only in case."""
    folded = collections.Counter(region.lower() for region in regions)

    def name(region: str) -> str:
        safe = re.sub(r"[^A-Za-z0-9_-]+", "_", region)[:60]
        usable = safe == region and folded[region.lower()] == 1
        return region if usable else f"{safe}-{zlib.crc32(region.encode()):08x}"

    return {region: name(region) for region in regions}


@dataclass(frozen=True, eq=False, repr=False)
class RegionFits:
    """Every region's fit and forecast on one date. `Regions.fit` returns it.

    Attributes
    ----------
    study
        The model that the regions share.
    reference_date
        The date from which horizons are counted.
    failed
        For each region that has no fit, the reason.
    between
        For each pooled parameter, its sd between regions on its log, logit or own scale.
    notes
        Sentences on what was assumed.
    """

    study: Study
    reference_date: str | float
    failed: Mapping[str, str]
    between: pd.DataFrame
    notes: list[str]
    results: Mapping[str, Result]
    data: Versions
    job: Mapping[str, Any]
    names: Mapping[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        table = self.table.drop(columns="verdict")
        text = table.to_string(float_format="{:.4g}".format, na_rep="", max_cols=14)
        return "\n".join([self.headline, text, *self.warnings])

    @property
    def headline(self) -> str:
        """How many regions were fitted, and how many converged."""
        converged = sum(result["diagnosis"]["converged"] for result in self.results.values())
        total = len(self.results) + len(self.failed)
        return (
            f"Forecasts from {self.reference_date}: {converged} of {total} regions converged"
            f"{f', and {len(self.failed)} failed' * bool(self.failed)}."
        )

    @property
    def warnings(self) -> list[str]:
        """The regions that failed or did not converge, as sentences."""
        found = [f"{region} failed: {message}" for region, message in self.failed.items()]
        if late := [k for k, own in self.results.items() if not own["diagnosis"]["converged"]]:
            found.append(
                f"These did not converge, and are forecast all the same: {', '.join(late)}."
            )
        return found

    @property
    def estimates(self) -> pd.DataFrame:
        """Every region's summary, by region and name."""
        parts = {region: pd.DataFrame(**own["summary"]) for region, own in self.results.items()}
        return pd.concat(parts, names=["region", "name"]).astype(float)

    @property
    def fits(self) -> pd.DataFrame:
        """By region: its "status", worst diagnostics, CPU seconds and verdict."""
        rows = {
            region: {
                "status": "converged" if result["diagnosis"]["converged"] else "not converged",
                **{key: result["diagnosis"][key] for key in _DIAGNOSTICS},
                "seconds": result["seconds"],
                "verdict": result["verdict"],
            }
            for region, result in self.results.items()
        }
        rows |= {k: {"status": "failed", "verdict": why} for k, why in self.failed.items()}
        return pd.DataFrame(rows.values(), pd.Index(rows, name="region")).sort_index()

    @property
    def table(self) -> pd.DataFrame:
        """One row for each region: its status, its next values and its posterior medians.

        For each series it has the latest value, and the median and 95% interval of the next.
        """
        rows: dict[str, dict[str, float]] = {region: {} for region in self.results}
        for region, result in self.results.items():
            for name, drawn in tasks.part(result, "forecast").items():
                seen = self.observed(region, name).dropna()
                rows[region][f"{name}_latest"] = seen.iloc[-1] if len(seen) else np.nan
                if drawn.shape[1]:
                    keys = [f"{name}_next{end}" for end in ("", "_q2.5", "_q97.5")]
                    rows[region].update(
                        zip(keys, np.quantile(drawn[:, 0], [0.5, 0.025, 0.975]), strict=True)
                    )
        medians = self.estimates["median"].unstack(sort=False)
        scalars = [name for name in medians if "[" not in name][:_MOST_ESTIMATES]
        fits = self.fits
        named = [pd.Series(self.names, name="name").reindex(fits.index)] if self.names else []
        parts = [*named, fits["status"], pd.DataFrame(rows).T, medians[scalars], fits.iloc[:, 1:]]
        return pd.concat(parts, axis=1).rename_axis("region")

    def observed(self, region: str, series: str) -> pd.Series:
        """The values of a series that a region was fitted to."""
        return self.data.table(region)[self.study.observe[series].column or series]

    def forecasts(self, output_type: str = "quantile", samples: int = hubs.SAMPLES) -> pd.DataFrame:
        """The values to come, in the hubverse's format.

        Parameters
        ----------
        output_type
            "quantile" for the hubs' 23 quantiles, or "sample" for paths through all the horizons.
        samples
            How many paths.

        Returns
        -------
        DataFrame
        """
        return self._hub("forecast", output_type, samples)

    def nowcasts(self, output_type: str = "quantile", samples: int = hubs.SAMPLES) -> pd.DataFrame:
        """What the latest counts will be once all reports are in, in the hubverse's format.

        Parameters
        ----------
        output_type, samples
            As in `forecasts`.

        Returns
        -------
        DataFrame
            It is empty where no series is truncated or has been revised.
        """
        return self._hub("nowcast", output_type, samples)

    def _hub(self, kind: str, output_type: str, samples: int) -> pd.DataFrame:
        parts = []
        for region, result in self.results.items():
            for name, drawn in tasks.part(result, kind).items():
                if drawn.size:
                    dates = index_of(result[f"{kind} times:{name}"].tolist())
                    ahead = hubs.horizons(dates, self.reference_date, self.data.dates)
                    labels = {"reference_date": self.reference_date, "location": region}
                    labels["target"] = self.job["targets"][name]
                    parts.append(hubs.to_hub(drawn, dates, ahead, labels, output_type, samples))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=hubs.COLUMNS)

    def __getitem__(self, region: str) -> Fit[Study]:
        """One region's whole fit."""
        if region in self.failed:
            raise EpibayesError(f"{region} has no fit. {self.failed[region]}")
        if region not in self.results:
            raise EpibayesError(f"There is no region '{region}'. {nearest(region, self.results)}")
        with tempfile.TemporaryDirectory() as folder:
            self.results[region]["file"].tofile(Path(folder, storage.FIT))
            return load(folder)

    def save(
        self,
        directory: str | os.PathLike[str],
        samples: int | None = None,
        command: str | None = None,
    ) -> Path:
        """Write the page, the tables, each region's fit, and what the next update starts from.

        Parameters
        ----------
        directory
            It gets report.html, the CSV files, and a folder for each region.
        samples
            So many paths are added to the quantiles in forecasts.csv.
        command
            The command that made the fits, which the page then quotes.

        Returns
        -------
        Path
            The directory.
        """
        folder, forecasts = Path(directory), self.forecasts()
        if samples:
            forecasts = pd.concat([forecasts, self.forecasts("sample", samples)])
        texts = {
            "regions.csv": to_csv(self.table, float_format="%.6g"),
            "estimates.csv": to_csv(self.estimates, float_format="%.6g"),
            "forecasts.csv": to_csv(forecasts, index=False, float_format="%.10g"),
            "nowcasts.csv": to_csv(self.nowcasts(), index=False, float_format="%.10g"),
        }
        files = {name: self.results[k]["file"] for k, name in folder_names(self.results).items()}
        saving.write(folder, self.job, self.starts, files)
        storage.write_files(folder, texts)
        storage.write_files(folder, {"report.html": page.render(self._page, command)})
        return folder

    def plot(self, series: str | None = None, regions: Sequence[str] | None = None) -> Figure:
        """Draw each region's data, fit, nowcast and forecast.

        Parameters
        ----------
        series, regions
            By default the first series, and the first 24 regions.

        Returns
        -------
        Figure
        """
        series, known = series or next(iter(self.study.observe)), list(self.results)
        for name, names in [
            (series, list(self.study.observe)),
            *((k, known) for k in regions or ()),
        ]:
            if name not in names:
                raise EpibayesError(f"There is no forecast of '{name}'. {nearest(name, names)}")
        return page.draw_regions(self._page, series, list(regions or known[:24]), pyplot=True)

    @property
    def _page(self) -> page.Page:
        study = self.study
        return page.Page(
            study.title or study.name,
            self.headline,
            [*self.notes, *study.caveats],
            list(study.observe),
            self.names,
            self.table,
            self.between,
            self.results,
            self.observed,
        )

    @property
    def starts(self) -> dict[str, dict[str, Any]]:
        """For each region, what its next fit reuses."""
        return {region: tasks.start_from(result) for region, result in self.results.items()}


@dataclass(frozen=True, eq=False, repr=False)
class RegionBacktest:
    """Forecasts of every region from several dates, each from what was known then.

    Attributes
    ----------
    forecasts
        The quantiles, in the hubverse's format.
    fits
        By reference date and region: the status, diagnostics, CPU seconds and verdict.
    """

    forecasts: pd.DataFrame
    fits: pd.DataFrame
    data: Versions
    series: Mapping[str, str]

    def scores(
        self, per: str | list[str] = "horizon", baseline: hubs.Source | None = None
    ) -> pd.DataFrame:
        """Mean scores against the newest data.

        Parameters
        ----------
        per, baseline
            As in `score_forecasts`.

        Returns
        -------
        DataFrame
        """
        theirs = None if baseline is None else hubs.read_hub(baseline)
        scored = hub_scores.score_each(self.forecasts, self.data, theirs, self.series)
        return hub_scores.summarize(scored, per)

    @property
    def headline(self) -> str:
        """How many fits there were, and how many converged."""
        status, dates = self.fits["status"], self.fits.index.unique("reference_date")
        return (
            f"{len(status):,} fits from {len(dates)} dates, {plain(dates[0])} to "
            f"{plain(dates[-1])}: {(status == 'converged').mean():.1%} converged, and "
            f"{(status == 'failed').sum()} failed."
        )

    def __repr__(self) -> str:
        return f"{self.headline}\n{self.scores().to_string(float_format='{:.3g}'.format)}"
