"""The model as a study to calibrate. The paper itself fits nothing, so the priors are ours."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.agents import Population, reproduction_number, simulate
from epibayes.agents.checks import whole
from epibayes.arrays import Moment
from epibayes.errors import nearest
from epibayes.papers.reopening.parameters import PARAMETERS, VALUES
from epibayes.papers.reopening.population import AGENTS, shenzhen
from epibayes.papers.reopening.scenarios import DAYS, READINGS, SCENARIOS

TITLE = "An agent-based model of reopening Shenzhen (Wu et al. 2023)"
DEFAULT_AGENTS = 5000
BEDS_A_HEAD = 0.003

PRIORS = {
    "community_contacts": "LogNormal(mu=log(16), sigma=0.4)",
    "testing": "Beta(alpha=2, beta=5)",
}
# Of a real series one knows neither the share that is counted nor the cases at the start.
REAL_PRIORS = {
    "reporting": "Beta(alpha=1.5, beta=1.5)",
    "initial_cases": "LogNormal(mu=log(10), sigma=1)",
}

TRUTH, SIMULATED_DAYS, SIMULATED_SEED = {"community_contacts": 13.0, "testing": 0.2}, 56, 0
CANDIDATES = 21  # runs, of which the one with the median timing is the simulated series

PUBLISHED = [
    eb.Published(
        "testing",
        "0.50",
        source="A test every 48 hours",
        note="The paper's strictest testing: a scenario, not an estimate.",
    ),
    eb.Published(
        "community_contacts",
        round(VALUES["community_contacts"].value, 1),
        source="The authors' runs",
        note="Not published: tuned to the authors' runs, which are not these data.",
    ),
]


def study(
    likelihood: str | None = None,
    data: Any = None,
    *,
    population: int | Population | pd.DataFrame | str | None = None,
    agents: int | None = None,
    series: str = "onsets",
    start: Moment | None = None,
    reading: str = "default",
    capacity: float | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> eb.AgentStudy:
    """The model with priors on community contacts and testing, and the paper's scenarios.

    Parameters
    ----------
    likelihood
        Only None or "simulator": the model has no likelihood that can be computed.
    data
        One series of counts, by day or week. With it, the share reported and the initial cases
        are estimated too. By default a series is simulated, and labelled as such.
    population
        Required with `data`: the number of people; or a `Population`, or a table or file with one
        row an agent.
    agents
        How many agents with Shenzhen's make-up stand for that number of people; by default as
        many, up to 5,000. The time taken is proportional to it.
    series, start
        What the data count, and when the initial cases are there; see `AgentStudy`.
    reading
        One of `READINGS`.
    capacity
        Beds for severe cases; by default 3 for 1,000 people.
    parameters
        Values or priors that replace the study's.

    Returns
    -------
    AgentStudy
        Ready to fit.
    """
    if likelihood not in (None, "simulator"):
        raise eb.EpibayesError(
            f"The agent model takes no likelihood '{likelihood}': it is matched to data by "
            "simulation, and the paper fits nothing. Leave the likelihood out."
        )
    if reading not in list(READINGS):
        raise eb.EpibayesError(
            f"The study has no reading {reading!r}. {nearest(reading, READINGS)}"
        )
    if data is not None and population is None:
        raise eb.EpibayesError(
            "Say how many people the series comes from, as in --option population=20000 "
            "(population=20000 in Python), or give a table with one row an agent."
        )
    if not isinstance(parameters, Mapping | None):
        raise eb.EpibayesError("""Give parameters by name, as in parameters={"testing": 0.1}.""")
    crowd, people = _population(population, agents)
    beds = max(round(BEDS_A_HEAD * people), 1) if capacity is None else capacity
    values = {**PARAMETERS.replace(READINGS[reading]), "capacity": beds}
    declared = eb.AgentStudy(
        crowd,
        name="reopening",
        title=TITLE,
        parameters={
            **values,
            **PRIORS,
            **(REAL_PRIORS if data is not None else {}),
            **(parameters or {}),
        },
        # Until it is simulated below, the series only lays out the days.
        data=pd.Series(1, _days()) if data is None else data,
        series=series,
        people=people,
        start=start,
        days=DAYS,
        scenarios={name: _scenario(changes, len(crowd)) for name, changes in SCENARIOS.items()},
        published=PUBLISHED,
    )
    caveats = [
        "The paper's supplement was not available, so most fixed values are estimated from the "
        "authors' runs, tuned or assumed; reopening.provenance() says which.",
        "A scenario runs new epidemics from the start, and does not continue the observed one.",
    ]
    if capacity is None and "capacity" not in (parameters or {}):
        caveats.append(f"The capacity of {beds:,} beds is an illustration; the paper gives none.")
    declared = declared.replace(caveats=caveats)
    return _simulated(declared, values) if data is None else declared


def _population(population: Any, agents: Any) -> tuple[Population, Any]:
    """The agents, and the number of people for whom they stand."""
    if population is None or isinstance(population, numbers.Real):
        people = whole(
            "population", population if population is not None else agents or DEFAULT_AGENTS, 1
        )
        return shenzhen(
            min(people, DEFAULT_AGENTS) if agents is None else whole("agents", agents, 1, people)
        ), people
    if agents is not None:
        raise eb.EpibayesError("The population's table says who the agents are. Leave out agents.")
    crowd = population if isinstance(population, Population) else Population.from_table(population)
    return crowd, len(crowd)


def _scenario(changes: Mapping[str, float], agents: int) -> eb.Scenario:
    testing, threshold = changes["testing"], changes.get("lockdown_threshold")
    text = f"Testing every {1 / testing:.0f} days" if testing else "No testing"
    if threshold is None:
        return eb.Scenario(text, set=changes)
    scaled = threshold * agents / AGENTS.value
    return eb.Scenario(
        f"{text}; lockdown above {scaled:.3g} cases among agents ({threshold:,} in the paper's "
        f"{AGENTS.value:,})",
        set={**changes, "lockdown_threshold": scaled},
    )


def _days() -> pd.Index:
    return pd.RangeIndex(1, SIMULATED_DAYS + 1, name="day")


def _mean_day(onsets: pd.Series) -> float:
    """When an epidemic happens. One without onsets counts as the latest."""
    return float(np.average(np.arange(len(onsets)), weights=onsets)) if onsets.sum() else np.inf


def _simulated(declared: eb.AgentStudy, values: Mapping[str, Any]) -> eb.AgentStudy:
    """The study on a series from known values, which stand where published ones would."""
    known = {"reporting": 1.0, **values, **TRUTH}
    if unknown := declared.priors.keys() - known.keys():
        raise eb.EpibayesError(f"{unknown.pop()} has no true value to simulate from. Give data.")
    truth = {name: known[name] for name in declared.priors}
    true_values = declared.simulator_values(truth)
    days = int(declared.rows.days[-1])
    runs = [simulate(declared.population, true_values, days, seed=i) for i in range(CANDIDATES)]
    run = sorted(runs, key=lambda run: _mean_day(run["onsets"]))[CANDIDATES // 2]
    reporting = (declared.fixed | truth)["reporting"]
    counts = declared.observed(
        run[declared.series], reporting, np.random.default_rng(SIMULATED_SEED)
    )
    r0 = reproduction_number(
        declared.population, true_values, seed=SIMULATED_SEED, index_cases=10_000
    )
    note = "Not the paper's: the true value behind the simulated series."
    figures = {"R0": f"{r0.mean:.1f}"} | {name: f"{value:#.4g}" for name, value in truth.items()}
    made_with = ", ".join(f"{name} = {value:g}" for name, value in truth.items())
    return declared.replace(
        title=f"{TITLE}, on SIMULATED data",
        simulated=True,
        data=pd.Series(counts, declared.rows.labels, name=f"simulated {declared.series}"),
        published=[
            eb.Published(f"true {name} (simulated)", value, name, "Simulation", note=note)
            for name, value in figures.items()
        ],
        caveats=[
            f"This model simulated the data, with {made_with}: the run with the median timing "
            f"of {CANDIDATES}. The fit shows the method, and says nothing about Shenzhen.",
            *declared.caveats,
        ],
    )
