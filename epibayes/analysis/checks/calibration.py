"""Simulation-based calibration: fit data simulated from the priors, and rank the true values.

If the inference is right, the rank of a true value among the posterior's draws is uniform (Talts
et al. 2018). The log-likelihood is ranked too, which exposes a fit that ignores some of its data
(Modrák et al. 2023).
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import json
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import threadpoolctl

from epibayes.analysis.checks import uniformity
from epibayes.analysis.checks.combinations import listed
from epibayes.analysis.checks.identifiability import estimated
from epibayes.analysis.summary import scalars, summarize
from epibayes.batches import Failure, run_batch
from epibayes.dynamics.clock import plain
from epibayes.errors import EpibayesError
from epibayes.inference import fitting
from epibayes.inference import steps as solver
from epibayes.inference.density.model import draw_priors
from epibayes.inference.plans.problem import Problem
from epibayes.inference.results import quantities
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.simulation.draws import Draws
from epibayes.specification.declaration import Declaration
from epibayes.specification.inputs import with_input_columns
from epibayes.specification.validation import validate

RANKED = 99  # draws of each posterior among which the truth is ranked
LEVEL = 0.05  # the chance that a right inference fails, over all quantities together
_ENOUGH_ESS = 80  # below this the thinned draws are still correlated, and the chain is lengthened
_LENGTHENINGS = 2
_ATTEMPTS = 25  # draws of the priors, for one data set that can be fitted
_LOST = 0.05  # the share of fits that may fail before the ranks of the rest say too little
LOG_LIKELIHOOD = "log-likelihood"


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The result of `Study.sbc`. It prints its verdict, and is true if it `passed`.

    Attributes
    ----------
    ranks
        By fit and quantity: how many of `draws` posterior draws lie below the true value.
    fits
        By fit: its least effective sample size, its divergences, and how many data sets were
        drawn again before it because they could not be fitted.
    failures
        By fit that gave no ranks, the reason.
    """

    ranks: pd.DataFrame
    fits: pd.DataFrame
    failures: dict[int, str]
    draws: int = RANKED

    @property
    def level(self) -> float:
        """The p-value below which one quantity fails: 5% shared among those that differ."""
        return LEVEL / len(self.ranks.T.drop_duplicates())

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """By quantity: the coverage of central intervals, the p-value and the verdict."""
        rows = {}
        for name, ranks in self.ranks.items():
            place = (ranks.to_numpy() + 0.5) / (self.draws + 1) - 0.5
            p = uniformity.p_value(ranks.to_numpy(), self.draws)
            rows[name] = {
                "coverage_50": (abs(place) < 0.25).mean(),
                "coverage_90": (abs(place) < 0.45).mean(),
                "p": p,
                "verdict": "uniform" if p >= self.level else _fault(place),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")

    @property
    def _too_many_lost(self) -> bool:
        return len(self.failures) > _LOST * (len(self.ranks) + len(self.failures))

    @property
    def passed(self) -> bool:
        """Whether every quantity's ranks are uniform, and nearly every fit gave some."""
        return bool((self.table["verdict"] == "uniform").all()) and not self._too_many_lost

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        table, count = self.table, len(self.ranks)
        lines = [
            f"{'Calibrated' if self.passed else 'NOT CALIBRATED'}: {count} fits, {len(table)} "
            f"quantities, least p {table['p'].min():.2g} against a limit of {self.level:.2g}."
        ]
        for fault, rows in table[table["verdict"] != "uniform"].groupby("verdict"):
            low, high = (f"{share:.0%}" for share in rows["coverage_90"].agg(["min", "max"]))
            lines.append(
                f"- The posterior is {fault} for {listed(list(rows.index))}: 90% intervals hold "
                f"the truth in {low if low == high else f'{low} to {high}'} of fits."
            )
        if self.failures:
            reason = collections.Counter(self.failures.values()).most_common(1)[0][0]
            start = "- Too many to judge by the rest," if self._too_many_lost else "Note:"
            lines.append(f"{start} {len(self.failures)} fits failed. The usual reason: {reason}")
        notes = {
            f"fits had an effective sample size under {_ENOUGH_ESS}, which makes a posterior look "
            "too narrow. Use more draws.": (self.fits["ess"] < _ENOUGH_ESS).sum(),
            "fits had divergences.": (self.fits["divergences"] > 0).sum(),
            "simulated data sets could not be fitted, and were drawn again.": self.fits[
                "redrawn"
            ].sum(),
        }
        lines += [f"Note: {number} {text}" for text, number in notes.items() if number]
        if count < 100:
            lines.append(f"Note: {count} fits can show only a gross fault. Use 200 or more.")
        return "\n".join(lines)


def _fault(place: np.ndarray) -> str:
    """Which of a shift and a wrong width stands out more, each in its own standard errors."""
    shift, spread = place.mean() * 12**0.5, (abs(place).mean() - 0.25) * 48**0.5
    if abs(shift) > abs(spread) or abs(shift) > 1:
        return "too low" if shift > 0 else "too high"
    return "too narrow" if spread > 0 else "too wide"


def calibrate(
    study: Declaration,
    truth: Declaration | None,
    fits: int,
    settings: Settings,
    batch: Mapping[str, Any],
) -> Calibration:
    """See `Study.sbc`."""
    if isinstance(fits, bool) or not isinstance(fits, numbers.Integral) or fits < 10:
        raise EpibayesError(f"fits must be a whole number, 10 or more, not {fits!r}.")
    if (settings.draws or RANKED) * (settings.chains or 1) < RANKED:
        raise EpibayesError(
            f"Each truth is ranked among {RANKED} draws. Ask for that many or more."
        )
    if not (study.definitions.priors and study.series):
        raise EpibayesError(
            "There is nothing to calibrate. Give the study a prior and an observation."
        )
    source = study if truth is None else truth
    for name in (name for name in study.series if name not in source.series):
        raise EpibayesError(f"The study `truth` does not simulate '{name}'. Observe it there too.")
    if not source.fitted_index.equals(study.fitted_index):
        raise EpibayesError("The study `truth` has other rows. Give both the same data or dates.")
    prior = draw_priors(study, 200, settings.rng("prior"))
    if prior is None or (source.definitions.priors and draw_priors(source, 1, 0) is None):
        raise EpibayesError("No data can be simulated from an improper prior. Make it proper.")
    # `to_dict` writes out default priors, so none of them follows the simulated data.
    shared = {
        "study": json.dumps(study.to_dict()),
        "truth": json.dumps(source.to_dict()),
        "settings": settings.for_tasks(),
        "steps": solver.first_guess(study, prior),
        "prior": prior,
    }
    results = run_batch(_one_fit, range(fits), shared=shared, label="Calibrating", **batch)
    failures = {i: r.message for i, r in enumerate(results) if isinstance(r, Failure)}
    done = {i: r for i, r in enumerate(results) if not isinstance(r, Failure)}
    if not done:
        raise EpibayesError(f"Every fit failed. The first said: {failures[0]}")
    ranks = pd.DataFrame.from_dict({i: r["ranks"] for i, r in done.items()}, orient="index")
    # Whatever some fit could not rank has no test.
    ranks = ranks.dropna(axis=1).astype(int).rename_axis("fit")
    if ranks.empty:
        raise EpibayesError(
            "The two studies report no quantity in common. Give them the same names."
        )
    health = pd.DataFrame([r["health"] for r in done.values()], index=ranks.index)
    return Calibration(ranks, health, failures)


@functools.lru_cache(maxsize=4)
def _declared(text: str) -> Declaration:
    return Declaration.from_dict(json.loads(text))


def _one_fit(shared: Mapping[str, Any], number: int) -> dict[str, Any]:
    """Simulate, fit as `Study.fit` does and never from the truth, and rank."""
    rng = np.random.default_rng([shared["settings"]["seed"], number])
    truth, study, redrawn = _simulated(shared, rng)
    settings = Settings(**shared["settings"] | {"seed": int(rng.integers(2**32))})
    hidden = set(study.definitions.priors) - set(estimated(study))
    with threadpoolctl.threadpool_limits(1):
        for _ in range(_LENGTHENINGS + 1):
            problem = Problem(study, shared["steps"], settings, shared["prior"], lambda _: None)
            samples = fitting.sample(problem)
            values = {name: samples.values[name] for name in study.definitions.priors}
            draws = Draws.of(study, values, shared["steps"], settings.seed)
            posterior = quantities(draws, samples.chains).drop_vars(hidden)
            ess = summarize(posterior)["ess_bulk"].min()
            if ess >= _ENOUGH_ESS:
                break
            settings = dataclasses.replace(settings, draws=2 * (len(draws) // samples.chains))
    kept = np.linspace(0, len(draws) - 1, RANKED).astype(int)
    drawn = {name: value.ravel()[kept] for name, value in scalars(posterior)}
    true = {name: value.item() for name, value in scalars(quantities(truth, 1))}
    # A chain's likelihood is a costly estimate, and a wrong model's may need other parameters.
    if values.keys() <= truth.values.keys() and not study.process.random:
        both = {k: np.concatenate([truth.values[k], v[kept]]) for k, v in values.items()}
        terms = Draws.of(study, both, shared["steps"]).log_likelihood().values()
        total: Any = sum(term.sum(axis=1) for term in terms)
        true[LOG_LIKELIHOOD], drawn[LOG_LIKELIHOOD] = total[0], total[1:]
    tie = rng.random()  # one for all, so that quantities that are the same get the same rank
    ranks = {k: rank(v, drawn[k], tie) for k, v in true.items() if k in drawn and not np.isnan(v)}
    health = {
        "ess": float(np.nan_to_num(ess)),
        "divergences": _diverged(samples),
        "redrawn": redrawn,
    }
    return {"ranks": ranks, "health": health}


def rank(truth: float, draws: np.ndarray, tie: float) -> int:
    """How many draws lie below the truth. `tie`, from 0 to 1, places it among those equal to it."""
    equal = np.isclose(draws, truth, rtol=1e-10, atol=0)
    return int(((draws < truth) & ~equal).sum() + tie * (equal.sum() + 1))


def _diverged(samples: Samples) -> int:
    statistics = samples.groups.get("sample_stats", {})
    return int(statistics["diverging"].sum()) if "diverging" in statistics else 0


def _simulated(
    shared: Mapping[str, Any], rng: np.random.Generator
) -> tuple[Draws, Declaration, int]:
    """True values, the study with data simulated from them, and how many were drawn in vain.

    Data that the study refuses are drawn again. That leaves the ranks uniform, since the choice
    depends on the data alone. The truth is solved finely, so the fit's solver is tested too.
    """
    source, study = _declared(shared["truth"]), _declared(shared["study"])
    index = study.fitted_index
    for attempt in range(_ATTEMPTS):
        values = draw_priors(source, 1, rng) if source.definitions.priors else {}
        truth = Draws.of(source, values or {}, shared["steps"], int(rng.integers(2**32)))
        try:
            if source.process.default_steps is not None:
                truth = truth.with_steps(solver.coarsest(source))
            truth = truth.settled(1e-5, index=index)
            drawn = truth.predict(rng, index=index)
            frame = pd.DataFrame(index=index)
            for name, series in study.series.items():
                column = _column(series, source.series[name], drawn[name][0], study)
                frame[series.observation.column or name] = column
            frame = frame if study.data is None else frame.reindex(study.data.index)
            frame = with_input_columns(frame, study.data, study.parameters, study.observe)
            data = {"times": list(map(plain, frame.index)), "columns": frame.to_dict("list")}
            record = json.loads(shared["study"]) | {"data": data | {"attrs": {}}}
            # No posterior draw shares the chance events behind the data, so nor may the truth.
            afresh = dataclasses.replace(truth, seeds=rng.integers(2**63, size=1))
            simulated = Declaration.from_dict(record)
            validate(simulated)
            return afresh, simulated, attempt
        except EpibayesError as error:
            reason = error
    raise EpibayesError(f"None of {_ATTEMPTS} simulated data sets could be fitted. {reason}")


def _column(series: Any, source: Any, drawn: np.ndarray, study: Declaration) -> np.ndarray:
    """A simulated series as a column of data, with the gaps of the real one."""
    seen = (
        ~np.isnan(drawn) if study.data is None else series.column.notna().to_numpy()[: len(drawn)]
    )
    if not np.isfinite(drawn[seen]).all() or (study.data is None and not seen.any()):
        raise EpibayesError(f"The simulation of '{series.name}' failed.")
    column = np.where(seen, drawn, np.nan)
    if source.observation.cumulative:
        column[seen] = np.diff(drawn[seen], prepend=0)
    return column
