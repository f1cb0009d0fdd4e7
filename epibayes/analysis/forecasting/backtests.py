"""Rolling-origin forecasts: fit up to a date, predict what follows, and score it."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis import summary
from epibayes.analysis.checks import convergence
from epibayes.analysis.checks.predictive import is_running_total
from epibayes.analysis.forecasting import forecasts, refits, scoring
from epibayes.analysis.forecasting.as_of import as_known_at
from epibayes.analysis.forecasting.versions import Versions
from epibayes.arrays import Moment
from epibayes.batches import Failure, run_batch
from epibayes.dynamics.clock import moment, plain
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.inference import fitting
from epibayes.inference.samplers.settings import Settings
from epibayes.simulation.draws import Draws
from epibayes.specification.declaration import Declaration

_DRAWS = 1000
_DIAGNOSTICS = ("r_hat", "ess_bulk", "divergences")
_LEGEND = (
    "Coverage is that of the 95% band. A relative CRPS below 1 beats the baseline, which carries\n"
    "the last value forward; relative_log compares them on log(1 + y)."
)


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """How a study's forecasts fared.

    Attributes
    ----------
    scores
        By series and horizon: the number of values, the coverage of the 95% band, the mean CRPS,
        and its ratio to the baseline's, on the data's scale and on log(1 + y). Then the weighted
        interval score "wis", its three parts, and "wis_log".
    forecasts
        Each value that was forecast: its origin, band and scores, and the baseline's.
    fits
        By origin: whether the fit "failed", whether it "converged", its worst diagnostics and its
        verdict.
    """

    scores: pd.DataFrame
    forecasts: pd.DataFrame
    fits: pd.DataFrame

    @property
    def warnings(self) -> list[str]:
        """The fits that failed or did not converge, as sentences."""
        failed = self.fits[self.fits["failed"]]
        found = [
            f"The fit up to {plain(origin)} failed, and is not scored: {verdict}"
            for origin, verdict in failed["verdict"].items()
        ]
        if len(late := self.fits.index[~self.fits["converged"] & ~self.fits["failed"]]):
            found.append(
                f"{len(late)} of {len(self.fits)} fits did not converge, and are scored all the "
                f"same: up to {', '.join(str(plain(origin)) for origin in late)}. Use more draws."
            )
        return found

    def table(self) -> str:
        """The scores as text, with their origins and a legend."""
        origins = ", ".join(str(plain(origin)) for origin in self.fits.index)
        shares = dict.fromkeys(["coverage", "baseline_coverage"], "{:.0%}".format)
        ratios = dict.fromkeys(["relative", "relative_log"], "{:.2f}".format)
        table = (
            self.scores.drop(columns=list(scoring.WIS[1:]))
            .reset_index()
            .to_string(
                index=False, formatters=shares | ratios, float_format="{:.4g}".format, na_rep=""
            )
        )
        return "\n".join([f"Forecasts from {origins}", table, _LEGEND])

    def __repr__(self) -> str:
        return "\n".join([self.table(), *self.warnings])


def backtest(
    study: Declaration,
    origins: Any,
    horizons: Any,
    foresight: bool,
    settings: Mapping[str, Any],
    batch: Mapping[str, Any],
    versions: Versions | None = None,
) -> Backtest:
    """See `Study.backtest`. With `versions`, each origin has the data of its first release."""
    if study.data is None or not study.series:
        raise EpibayesError("A backtest needs data to fit and to forecast. Give the study some.")
    if not study.definitions.priors:
        raise EpibayesError("A backtest needs something to estimate. Give a parameter a prior.")
    Settings(**settings)
    horizons = _horizons(study, horizons)
    dates = _origins(study, origins, horizons[-1], versions)
    shared = {"study": study.to_dict(), "ahead": horizons[-1]}
    shared |= {"foresight": bool(foresight), "settings": dict(settings)}
    tasks = [{"date": date, "known": versions and _known(study, versions, date)} for date in dates]
    results = run_batch(_forecast, tasks, shared=shared, label="Backtest", **batch)
    parts, fits = [], []
    for date, result in zip(dates, results, strict=True):
        if isinstance(result, Failure):
            fits.append({"failed": True, "converged": False, "verdict": result.message})
        else:
            fits.append({"failed": False, **result["fit"]})
            parts += _scored(study.replace(fit_until=date), result, horizons, settings["seed"])
    if not parts:
        reason = next((fit["verdict"] for fit in fits if fit["failed"]), "No value follows them.")
        raise EpibayesError(f"No origin gave a forecast to score. {reason}")
    index = pd.Index([moment(date) for date in dates], name="origin")
    table = pd.concat(parts, ignore_index=True)
    verdicts = pd.DataFrame(fits, index, ["failed", "converged", *_DIAGNOSTICS, "verdict"])
    found = Backtest(scoring.summarize(table), table, verdicts)
    for sentence in found.warnings:
        warnings.warn(sentence, EpibayesWarning, stacklevel=3)
    return found


def _horizons(study: Declaration, given: Any) -> list[float]:
    if given is None:
        gaps = np.diff(study.clock.times(study.data.index))
        usual = float(np.median(gaps)) if len(gaps) else 1.0
        longest = float(gaps.max()) if len(gaps) and gaps.max() < 1.2 * usual else usual  # months
        given = [7, 14] if usual == 1 and study.clock.dated else [longest, 2 * longest]
    several = isinstance(given, Iterable) and not isinstance(given, str)
    chosen = sorted({forecasts.check_horizon(h) for h in (given if several else [given])})
    if not chosen:
        raise EpibayesError("Give at least one horizon.")
    return [int(h) if h.is_integer() else h for h in chosen]


def _origins(study: Declaration, given: Any, ahead: float, versions: Versions | None) -> list[Any]:
    """Rows of the data, in order."""
    rows = study.data.index
    times = study.clock.times(rows)
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        room = (times <= forecasts.origin(study)) & (times + ahead <= times[-1] + 1e-9)
        usable = np.flatnonzero(room)[(times <= forecasts.origin(study)).sum() // 3 :]
        if versions is not None:
            ends = versions.rows.dropna().groupby("as_of")["date"].max().cummax()
            usable = usable[rows[usable].isin(ends)]
        if not 1 <= int(given) <= len(usable):
            raise EpibayesError(
                f"There is room for {len(usable)} origins after the first third of the data and "
                f"{ahead:g} before its end, not {given}. Ask for fewer, shorten the horizons, or "
                "list the origins."
            )
        chosen = usable[np.linspace(len(usable) - 1, 0, int(given)).round().astype(int)]
    else:
        listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        wanted = np.array([study.clock.time(date) for date in listed])
        chosen = np.searchsorted(times, wanted + 1e-9) - 1
        if not len(chosen) or chosen.min() < 0 or chosen.max() == len(rows) - 1:
            raise EpibayesError(
                f"An origin needs data before and after it. Give some from {plain(rows[0])} on, "
                f"and before {plain(rows[-1])}."
            )
    return [plain(rows[i]) for i in np.unique(chosen)]


def _ahead(study: Declaration, ahead: float) -> pd.Index:
    last = study.clock.time(study.data.index[-1])
    return study.timeline.through(study.clock.at(min(forecasts.origin(study) + ahead, last)))


def _known(study: Declaration, versions: Versions, date: Moment) -> dict[str, Any]:
    """The data and their backfill as they stood when the row for `date` was first published."""
    rows = versions.rows
    reaching = rows.loc[(rows["date"] >= moment(date)) & rows["value"].notna(), "as_of"]
    then = versions.known_on(reaching.min() if len(reaching) else versions.releases[-1])
    if then.dates[-1] > moment(date):
        raise EpibayesError(
            f"No release of the data ends on {date}: the first that has that row goes on to "
            f"{plain(then.dates[-1])}. Choose origins on which a release ends."
        )
    index = study.data.index
    data = then.table().reindex(index[index <= moment(date)], columns=study.data.columns)
    return refits.Change(data, backfill=refits.learn_backfill(study, then)[""]).to_dict()


def _forecast(shared: Mapping[str, Any], task: Mapping[str, Any]) -> dict[str, Any]:
    """One origin: draws of each series for the rows after it, and the verdict on the fit."""
    date = task["date"]
    whole = as_known_at(Declaration.from_dict(shared["study"]), date, shared["foresight"])
    study = refits.Change.from_dict(task["known"]).applied(whole) if task["known"] else whole
    given = dict(shared["settings"])
    seed = np.random.default_rng([given.pop("seed"), *str(date).encode()]).integers(2**32)
    settings = Settings(int(seed), **given, cores=1, progressbar=False, lean=True)
    groups, record = fitting.fit(study, settings, refine=True)
    table = summary.summarize(groups["posterior"], chains=record["sampler"] != "map")
    diagnosis = convergence.diagnose(table, groups.get("sample_stats"), record)
    draws = Draws.fitted(study, groups, record)
    index, rng = _ahead(whole, shared["ahead"]), settings.rng("forecast")
    drawn = refits.predictions(draws, index, rng, shared["foresight"])
    fit = {key: getattr(diagnosis, key) for key in ("converged", *_DIAGNOSTICS)}
    later = {f"series:{k}": v[:, len(study.fitted_index) :] for k, v in drawn.items()}
    seen = {f"seen:{name}": series.values for name, series in study.series.items()}
    return {"fit": fit | {"verdict": repr(diagnosis)}, **later, **seen}


def _scored(
    study: Declaration, result: Mapping[str, Any], horizons: list[float], seed: int
) -> list[pd.DataFrame]:
    """For each series, the values after the origin that its likelihood would have taken."""
    index, fitted = _ahead(study, horizons[-1]), len(study.fitted_index)
    lead = study.clock.times(index)[fitted:] - forecasts.origin(study)
    parts = []
    for name, series in study.series.items():
        observed = series.target.to_numpy()[fitted : len(index)]
        used = series.used(index)
        steps = np.cumsum(used[series.rows[-1] + 1 :]) if len(series.rows) else np.zeros(0, int)
        rows = np.flatnonzero(used[fitted:] & np.isfinite(observed))
        drawn = result[f"series:{name}"][:, rows]
        drawn = drawn[np.isfinite(drawn).all(axis=1)]
        if not (len(rows) and len(steps) and len(drawn) and len(result[f"seen:{name}"])):
            continue
        totals, logged = is_running_total(study, series), bool(series.target.min() >= 0)
        naive = (
            scoring.baseline(result[f"seen:{name}"], steps[-1], _DRAWS, [seed, fitted], totals, log)
            for log in (False, True)
        )
        candidates = [drawn, *(paths[:, steps[-len(observed) :][rows] - 1] for paths in naive)]
        ours, theirs, on_logs = (scoring.score(observed[rows], x, logged) for x in candidates)
        theirs |= {key: on_logs[key] for key in ("log_crps", "wis_log")}
        where = {
            "origin": study.fitted_index[-1],
            "series": name,
            index.name: index[fitted:][rows],
            "lead": lead[rows],
            "horizon": np.array(horizons)[np.searchsorted(horizons, lead[rows] - 1e-9)],
            "observed": observed[rows],
        }
        parts.append(pd.DataFrame(where | ours | {f"baseline_{k}": v for k, v in theirs.items()}))
    return parts
