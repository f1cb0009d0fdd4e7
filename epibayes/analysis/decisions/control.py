"""The least restrictive policy that holds a cap: at one point, or with a posterior probability."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from epibayes.analysis.decisions import counterfactuals, ipopt
from epibayes.analysis.decisions.control_problem import ACCURACY, Problem, Question
from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.specification.scenarios import Scenario

# The optimiser aims this share under the cap, so that a finer solve still finds it held.
_MARGIN = 3 * ACCURACY
_ROUNDS = 12
# The weights on changes of level, tried in turn. Where pulses of restriction cost nearly the same
# as a steady level, there is no distinct optimum without one.
_STEADINESS = (0.0, 1.0, 10.0, 100.0, 1000.0)
_ADDED = 3  # draws that join the optimiser's constraints in each round


class Infeasible(EpibayesError):
    """No policy within the bounds holds the cap."""

    status = "infeasible"


class SolveFailed(EpibayesError):
    """A policy exists, but the optimiser did not find the best one."""

    status = "failed"


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """What `control` returns. Every policy was solved again with finer steps, and holds its cap.

    Attributes
    ----------
    levels
        The control in each period, by the date on which it begins.
    cost
        The mean squared restriction: 0 for none, and 1 for the strictest level throughout.
    constant
        The least restrictive single level that holds the cap too, or NaN if there is none.
    outcome
        The capped outcome by date: its median and 95% interval over the unseen draws, and as
        "bound" its quantile at `probability`. All are equal at a single point.
    probability
        What was asked for; None for a policy made for one set of parameters.
    held, unseen
        The share of draws in which the cap holds throughout, among `unseen` draws that the
        optimiser was not shown. None and 0 at a single point.
    plug_in
        The policy that is best at the posterior medians, with its own `held` on the same draws.
    scenario
        The policy as a `Scenario`, to ask other questions of it. It imports no infections.
    notes
        What to know before acting on it.
    """

    question: Question
    levels: pd.Series
    cost: float
    constant: float
    outcome: pd.DataFrame
    scenario: Scenario
    counts: bool  # whether the outcome is a total over each row's interval
    probability: float | None = None
    held: float | None = None
    unseen: int = 0
    plug_in: Policy | None = None
    notes: tuple[str, ...] = ()
    status = "solved"

    def table(self) -> pd.DataFrame:
        """The levels by period, beside those of the plug-in policy if there is one."""
        others = {"plug_in": self.plug_in.levels} if self.plug_in else {}
        return pd.DataFrame({"level": self.levels, **others})

    def verdict(self) -> str:
        """The policy in a few sentences."""
        asked = self.question
        chance = f" with probability {self.probability:g}" if self.probability else ""
        lever = f"The factor on {asked.parameter}" if asked.scale else asked.parameter
        lines = [
            f"{lever} averages {self.levels.mean():.3g} to keep {asked.outcome} at or under "
            f"{asked.cap:,g}{chance}, from {plain(self.levels.index[0])} to "
            f"{plain(self.outcome.index[-1])}."
        ]
        if np.isfinite(self.constant):
            lines.append(f"The best single level is {self.constant:.3g}.")
        if self.held is not None:
            lines.append(f"The cap holds in {self.held:.1%} of {self.unseen:,} unseen draws.")
        if self.plug_in and self.plug_in.held is not None:
            lines.append(
                f"The plug-in policy, best at the posterior medians, averages "
                f"{self.plug_in.levels.mean():.3g} and holds it in {self.plug_in.held:.1%}."
            )
        return "\n".join([*lines, *self.notes])

    def __repr__(self) -> str:
        return f"{self.verdict()}\n{self.table().to_string(float_format='{:.3f}'.format)}"


def at_point(point: Draws, question: Question) -> Policy:
    """The best policy for the one draw in `point`."""
    problem = Problem(point, _started(point, question, 0))
    return _policy(problem, *_optimise(problem, point, 0), point)


def with_probability(draws: Draws, question: Question, probability: float, count: int) -> Policy:
    """The best policy that holds the cap in enough of `count` draws, tried on the other half.

    The halves are whole runs of draws, so that autocorrelation does not link them.
    """
    half = len(draws) // 2
    seen, unseen = draws[:half].thinned(count), draws[half:]
    allowed = allowance(len(seen), probability)
    problem = Problem(seen, _started(seen, question, allowed))
    policy = _policy(problem, *_optimise(problem, seen, allowed), unseen, probability)
    notes = list(policy.notes)
    broken = round((1 - (policy.held or 0)) * len(unseen))
    if scipy.stats.binom.sf(broken - 1, len(unseen), 1 - probability) < 0.01:
        notes.append(
            "That is clearly less often than asked: the two halves of the posterior differ. "
            "Check the fit's convergence, and use more draws."
        )
    medians = {name: np.median(value, axis=0)[None] for name, value in seen.values.items()}
    middle = dataclasses.replace(seen[:1], values=medians)
    try:
        plug_in = _policy(problem, *_optimise(problem, middle, 0), unseen, probability)
        plug_in = dataclasses.replace(plug_in, probability=None)
    except (Infeasible, SolveFailed) as error:
        plug_in = None
        notes.append(f"There is no plug-in policy. {error}")
    return dataclasses.replace(policy, plug_in=plug_in, notes=tuple(notes))


def allowance(count: int, probability: float) -> int:
    """How many of `count` draws may break the cap.

    A policy that truly holds it less often than `probability` has under a 5% chance of so few.
    """
    allowed = int(scipy.stats.binom.ppf(0.05, count, 1 - probability)) - 1
    if allowed < 0:
        needed = int(np.ceil(np.log(0.05) / np.log(probability)))
        raise EpibayesError(
            f"A probability of {probability:g} needs {needed:,} draws for the optimiser and as "
            f"many to verify, and it has {count:,}. Sample more, or ask for less."
        )
    return allowed


def _started(draws: Draws, question: Question, allowed: int) -> Question:
    """By default the control begins where the data end, or later once the outcome is capped."""
    if question.start is not None:
        return question
    study, clock = draws.study, draws.study.clock
    if study.data is None:
        return dataclasses.replace(question, start=clock.at(clock.changes_at == "start"))
    rows = len(study.fitted_index)
    horizon = clock.time(study.fitted_index[-1]) + question.periods * question.period
    index = study.timeline.through(clock.at(horizon))
    solved = counterfactuals.ready(draws, question.scenario, index)
    values = solved.collect(
        lambda run: {"x": run.series(question.outcome)}, question.scenario, index
    )
    under = (~(values["x"] <= question.cap)).sum(axis=0)[rows - 1 :] <= allowed // 2
    first = clock.time(index[rows - 1 + under.argmax()]) + (clock.changes_at == "start")
    return dataclasses.replace(question, start=clock.at(first))


def _optimise(problem: Problem, draws: Draws, allowed: int) -> tuple[np.ndarray, float, float]:
    """The best freedom in each period, the best single one, and the weight on changes.

    The best single level decides which draws are given up. The optimiser is then shown the worst of
    the others, and more of them whenever its answer breaks the cap in too many.
    """
    question = problem.question
    target = question.cap * (1 - _MARGIN)

    def flat(freedom: float) -> np.ndarray:
        return np.full((1, question.periods), freedom)

    def peaks(freedom: np.ndarray, which: Any = slice(None)) -> np.ndarray:
        return problem.outcomes(draws[which], freedom.reshape(1, -1))[0].max(axis=1)

    problem.settle(draws, np.vstack([flat(0), flat(1)]))
    highest = peaks(flat(1))
    if (highest > target).sum() <= allowed:
        return flat(1)[0], 1.0, 0.0
    ipopt.casadi()
    highest = peaks(flat(0))
    constant = np.nan
    if (highest > target).sum() <= allowed:
        low, high = 0.0, 1.0
        for _ in range(11):
            trial = peaks(flat((low + high) / 2))
            if (trial > target).sum() <= allowed:
                low, highest = (low + high) / 2, trial
            else:
                high = (low + high) / 2
        constant = low
    kept = np.argsort(highest)[: len(draws) - allowed]
    freedom = flat(np.nan_to_num(constant))[0]
    shown = kept[-_ADDED:]
    problem.settle(draws[shown], freedom[None])

    def excess(policies: np.ndarray) -> np.ndarray:
        # Nearly the logarithm, in which exponential growth is nearly linear in the control.
        ratio = np.minimum(problem.outcomes(draws[shown], policies) / target, 1e100)
        return (np.arcsinh(100 * ratio) - np.arcsinh(100)).reshape(len(policies), -1)

    weights = list(_STEADINESS)
    for _ in range(_ROUNDS):
        # The single level suits every draw that is kept, so it is a feasible start in each round.
        start = freedom if np.isnan(constant) else flat(constant)[0]
        solution = ipopt.nearest_to_one(excess, start, weights[0])
        if not solution.solved:
            weights.pop(0)
            if not weights or (np.isnan(constant) and "Infeasible" in solution.status):
                break
            continue
        freedom, highest = solution.x, peaks(solution.x)
        over = highest > question.cap * (1 - _MARGIN / 2)
        if over.sum() <= allowed:
            return freedom, constant, weights[0]
        worst = kept[np.argsort(highest[kept])[-_ADDED:]]
        shown = np.union1d(shown, worst[over[worst]])
    if np.isnan(constant):
        raise _infeasible(problem, draws, allowed)
    why = "too many draws still broke the cap" if solution.solved else solution.status
    raise SolveFailed(
        f"The optimiser did not converge ({why}), so there is no optimal policy to report. The "
        f"single level {question.levels(constant):.3g} does hold the cap. Try fewer periods, or "
        "narrower bounds."
    )


def _infeasible(problem: Problem, draws: Draws, allowed: int) -> Infeasible:
    question = problem.question
    values = problem.outcomes(draws, np.zeros((1, question.periods)))[0]
    over = values > question.cap * (1 - _MARGIN)
    broken = np.logical_or.accumulate(over, axis=1).sum(axis=0)
    when = plain(problem.index[problem.capped][(broken > allowed).argmax()])
    how = f"peaks at {values.max():,.4g}, having passed it by {when}"
    if len(draws) > 1:
        how = f"breaks it in {broken[-1] / len(draws):.1%} of the draws, too many by {when}"
    floor = ", a lower floor" if question.floor else ""
    return Infeasible(
        f"The problem is infeasible: no policy was found that keeps {question.outcome} under "
        f"{question.cap:,g} from {plain(question.start)}. Even with {question.parameter} at its "
        f"strictest, {question.between[0]:g}, it {how}. Try a higher cap, another start{floor} "
        "or stricter bounds."
    )


def _policy(
    problem: Problem,
    freedom: np.ndarray,
    constant: float,
    steadiness: float,
    draws: Draws,
    probability: float | None = None,
) -> Policy:
    """A solution, run on `draws` with finer steps than the optimiser had."""
    question, several = problem.question, len(draws) > 1
    freedom = np.where(freedom > 1 - 1e-4, 1.0, freedom)  # an interior point never quite arrives
    values = problem.outcomes(draws, freedom[None], finer=True)[0]
    holds = values.max(axis=1) <= question.cap
    if not several and not holds.all():
        raise SolveFailed(
            f"With finer solver steps the optimiser's answer takes {question.outcome} to "
            f"{values.max():.5g}, over the cap, so it is withheld. Give the study more steps."
        )
    shares = {"q2.5": 0.025, "median": 0.5, "q97.5": 0.975, "bound": probability or 0.5}
    quantiles = np.quantile(values, list(shares.values()), axis=0, method="inverted_cdf")
    outcome = pd.DataFrame(quantiles.T, index=problem.index[problem.capped], columns=list(shares))
    notes = []
    if steadiness:
        notes.append(
            "The optimiser did not settle on restriction alone, so squared changes of level were "
            f"added to its objective, with weight {steadiness:g}."
        )
    before, last = outcome["bound"].iloc[-2:] if len(outcome) > 1 else (0, 0)
    if last > before * (1 + 1e-4) and last > 0.9 * question.cap:
        notes.append("The outcome ends at the cap and rising, so the last level cannot be kept.")
    levels = question.levels(freedom)
    return Policy(
        question,
        pd.Series(levels, index=problem.edges[:-1], name=question.parameter),
        cost=float(np.mean((1 - freedom) ** 2)),
        constant=float(question.levels(constant)),
        outcome=outcome,
        scenario=problem.scenario(levels.tolist()),
        counts=problem.study.counts_flow(parse(question.outcome)),
        probability=probability,
        held=float(holds.mean()) if several else None,
        unseen=len(draws) * several,
        notes=tuple(notes),
    )
