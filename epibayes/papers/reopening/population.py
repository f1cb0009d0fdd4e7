"""Summary figures of the authors' synthetic population, and of the city."""

from __future__ import annotations

from epibayes.agents import Population
from epibayes.agents.checks import whole
from epibayes.papers.reopening.parameters import PUBLISHED, READ, Value, plain

AGENTS = Value(32_514, READ, "the paper says about 30,000")
CITY = Value(17_560_000, PUBLISHED, "the paper's own rescaling, by distance, is in its supplement")

SUMMARY = {
    "ages": Value({"1": 12.1, "2": 82.4, "3": 2.1, "4": 3.4}, READ, "percent; no bands are given"),
    "household_size": Value(
        {1: 2857, 2: 4396, 3: 3263, 4: 1702, 5: 566, 6: 175, 7: 54}, READ, "7 stands for 7 or more"
    ),
    "pupils": Value(["1"], READ),
    "school_size": Value(14.3, READ, "the mean of 274 schools"),
    "workers": Value(["2", "3", "4"], READ),
    "workplace_size": Value(
        {1: 17318, 2: 3526, 3: 953, 4: 257, 5: 45, 6: 17},
        READ,
        "6 stands for 6 or more; 61% of workers have no colleague",
    ),
    "communities": Value([19_316, 13_198], READ),
}


def shenzhen(size: int = AGENTS.value, *, seed: int = 0) -> Population:
    """A population drawn from the summary of the authors' own.

    Parameters
    ----------
    size
        The number of agents. A larger population repeats the pair of communities.
    seed
        The same seed gives the same population.

    Returns
    -------
    Population
        The agents, with their households, schools, workplaces and communities.
    """
    size, figures = whole("size", size, 1), plain(SUMMARY)
    figures["communities"] = figures["communities"] * max(1, round(size / AGENTS.value))
    return Population.synthesize(size, seed=seed, **figures)
