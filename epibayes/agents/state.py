"""The arrays that the compiled kernel reads and writes, and the codes in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

HEALTH = ("susceptible", "exposed", "asymptomatic", "mild", "severe", "recovered", "dead")
SUSCEPTIBLE, EXPOSED, ASYMPTOMATIC, MILD, SEVERE, RECOVERED, DEAD = range(7)

# A day's record: stocks at its end, then its events, then one stock for each lasting condition.
STOCKS = (*HEALTH, "restricted", "long_covid")
RESTRICTED, LONG_COVID = 7, 8
EVENTS = (
    "infections",
    "reinfections",
    "onsets",
    "admissions",
    "deaths",
    "waned",
    "detected",
    "traced",
    "lockdowns",
)
INFECTIONS, REINFECTIONS, ONSETS, ADMISSIONS, DEATHS, WANED, DETECTED, TRACED, LOCKDOWNS = range(
    9, 18
)
FIRST_CONDITION = 18
MOST_CONDITIONS = 16

# Kinds of group. Households take one kind for each size, from HOUSEHOLD up.
NO_GROUP, COMMUNITY, SCHOOL, WORKPLACE, HOUSEHOLD = range(5)

TRACING = ("all_cases", "found_cases", "none")
ALL_CASES, FOUND_CASES, NOBODY = range(3)
TRIGGERS = ("community_cases", "community_onsets", "total_cases")
COMMUNITY_CASES, COMMUNITY_ONSETS, TOTAL_CASES = range(3)


class Network(NamedTuple):
    """Who belongs where.

    All groups share one numbering: 0 stands for no group, then come the communities, the
    schools and workplaces (venues), and the households.
    """

    home: np.ndarray  # uint32 by agent
    venue: np.ndarray  # uint32 by agent
    community: np.ndarray  # uint32 by agent
    stratum: np.ndarray  # uint16 by agent: age group * vaccination levels + level
    kind: np.ndarray  # uint16 by group
    members: np.ndarray  # int32 by group
    communities: int


class Rules(NamedTuple):
    """Parameters, as tables."""

    rate: np.ndarray  # by kind of group: risk * contacts
    susceptibility: np.ndarray  # by stratum: contact scale * (1 - vaccine efficacy)
    infectiousness: np.ndarray  # by health
    wait: np.ndarray  # by health: -1 / log(daily probability of staying)
    fork: np.ndarray  # by health: share of leavers who take the first of two ways out
    releasable: int  # one bit for each state of health
    sequelae: np.ndarray  # by condition
    testing: float
    reaction_speed: float
    tracing: int
    release: float
    threshold: float
    lockdown_probability: float
    trigger: int
    household_mixing: bool
    restriction_protects: bool
    first_generation_only: bool


class State(NamedTuple):
    """Everything that changes in a run."""

    health: np.ndarray
    mobile: np.ndarray
    due: np.ndarray  # the day of the agent's next change of health, infection apart
    margin: np.ndarray  # shrinks with each exposure; the agent is infected when it falls below 1
    episodes: np.ndarray  # infections so far
    conditions: np.ndarray  # one bit for each lasting condition
    at_risk: np.ndarray  # starts with the susceptible agents, in any order
    flags: np.ndarray  # scratch flags by agent, padded with zeros to a multiple of 8
    chosen: np.ndarray  # scratch list of agents
    load: np.ndarray  # by group: infectiousness summed over those present
    present: np.ndarray  # by group
    pressure: np.ndarray  # by group: rate * load / present
    marked: np.ndarray  # scratch flags by group
    alarm: np.ndarray  # by community: today's count, to set against the threshold
    counts: np.ndarray  # today's record

    @classmethod
    def allocate(cls, network: Network, conditions: int) -> State:
        """Room for one run: 27 bytes an agent and 17 a group. The kernel's `start` fills it."""
        agents, groups = len(network.home), len(network.kind)
        return cls(
            health=np.empty(agents, np.uint8),
            mobile=np.empty(agents, np.bool_),
            due=np.empty(agents, np.int32),
            margin=np.empty(agents, np.float64),
            episodes=np.empty(agents, np.uint16),
            conditions=np.empty(agents, np.uint16),
            at_risk=np.empty(agents, np.uint32),
            flags=np.zeros(agents + -agents % 8, np.uint8),
            chosen=np.empty(agents + 1, np.uint32),
            load=np.empty(groups, np.float64),
            present=np.empty(groups, np.int32),
            pressure=np.empty(groups, np.float32),
            marked=np.empty(groups, np.bool_),
            alarm=np.empty(network.communities + 1, np.int64),
            counts=np.empty(FIRST_CONDITION + conditions, np.int64),
        )
