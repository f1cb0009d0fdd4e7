"""Single runs of the simulator, and R0 counted from them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epibayes.agents import kernel
from epibayes.agents import state as code
from epibayes.agents.checks import whole
from epibayes.agents.parameters import Parameters, family
from epibayes.agents.population import Population
from epibayes.agents.randomness import bits
from epibayes.agents.state import Rules, State
from epibayes.errors import EpibayesError, nearest

# The kernel returns after about this many agent-days, so that a long run can be interrupted.
_AGENT_DAYS_A_CALL = 10**8
_MOST_DAYS = 60_000
_AGENTS_PER_INDEX_CASE = 1000


def simulate(
    population: Population,
    parameters: Mapping[str, Any],
    days: int,
    *,
    seed: int,
    changes: Mapping[int, Mapping[str, Any]] | None = None,
) -> dict[str, np.ndarray]:
    """Run one epidemic. Stocks are counted at the end of each day, and events during it.

    Parameters
    ----------
    population
        The agents.
    parameters
        The simulator's values by name.
    days
        How many days to run.
    seed
        The same seed gives the same run.
    changes
        By day, the parameter values that hold from that day on. Up to then the run is the same as
        without them.

    Returns
    -------
    dict
        `day` (1 to `days`) and an integer array for each series. It is plain so that a calibration
        can call this many times; `pandas.DataFrame` takes it as it is.
    """
    parameters = checked(population, parameters)
    days = whole("days", days, 1, _MOST_DAYS)
    key = _key(seed)
    stages = schedule(parameters, changes or {}, days)
    conditions = ["sequela_" + label for label in family(parameters._values, "sequela_")]
    network = population._network
    state = State.allocate(network, len(conditions))

    rules = _rules(population, parameters)
    initial_stages = 3 if parameters["initial_stage"] == "mixed" else 1
    kernel.start(network, rules, state, key, parameters["initial_cases"], initial_stages)
    stride = max(1, _AGENT_DAYS_A_CALL // len(population))
    pieces = []
    for first, stop in itertools.pairwise(sorted({*range(1, days + 1, stride), *stages, days + 1})):
        if first in stages:
            old, rules = rules, _rules(population, stages[first])
            kernel.switch(network, old, rules, state, key, first)
        pieces.append(np.empty((len(state.counts), stop - first), np.int64))
        kernel.advance(network, rules, state, key, first, pieces[-1])

    record = np.concatenate(pieces, axis=1)
    return {
        "day": np.arange(1, days + 1),
        "cases": record[code.ASYMPTOMATIC : code.SEVERE + 1].sum(axis=0),
        **dict(zip((*code.STOCKS, *code.EVENTS, *conditions), record, strict=True)),
    }


class Estimate(NamedTuple):
    """A simulated mean and its Monte Carlo standard error."""

    mean: float
    mcse: float


def reproduction_number(
    population: Population,
    parameters: Mapping[str, Any],
    *,
    seed: int,
    index_cases: int = 1000,
    policy: bool = False,
) -> Estimate:
    """R0: the mean number of agents whom one random index case infects, by counting them.

    Index cases start as exposed, in a population that is otherwise susceptible (and vaccinated as
    given). Those they infect do not transmit. With `policy`, testing, tracing and lockdown stay
    in force, and the result is a controlled reproduction number.

    A run holds one index case for each 1,000 agents. They compete a little for the same contacts,
    which lowers the result by a share of about R0 / 2,000.

    Parameters
    ----------
    population
        The agents.
    parameters
        The simulator's values by name.
    seed
        The same seed gives the same count.
    index_cases
        How many index cases are followed.
    policy
        Whether testing, tracing and lockdown stay in force.

    Returns
    -------
    Estimate
        The mean, and its standard error.
    """
    parameters = checked(population, parameters).replace(waning=0)
    index_cases = whole("index_cases", index_cases, 2)
    if not policy:
        parameters = parameters.replace(testing=0, lockdown_threshold=None)
    if parameters["onset"] == 0 or parameters["mild_recovery"] + parameters["mild_to_severe"] == 0:
        raise EpibayesError(
            "R0 cannot be counted for an infection that never ends. "
            "Give onset and mild_recovery above 0."
        )
    rules = _rules(population, parameters)._replace(first_generation_only=True)
    network = population._network
    state = State.allocate(network, len(rules.sequelae))
    # At least 20 runs, where the index cases allow, so that their spread gives the error.
    each = max(1, min(len(population) // _AGENTS_PER_INDEX_CASE, index_cases // 20))
    counted = np.zeros(math.ceil(index_cases / each))
    for run, run_seed in enumerate(run_seeds(seed, len(counted))):
        key = _key(run_seed)
        kernel.start(network, rules, state, key, each, 1)
        for first in range(1, _MOST_DAYS, 100):
            record = np.zeros((len(state.counts), 100), np.int64)
            kernel.advance(network, rules, state, key, first, record)
            counted[run] += record[code.INFECTIONS].sum() / each
            if not state.counts[code.EXPOSED : code.SEVERE + 1].any():
                break
        else:
            raise EpibayesError(
                f"An index case is still infected after {_MOST_DAYS:,} days, so R0 cannot be "
                "counted. Check that onset and the recoveries are probabilities per day."
            )
    return Estimate(float(counted.mean()), float(counted.std(ddof=1) / math.sqrt(len(counted))))


def run_seeds(seed: int, runs: int) -> list[int]:
    """Seeds for independent runs. Asking for more runs leaves the earlier seeds as they are."""
    words = np.random.SeedSequence(whole("seed", seed)).generate_state(runs, np.uint64)
    return (words >> np.uint64(1)).tolist()


def checked(population: Population, parameters: Mapping[str, Any]) -> Parameters:
    """The parameters, once they are known to suit the population."""
    if not isinstance(population, Population):
        raise EpibayesError(
            f"The population is a {type(population).__name__}. "
            "Make one with Population.synthesize or Population.from_table."
        )
    if not isinstance(parameters, Parameters):
        parameters = Parameters(parameters)
    if parameters["initial_cases"] > len(population):
        raise EpibayesError(
            f"initial_cases is {parameters['initial_cases']:,}, in a population of "
            f"{len(population):,}. Lower it."
        )
    return parameters


def schedule(
    parameters: Parameters, changes: Mapping[int, Mapping[str, Any]], days: int
) -> dict[int, Parameters]:
    """The parameters in force from each day on which they change."""
    by_day = {whole("The day of a change", day, 1, days): new for day, new in changes.items()}
    stages = {}
    for day in sorted(by_day):
        old, parameters = parameters, parameters.replace(by_day[day])
        for name in by_day[day]:
            if name.startswith("initial_") and parameters[name] != old[name]:
                raise EpibayesError(f"{name} cannot change on day {day}. Set it from the start.")
            if name.startswith("sequela_") and name not in old:
                raise EpibayesError(f"{name} is new on day {day}. Give it from the start, as 0.")
        stages[day] = parameters
    return stages


def _key(seed: int) -> np.uint64:
    return np.uint64(bits(np.uint64(whole("seed", seed)), 0))


def _by_label(
    values: dict[str, Any], prefix: str, labels: tuple[str, ...], default: float
) -> list[float]:
    given = family(values, prefix)
    for label, value in given.items():
        # A neutral value would change nothing, so it may pass from one population to another.
        if label not in labels and value != default:
            raise EpibayesError(
                f"{prefix}{label} names a group that the population does not have. "
                + nearest(prefix + label, [prefix + known for known in labels])
            )
    return [given.get(label, default) for label in labels]


def _rules(population: Population, parameters: Parameters) -> Rules:
    """Lay the parameters out as the kernel's tables."""
    p = parameters._values
    by_size = {int(size): value for size, value in family(p, "household_contacts_").items()}
    by_size[0] = p["household_contacts"]
    at_home = [by_size[max(s for s in by_size if s <= size)] for size in population._home_sizes]
    contacts = [0, p["community_contacts"], p["school_contacts"], p["work_contacts"], *at_home]
    scales = _by_label(p, "contact_scale_", population.age_groups, 1.0)
    efficacies = _by_label(p, "vaccine_efficacy_", population.vaccination_levels, 0.0)

    # Multiples of 2**-24 add and subtract exactly, so a group's running sum returns to zero.
    weights = [round(p[f"{name}_infectiousness"] * 2**24) / 2**24 for name in code.HEALTH[1:5]]
    leave_mild = p["mild_recovery"] + p["mild_to_severe"]
    severe_share = p["mild_to_severe"] / leave_mild if leave_mild else 0.0
    leave = [
        0,
        p["onset"],
        p["asymptomatic_recovery"],
        leave_mild,
        p["severe_exit"],
        p["waning"],
        0,
    ]
    released = [code.SUSCEPTIBLE, code.RECOVERED]
    if p["released"] == "all_but_severe":
        released += [code.EXPOSED, code.ASYMPTOMATIC, code.MILD]
    return Rules(
        rate=np.array([p["risk"] * count for count in contacts]),
        susceptibility=np.array([s * (1 - e) for s in scales for e in efficacies]),
        infectiousness=np.array([0, *weights, 0, 0]),
        wait=np.array([_wait(probability) for probability in leave]),
        fork=np.array([0, p["asymptomatic_share"], 0, severe_share, p["death_share"], 0, 0]),
        releasable=sum(1 << health for health in released),
        sequelae=np.array(list(family(p, "sequela_").values()), np.float64),
        testing=p["testing"],
        reaction_speed=p["reaction_speed"],
        tracing=code.TRACING.index(p["tracing"]),
        release=p["release"],
        threshold=math.inf if p["lockdown_threshold"] is None else p["lockdown_threshold"],
        lockdown_probability=p["lockdown_probability"],
        trigger=code.TRIGGERS.index(p["lockdown_trigger"]),
        household_mixing=p["household_mixing"],
        restriction_protects=p["restriction_protects"],
        first_generation_only=False,
    )


def _wait(leave: float) -> float:
    if leave >= 1:
        return 0.0
    return -1 / math.log1p(-leave) if leave else math.inf
