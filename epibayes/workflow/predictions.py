"""Predictions beyond the data, and how good they have been."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from epibayes.analysis.forecasting import forecasts
from epibayes.errors import EpibayesWarning
from epibayes.simulation.draws import Draws
from epibayes.simulation.labels import by_chain
from epibayes.specification.scenarios import Scenario

if TYPE_CHECKING:
    import xarray as xr

    from epibayes.analysis.forecasting.backtests import Backtest
    from epibayes.workflow.study import Study


class FitPredictions:
    """Predicted data. Each method gives the same numbers every time, from the fit's own seed."""

    study: Study
    record: dict[str, Any]
    _chains: int

    if TYPE_CHECKING:

        def _draws(self) -> Draws: ...

    def predict(
        self, scenario: str | Scenario | None = None, *, until: Any = None, one_step: bool = False
    ) -> xr.Dataset:
        """Draws of each series for every row: fitted, missing, held out and to come.

        Parameters
        ----------
        scenario
            A `Scenario`, or the name of one of the study's.
        until
            The last date; by default the scenario's or the study's end.
        one_step
            Where errors persist, predict each fitted row from the value before it. Otherwise only
            the rows after the fitted ones use the data's last error.
        """
        draws, change = self._draws(), self.study.scenario(scenario)
        index = draws.rows(change, until)
        seed = self.record["seed"]
        drawn = forecasts.simulate(draws, change, index, seed, "each" if one_step else "last")
        import xarray as xr

        axis = {index.name: index}
        return xr.Dataset(
            {k: by_chain(v, self._chains, list(axis), axis) for k, v in drawn.items()}
        )

    def forecast(
        self,
        horizon: float | None = None,
        scenario: str | Scenario | None = None,
        *,
        until: Any = None,
        **changes: Any,
    ) -> pd.DataFrame:
        """The values to come after the last fitted row, on the data's own intervals.

        Parameters
        ----------
        horizon, until
            How many days or units of time ahead, or the last date. By default four rows, and for
            dates at least 14 days.
        scenario
            A `Scenario`, or the name of one of the study's.
        **changes
            Arguments of `Scenario`, such as ``scale={"beta": 0.5}``, made on top of `scenario`.
            Without a `start`, `set` and `scale` act from the last fitted row on.

        Returns
        -------
        DataFrame
            By series and date: the mean, sd and quantiles of the value that will be reported, and
            the value "observed" where the data hold one back.
        """
        change = self.study.scenario(scenario)
        if changes:
            if {"set", "scale"} & changes.keys():
                changes.setdefault("start", forecasts.first_change(self.study))
            change = (change or Scenario()) + Scenario.from_dict(changes)
        index = forecasts.rows_ahead(self.study, horizon, until)
        return _warned(forecasts.forecast(self._draws(), change, index, self.record["seed"]))

    def nowcast(self) -> pd.DataFrame:
        """What the latest counts of truncated series will be once all their reports are in.

        The columns are those of `forecast`, and "observed" is the count so far.
        """
        return _warned(forecasts.nowcast(self._draws(), self.record["seed"]))

    def predictive_checks(self) -> pd.DataFrame:
        """Whether each series looks like the fit's predictions of it.

        The columns give the coverage of the 95% band, for fitted and for held-out values; the
        residuals' lag-1 "autocorrelation"; and their "dispersion", which is 1 if the likelihood is
        right. Each "_p" is the share of predicted data sets that fare as badly as the data.
        ``attrs["warnings"]`` says in words what is wrong, and is empty if nothing is.
        """
        from epibayes.analysis.checks import predictive

        return predictive.check(self._draws(), self.record["seed"])


def _warned(table: pd.DataFrame) -> pd.DataFrame:
    for sentence in table.attrs["warnings"]:
        warnings.warn(sentence, EpibayesWarning, stacklevel=3)
    return table


class StudyPredictions:
    """How well a study would have forecast its own data."""

    def backtest(
        self,
        origins: int | Sequence[Any] = 4,
        horizons: float | Sequence[float] | None = None,
        *,
        foresight: bool = False,
        sampler: str | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        seed: int | None = None,
        executor: Any = None,
        directory: str | os.PathLike[str] | None = None,
        progressbar: bool = True,
    ) -> Backtest:
        """Fit up to each of several dates, forecast, and score against what came and a baseline.

        Parameters
        ----------
        origins
            A list of the last dates fitted; or how many to spread over the data after its first
            third.
        horizons
            Days or units of time ahead. Each is scored on the values since the horizon before. By
            default 7 and 14 rows if the rows are days, and otherwise 1 and 2.
        foresight
            Whether schedules go on to changes dated after the origin. By default they stay as they
            were then, since a forecaster would not have known of them.
        sampler, draws, tune, chains, target_accept
            As in `fit`.
        seed
            By default 0, so that a rerun finds its earlier fits in `directory`.
        executor, directory, progressbar
            None for all cores, a number of processes, an Executor, a Dask client or a scheduler's
            address; a folder in which finished fits are kept; and whether to show progress.

        Returns
        -------
        Backtest
            It prints its `scores`, and holds the `forecasts` and the verdicts on the `fits`.
        """
        from epibayes.analysis.forecasting import backtests

        settings: dict[str, Any] = {
            "sampler": sampler,
            "draws": draws,
            "tune": tune,
            "chains": chains,
        }
        batch = {"executor": executor, "directory": directory, "progressbar": progressbar}
        settings |= {"target_accept": target_accept, "seed": 0 if seed is None else seed}
        return backtests.backtest(
            cast("Study", self), origins, horizons, foresight, settings, batch
        )
