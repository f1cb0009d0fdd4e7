"""One model for every region of a long table."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import pandas as pd

from epibayes.analysis.forecasting import hubs
from epibayes.analysis.forecasting.hubs import Source
from epibayes.dynamics.clock import moment, plain
from epibayes.errors import EpibayesError, EpibayesWarning, nearest
from epibayes.inference.samplers.settings import Settings
from epibayes.specification.parameters import to_plain
from epibayes.workflow import revisions
from epibayes.workflow.regions import saving
from epibayes.workflow.regions.job import Job, Starts
from epibayes.workflow.regions.reading import LongTable, read_model_for, read_values
from epibayes.workflow.regions.results import RegionBacktest, RegionFits
from epibayes.workflow.study import Study

_SETTINGS = ("seed", "sampler", "draws", "tune", "chains", "target_accept")


class Regions:
    """One model, to be fitted to each region of a long table and forecast.

    Parameters
    ----------
    model
        A model file or a `Study`.
    data
        A file or a DataFrame with a row for each region and date. By default the model file's.
    by
        The column of regions.
    values
        A second table, with the column `by` and a row for each region. A column that is named
        after a parameter gives each region its own value.
    take
        The column of `values` for a parameter, such as ``{"N": "population"}``.
    only
        The regions to fit; by default all.
    pool
        Parameters with priors that are partially pooled: each region learns from the others.
    backfill
        Whether to learn from past revisions how complete the newest counts are. It needs `as_of`.
    ahead
        How many rows to forecast.
    target
        The name of the series in the forecasts, or names by series; by default their own.
    **options
        Those of `read_table`. With `as_of`, the column that says when each row was published.

    Examples
    --------
    ::

        job = eb.Regions("flu.toml", "admissions.csv", by="state")
        week = job.fit()
        job.with_data("a-week-later.csv").fit(previous=week).forecasts()
    """

    def __init__(
        self,
        model: Study | str | os.PathLike[str],
        data: Source | None = None,
        *,
        by: str,
        values: Source | None = None,
        take: Mapping[str, str] | None = None,
        only: Iterable[str] | None = None,
        pool: str | Iterable[str] = (),
        backfill: bool = True,
        ahead: int = 4,
        target: str | Mapping[str, str] | None = None,
        **options: Any,
    ) -> None:
        if take and values is None:
            raise EpibayesError("take names columns of a table of values. Give that table too.")
        study, source, options = read_model_for(model, data, options | {"by": by})
        self._table = LongTable.read(source, study, options)
        own, names = (None, {}) if values is None else read_values(values, by, study, take or {})
        chosen = None if only is None else _listed(only)
        known = [*self._table.versions.groups, *self._table.failed]
        for region in (region for region in chosen or () if region not in known):
            raise EpibayesError(f"The data have no {by} '{region}'. {nearest(region, known)}")
        self._job = Job(
            *(study.to_dict(), to_plain(options), own, names, chosen, _listed(pool)),
            *(bool(backfill), ahead, hubs.targets(list(study.observe), target)),
        )

    @classmethod
    def load(cls, directory: str | os.PathLike[str], data: Source, **options: Any) -> Self:
        """The job whose fits were saved in a folder, on new data.

        Parameters
        ----------
        directory
            The folder.
        data, **options
            As in `with_data`.

        Returns
        -------
        Regions
        """
        return cls._of(Job(**saving.read(directory)[0]), data, options)

    def with_data(self, data: Source, **options: Any) -> Self:
        """The same job on a newer table.

        Parameters
        ----------
        data
            The whole table, with its new rows and revisions.
        **options
            Those of `read_table` that differ from before. An earlier `through` is dropped.

        Returns
        -------
        Regions
        """
        return self._of(self._job, data, options)

    @classmethod
    def _of(cls, job: Job, data: Source, options: Mapping[str, Any]) -> Self:
        other = cls.__new__(cls)
        kept = {k: v for k, v in job.options.items() if k not in revisions.CUT_OFFS}
        other._job = dataclasses.replace(job, options=to_plain(kept | dict(options)))
        other._table = LongTable.read(data, job.study, other._job.options)
        return other

    def releases(self, since: object = None) -> pd.Index:
        """The dates on which the data changed; without `as_of`, those of their rows.

        Parameters
        ----------
        since
            The first date wanted.

        Returns
        -------
        Index
        """
        dates = self._table.versions.releases
        return dates if since is None else dates[dates >= self._table.versions.checked(since)]

    def __repr__(self) -> str:
        job, versions = self._job, self._table.versions
        return (
            f"{job.study.name} in {len(job.only or versions.groups)} regions, with data to "
            f"{plain(versions.dates[-1])}"
            + f" in {len(self.releases())} releases" * self._table.revised
            + f"; pooling {', '.join(job.pool)}" * bool(job.pool)
        )

    def fit(
        self,
        known_on: object = None,
        *,
        previous: RegionFits | str | os.PathLike[str] | None = None,
        reference_date: object = None,
        executor: object = None,
        directory: str | os.PathLike[str] | None = None,
        progressbar: bool = True,
        **settings: Any,
    ) -> RegionFits:
        """Fit and forecast every region. One that fails is named, and does not stop the rest.

        Parameters
        ----------
        known_on
            Use only what had been published by this date.
        previous
            Earlier fits, or their folder. Each region starts from what it learned there.
        reference_date
            The date of horizon 0. By default that of the data's release, or else of the next row.
        executor, directory, progressbar
            None for all cores, a number of processes, an Executor, a Dask client or a scheduler's
            address; a folder in which finished regions are kept, so that a rerun resumes; and
            whether to show progress.
        **settings
            `seed` (by default 0), `sampler`, `draws`, `tune`, `chains`, `cores` and
            `target_accept`, as in `Study.fit`.

        Returns
        -------
        RegionFits
        """
        starts: Starts = {}
        if previous is not None:
            starts = (
                previous.starts if isinstance(previous, RegionFits) else saving.read(previous)[1]
            )
        batch = _batch(executor, directory, progressbar, settings)
        known_on = self._job.options.get("known_on") if known_on is None else known_on
        fits = self._with(settings).run(self._table, known_on, reference_date, starts, True, batch)
        if not fits.results:
            raise EpibayesError(f"No region could be fitted. {fits.warnings[0]}")
        for sentence in fits.warnings:
            warnings.warn(sentence, EpibayesWarning, stacklevel=2)
        return fits

    def backtest(
        self,
        dates: Sequence[object] | pd.Index,
        *,
        executor: object = None,
        directory: str | os.PathLike[str] | None = None,
        progressbar: bool = True,
        **settings: Any,
    ) -> RegionBacktest:
        """Run the job as it would have run on each date, from what was known then.

        Parameters
        ----------
        dates
            The dates, such as `releases(since)`. Each starts from the fits of the one before.
        executor, directory, progressbar, **settings
            As in `fit`.

        Returns
        -------
        RegionBacktest
            Its `forecasts`, the verdicts on its `fits`, and its `scores`.
        """
        batch = _batch(executor, directory, progressbar, settings)
        job, starts = self._with(settings), dict[str, Any]()
        forecasts, fits = [], {}
        for date in sorted({moment(date) for date in _listed(dates, lambda date: date)}):
            week = job.run(self._table, date, None, starts, False, batch)
            starts |= week.starts
            fits[moment(week.reference_date)] = week.fits
            forecasts += [week.forecasts()] if week.results else []
        if not forecasts:
            why = next(iter(fits.values()))["verdict"].iloc[0] if fits else "Give some dates."
            raise EpibayesError(f"No date gave a forecast. {why}")
        series = {job.targets[k]: own.column or k for k, own in job.study.observe.items()}
        found = RegionBacktest(
            pd.concat(forecasts, ignore_index=True),
            pd.concat(fits, names=["reference_date"]),
            self._table.versions,
            series,
        )
        if (found.fits["status"] != "converged").any():
            warnings.warn(f"{found.headline} See `fits`.", EpibayesWarning, stacklevel=2)
        return found

    def _with(self, settings: Mapping[str, Any]) -> Job:
        for key in (key for key in settings if key not in _SETTINGS):
            raise EpibayesError(f"There is no setting '{key}'. {nearest(key, _SETTINGS)}")
        given = {key: value for key, value in settings.items() if value is not None}
        chosen = {"seed": 0, **self._job.settings, **given}
        Settings(**chosen)
        return dataclasses.replace(self._job, settings=chosen)


def _batch(
    executor: object, directory: object, progressbar: bool, settings: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of `run_batch`. PyMC's `cores` is taken from the settings, as the executor."""
    cores = settings.pop("cores", None)
    executor = cores if executor is None else executor
    return {"executor": executor, "directory": directory, "progressbar": progressbar}


def _listed(given: Any, kind: Any = str) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str | Path)
    return list(dict.fromkeys(map(kind, given if several else [given])))
