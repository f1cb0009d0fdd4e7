"""Sampling with fixed solver steps, which are refined until they suit the posterior."""

from __future__ import annotations

from epibayes.errors import EpibayesError
from epibayes.inference import steps as solver
from epibayes.inference.plans.problem import Plan, Problem
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.inference.steps import Values
from epibayes.simulation.draws import Draws
from epibayes.simulation.stiffness import STIFF_REMEDY
from epibayes.specification.declaration import Declaration

_REFINEMENTS = 4

_AT_LIMIT = f"No more than {solver.MOST:,} steps can go into one solve."


class Restart(Exception):
    def __init__(self, steps: float, reason: str) -> None:
        self.steps, self.reason = steps, reason


class Guard:
    """Judges the steps as draws come in, and restarts the sampler with better ones."""

    def __init__(
        self, study: Declaration, prior: Values | None, steps: float, refine: bool
    ) -> None:
        self.study, self.prior, self.steps, self.refine = study, prior, steps, refine
        self.notes: list[str] = []

    def early(self, values: Values) -> None:
        """Before sampling, with values from around the mode."""
        study, draws = self.study, Draws.of(self.study, values, self.steps)
        check = self.judge(draws)
        if not check.within() and self.refine and len(self.notes) < _REFINEMENTS:
            raise EpibayesError(self.problem(check, draws))
        free = self.refine and study.steps is None and not self.notes
        if free and solver.cost(study, self.steps) > solver.CHEAP / 2:
            few = draws.with_steps(solver.coarsest(study))
            if (enough := solver.sufficient(few, self.prior, self.steps / 4)) is not None:
                raise Restart(enough, "the solver did more than the posterior needs")

    def judge(self, draws: Draws) -> solver.Check:
        """The check, unless it fails and finer steps can still be tried."""
        check = solver.Check.of(draws, self.prior)
        if not check.within() and self.refine and len(self.notes) < _REFINEMENTS:
            finer = solver.sufficient(draws.with_steps(2 * self.steps), self.prior)
            if finer is not None:
                raise Restart(finer, str(check))
        return check

    def diverged(self, draws: Draws) -> None:
        """A tail too thin for the check to see can still end in failed solves, and so diverge."""
        room = (
            solver.cost(self.study, 4 * self.steps) <= solver.MOST and self.study.solver != "sunode"
        )
        if self.refine and len(self.notes) < _REFINEMENTS and room and solver.near_failure(draws):
            raise Restart(4 * self.steps, "draws diverged close to where solves fail")

    def problem(self, check: solver.Check, draws: Draws) -> str:
        """A failed check, with its remedy."""
        finer = solver.sufficient(draws.with_steps(2 * self.steps), self.prior)
        remedy = f"Fit with steps={finer:g}." if finer else f"{_AT_LIMIT} {STIFF_REMEDY}"
        return (
            f"The solver is too coarse: at {self.steps:g} steps per unit of time, {check}. {remedy}"
        )

    def restart(self, change: Restart) -> str:
        """Take other steps, and say why."""
        self.notes.append(
            f"At {self.steps:g} steps per unit of time, {change.reason}, so the steps were "
            f"{'raised' if change.steps > self.steps else 'lowered'} to {change.steps:g}."
        )
        self.steps = change.steps
        return self.notes[-1]


def _checked(samples: Samples, study: Declaration, steps: float) -> Samples:
    """The samples, with a record of how exactly an error-controlled solver served them."""
    change, tight = solver.tolerance_change(Draws.of(study, samples.values, steps).thinned(50))
    change += samples.record.pop("sampling_error", 0.0)
    samples.record |= {"step_change": change, "step_loss": 0.0}
    if not change <= solver.TOLERATED:
        samples.record.setdefault("problems", []).append(
            "The solver is too coarse: a finer tolerance moved the log-likelihood by "
            f"{change:.2g}. Fit with tolerance={tight:g}."
        )
    return samples


def sample_refined(plan: Plan, guard: Guard, settings: Settings) -> Samples:
    """Follow the plan, and again with finer steps while the guard asks for them."""
    study, prior = guard.study, guard.prior
    if not solver.matter(study):
        samples = plan(Problem(study, guard.steps, settings, prior, lambda _: None))
        return _checked(samples, study, guard.steps) if study.error_controlled else samples
    while True:
        if (cost := solver.cost(study, guard.steps)) > 5 * solver.CHEAP:
            settings.say(
                f"This system is fast, so each solve takes {cost:,.0f} steps and the fit is slow. "
                "Leave out `steps` and `solver`, so that each draw takes the steps that it needs."
            )
        try:
            samples = plan(Problem(study, guard.steps, settings, prior, guard.early))
            draws = Draws.of(study, samples.values, guard.steps)
            check = guard.judge(draws)
            statistics = samples.groups.get("sample_stats", {})
            if "diverging" in statistics and statistics["diverging"].any():
                guard.diverged(draws)
            break
        except Restart as change:
            settings.say(guard.restart(change))
    samples.record.pop("sampling_error", None)
    samples.record |= {"step_change": check.change, "step_loss": check.loss}
    samples.record["notes"] = [*guard.notes, *samples.record.get("notes", ())]
    if not check.within():
        samples.record.setdefault("problems", []).append(guard.problem(check, draws))
    return samples
