"""A study of agents as a PyMC model, whose likelihood is `pm.Simulator`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epibayes import agents, compat  # noqa: F401  (compat silences a notice from PyMC)
from epibayes.agents.jobs import Job, run_jobs
from epibayes.dynamics.expressions.backends import tensors
from epibayes.dynamics.expressions.parsing import Expression, dependency_order
from epibayes.errors import EpibayesError
from epibayes.inference.abc.summaries import Summary, features
from epibayes.specification.agents import AgentDeclaration

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable


PILOT_RUNS = 2000
# Nearly all the time goes to the simulator, so compiling the graph around it would not pay.
MODE = "FAST_COMPILE"
# The summary of values that the simulator refuses: so far away that they are never accepted.
_NOWHERE = 1e6


class Pilot(NamedTuple):
    """Draws of the priors by name, and the series that each gave."""

    draws: dict[str, np.ndarray]
    series: np.ndarray

    def summary(self, days: np.ndarray, observed: np.ndarray, tolerance: float) -> Summary:
        """The summary that is best near `observed`."""
        table = np.column_stack(list(self.draws.values()))
        return Summary.learn(
            table, features(self.series, days), features(observed, days), tolerance
        )


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """Have PyTensor evaluate graphs as they are."""
    import pytensor

    with pytensor.config.change_flags(mode=MODE):
        yield


def prior_model(study: AgentDeclaration) -> Any:
    """A model of the priors alone."""
    import pymc as pm

    if not study.priors:
        raise EpibayesError(
            "There is nothing to estimate: every parameter is fixed. Give one a prior, such as "
            '"LogNormal(mu=0, sigma=1)".'
        )
    backend = tensors()

    def lookup(name: str) -> TensorVariable:
        if name in study.priors:
            return model[name]
        if not isinstance(study.fixed.get(name), int | float):
            raise EpibayesError(f"'{name}' is not a numeric parameter")
        return backend.constant(study.fixed[name])

    def value_of(expression: Expression) -> TensorVariable:
        return expression.evaluate(lookup, backend.functions)

    with pm.Model() as model:
        for name in dependency_order({name: prior.names for name, prior in study.priors.items()}):
            if study.priors[name].dims or study.priors[name].build(name, value_of).ndim:
                raise EpibayesError(f"{name} is one number. Give its prior no shape or dims.")
    return model


def run_pilot(study: AgentDeclaration, runs: int, rng: np.random.Generator, **where: Any) -> Pilot:
    """Simulate from the priors. `where` holds options of `run_jobs`."""
    import pymc as pm

    model = prior_model(study)
    with uncompiled():
        values = pm.draw([model[name] for name in study.priors], runs, random_seed=rng)
    draws = {name: np.asarray(v, float) for name, v in zip(study.priors, values, strict=True)}
    return Pilot(draws, predict(study, draws, rng, **where))


def each(draws: Mapping[str, np.ndarray]) -> Iterator[dict[str, Any]]:
    """One draw after another."""
    for row in zip(*(column.tolist() for column in draws.values()), strict=True):
        yield dict(zip(draws, row, strict=True))


def predict(
    study: AgentDeclaration, draws: Mapping[str, np.ndarray], rng: np.random.Generator, **where: Any
) -> np.ndarray:
    """A new series for each draw, as it would be reported."""
    try:
        values = [study.simulator_values(draw) for draw in each(draws)]
    except EpibayesError as error:
        raise EpibayesError(
            f"The priors give values that the simulator cannot take: {error} Choose a prior "
            "that stays in range, such as a Beta, a LogNormal or a Truncated one."
        ) from None
    jobs = [Job(parameters, int(rng.integers(2**63)), {}) for parameters in values]
    daily = run_jobs(
        study.population, jobs, int(study.rows.days[-1]), series=[study.series], **where
    )
    reporting = draws["reporting"][:, None] if "reporting" in draws else study.fixed["reporting"]
    return study.observed(daily[study.series], reporting, rng)


def build_model(study: AgentDeclaration, summary: Summary) -> pm.Model:
    """The priors, and the simulator with a Gaussian kernel on the summary."""
    import pymc as pm

    names, rows = list(study.priors), study.rows

    def once(rng: np.random.Generator, values: dict[str, Any]) -> np.ndarray:
        try:
            parameters = study.simulator_values(values)
        except EpibayesError:  # a tail of a prior that the pilot runs did not reach
            return np.full(len(rows.days), np.nan)
        seed = int(rng.integers(2**63))
        run = agents.simulate(study.population, parameters, int(rows.days[-1]), seed=seed)
        return study.observed(run[study.series], (study.fixed | values)["reporting"], rng)

    def simulator(rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *values, size = arguments
        draw = {name: np.ravel(value)[0].item() for name, value in zip(names, values, strict=True)}
        runs = [once(rng, draw) for _ in range(int(np.prod(size)) // len(rows.days))]
        return np.reshape(runs, size)

    def summarize(series: np.ndarray) -> np.ndarray:
        return np.nan_to_num(summary(features(series, rows.days)), nan=_NOWHERE)

    with prior_model(study) as model:
        model.add_coord(rows.labels.name, rows.labels)
        pm.Simulator(
            study.series,
            simulator,
            *(model[name] for name in names),
            sum_stat=summarize,
            epsilon=summary.tolerance,
            observed=rows.values,
            dims=rows.labels.name,
        )
    return model
