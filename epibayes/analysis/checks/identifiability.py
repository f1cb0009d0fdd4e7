"""How much of each result comes from the data, and how much from the priors.

Put every prior on the scale where it is standard normal, z, and a result g on the scale where its
posterior is. Moving the prior of z_j by one standard deviation moves the posterior mean of g by
cov(z_j, g), and the sum of the squares of these is the "prior share" of g. In a normal model that
is exactly the share of g's posterior precision that the priors supply: the rate at which its
variance falls as the priors are raised to a power. Unlike a comparison of prior and posterior
widths, it sees the prior behind a result that the data have narrowed for other reasons.

A covariance is blind to a parameter that acts alike in both directions, as an amplitude does. So
the variance of g that a prior-driven parameter explains along a curve is added, times that
parameter's own share.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes import compat
from epibayes.analysis.checks.normal_scores import Scale, bends, ranked, whitening
from epibayes.analysis.decisions import counterfactuals
from epibayes.dynamics.expressions.parsing import parse
from epibayes.simulation.draws import Draws
from epibayes.specification import walks
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario

MOSTLY = 0.5  # the prior share beyond which the priors say more than the data
FAR = 3.0  # prior standard deviations; a prior puts 0.3% of its mass beyond
SENSITIVE = 0.05  # for power-scaling, the threshold of Kallioinen et al. (2024)
PRIOR_DRIVEN, CONFLICT, INFORMED, UNKNOWN = "prior-driven", "conflict", "informed", "unknown"
COLUMNS = [
    "kind",
    "contraction",
    "shift",
    "prior_share",
    "prior_sensitivity",
    "likelihood_sensitivity",
    "rests_on",
    "verdict",
]

Named = Mapping[str, np.ndarray]


def estimated(study: Declaration) -> list[str]:
    """The names with a prior, but for the steps of random walks, which belong to the process."""
    steps = {str(d.steps) for d in study.definitions.values() if walks.is_walk(d)}  # type: ignore[union-attr]
    return [name for name in study.definitions.priors if name not in steps]


def only_noise(study: Declaration) -> set[str]:
    """The names that act on the errors of the observations, and on none of their means."""
    errors = [e for series in study.series.values() for e in series.error_expressions]
    means = [e for s in study.series.values() for e in (s.mean, *s.surveillance.expressions)]
    rates = [parse(name) for name in study.system.parameters]
    paths = study.inputs_of([*means, *rates, *study.initial_state.values()])
    return set(study.inputs_of(errors)) - set(paths)


def kind_of(name: str, parameters: Sequence[str]) -> str:
    """What sort of thing a row of a summary is."""
    if name.partition("[")[0] in ("R0", "Rc"):
        return "reproduction number"
    return "parameter" if name in parameters else "derived"


class Evidence:
    """A posterior's parameters beside their priors, against which any result can be judged.

    `posterior` and `prior` hold draws by scalar parameter. `factors` holds the log "prior" and the
    log "likelihood" of each posterior draw. Whatever is missing leaves its columns empty.
    """

    def __init__(self, posterior: Named, prior: Named | None, factors: Named) -> None:
        self.parameters, self._factors = list(posterior), factors
        self._scores = None
        self._draws = np.column_stack([_filled(v) for v in posterior.values()])
        if prior is not None:
            scores = [Scale(prior[k], v).score(v) for k, v in posterior.items()]
            mixing = whitening(np.column_stack([prior[name] for name in posterior]))
            self._scores = np.nan_to_num(np.column_stack(scores)) @ mixing

    def judge(
        self, results: Named, prior: Named | None, kind: str | None = None, which: Any = ...
    ) -> pd.DataFrame:
        """One row for each result that varies. `which` are the posterior draws that they are of."""
        results = {name: draws for name, draws in results.items() if varies(draws)}
        table = pd.DataFrame(np.nan, pd.Index(list(results), name="name"), COLUMNS)
        table["kind"] = [kind or kind_of(name, self.parameters) for name in results]
        table["rests_on"] = ""
        if not results:
            return table
        draws = np.column_stack([_filled(values) for values in results.values()])
        for name, factor in self._factors.items():
            table[f"{name}_sensitivity"] = compat.power_scaling(draws, factor[which])
        for name, values in zip(results, draws.T, strict=True):
            if prior is not None and name in prior and (scale := Scale(prior[name], values)).varies:
                scores = scale.score(values)
                table.loc[name, ["contraction", "shift"]] = 1 - scores.var(), np.median(scores)
        if self._scores is not None:
            scores = self._scores[which]
            targets, own = ranked(draws), ranked(self._draws[which])
            pulls, own_pulls = ((scores.T @ x / len(draws)) ** 2 for x in (targets, own))
            chance = scores.var(axis=0).sum() / len(draws)
            own_shares = np.minimum(own_pulls.sum(axis=0) - chance, 1)
            driven = own_shares > MOSTLY
            sources = own_pulls[:, driven] * own_shares[driven] / own_pulls[:, driven].sum(axis=0)
            pulls += sources @ bends(targets, own[:, driven])
            table["prior_share"] = np.clip(pulls.sum(axis=0) - chance, 0, 1)
            table["rests_on"] = [main_sources(self.parameters, column) for column in pulls.T]
        return with_verdicts(table, self.parameters)


def varies(draws: np.ndarray) -> bool:
    """Whether most draws are finite, and differ by more than rounding."""
    finite = draws[np.isfinite(draws)]
    return len(finite) > len(draws) / 2 and bool(np.ptp(finite) > 1e-9 * abs(finite).max())


def _filled(draws: np.ndarray) -> np.ndarray:
    """Draws with "never" at the furthest finite value, and failed solves at the median."""
    finite = draws[np.isfinite(draws)]
    return np.nan_to_num(draws, nan=np.median(finite), posinf=finite.max(), neginf=finite.min())


def main_sources(parameters: Sequence[str], pulls: np.ndarray) -> str:
    """The few priors that make up most of a prior share."""
    order = np.argsort(-pulls)[:3]
    enough = np.searchsorted(np.cumsum(pulls[order]), 0.75 * pulls.sum()) + 1
    return "; ".join(parameters[i] for i in order[:enough] if pulls[i] >= pulls[order[0]] / 4)


def with_verdicts(table: pd.DataFrame, parameters: Sequence[str]) -> pd.DataFrame:
    """The table with a verdict: by the prior share, or by power-scaling where there is none."""
    share, prior, data = (table[k] for k in COLUMNS[3:6])
    by_power = share.isna() & (prior >= SENSITIVE) & (data < SENSITIVE)
    table["verdict"] = np.select(
        [
            (table["shift"].abs() > FAR) & table.index.isin(parameters),
            (share > MOSTLY) | by_power,
            share.notna() | (prior.notna() & data.notna()),
        ],
        [CONFLICT, PRIOR_DRIVEN, INFORMED],
        UNKNOWN,
    )
    table["rests_on"] = table["rests_on"].where(table["verdict"] == PRIOR_DRIVEN, "")
    return table


class Effects:
    """Scenarios' effects on each outcome, under the posterior and under the prior.

    An effect is the ratio to the baseline where that is always positive, or else the difference.
    """

    def __init__(self, draws: Draws, prior: Draws | None) -> None:
        self._posterior = self._both = draws
        self._baselines: dict[tuple[int, float, bool], Named] = {}
        if prior is not None:
            values = {k: np.concatenate([draws.values[k], v]) for k, v in prior.values.items()}
            seeds = np.concatenate([draws.seeds, prior.seeds])
            self._both = Draws(draws.study, values, draws.steps, seeds)

    def __call__(self, label: str, scenario: Scenario) -> tuple[Named, Named]:
        index, count = self._both.rows(scenario), len(self._posterior)
        draws, measures = self._both, self._both.study.measures
        changed = counterfactuals.outcomes_of(draws, measures, scenario, index)
        # Ranks bear a small error of the solver, so the steps are refined only where it fails.
        if any(np.isnan(values[:count]).any() for values in changed.values()):
            draws = draws.with_steps(counterfactuals.ready(self._posterior, scenario, index).steps)
            changed = counterfactuals.outcomes_of(draws, measures, scenario, index)
        if (key := (len(index), draws.steps, scenario.unchanged is None)) not in self._baselines:
            plain = scenario.unchanged
            self._baselines[key] = counterfactuals.outcomes_of(draws, measures, plain, index)
        found = {}
        for name, after in changed.items():
            before = self._baselines[key][name]
            ratio = np.isfinite(before[:count]).all() and (before[:count] > 0).all()
            with np.errstate(all="ignore"):
                # A change as small as the solver's error is no effect.
                after = np.where(np.isclose(after, before, rtol=1e-6, atol=0), before, after)
                found[f"{label}: {name}"] = after / before if ratio else after - before
        return {k: v[:count] for k, v in found.items()}, {k: v[count:] for k, v in found.items()}
