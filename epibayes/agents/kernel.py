"""Algorithm 1 of Wu et al. (2023), compiled.

A day is: release, exposure, progression, testing and tracing, lockdown. Its cost is linear in the
number of agents. Three devices make it fast and pair scenarios closely; none changes the law of
the process, which is one draw per agent per day.

- Sums over groups are corrected when a member changes, not recomputed.
- Infection follows Sellke's construction: an agent holds one uniform number, and is infected on
  the day its probability of having escaped every exposure so far falls below that number.
- The geometric stay in a state is drawn on entry, and is keyed by the agent's count of
  infections. An agent therefore has the same illness in two scenarios, whenever it begins.

Agents are selected in two steps: a loop without branches flags them, which the compiler
vectorises, and `_flagged` lists them.
"""

from __future__ import annotations

import math

import numpy as np
from numba import njit

from epibayes.agents import state as code
from epibayes.agents.randomness import stream, uniform
from epibayes.agents.state import (
    ASYMPTOMATIC,
    DEAD,
    EXPOSED,
    MILD,
    RECOVERED,
    SEVERE,
    SUSCEPTIBLE,
    Network,
    Rules,
    State,
)

compiled = njit(cache=True, nogil=True, error_model="numpy")

# Purposes of random draws. The last three are offsets, for a state of health or a condition.
_SEEDING, _RESISTANCE, _RELEASE, _TEST, _LOCKDOWN, _REDRAW = range(6)
_STAY, _FORK, _CONDITION = 10, 20, 30
_NEVER = 10**9


@compiled
def _stay(wait: float, u: float) -> int:
    """A geometric number of days, from 1 up."""
    return 1 + int(min(-math.log(u) * wait, _NEVER))


@compiled
def _flagged(state: State) -> np.ndarray:
    """List the flagged agents, passing over eight unflagged ones at a time."""
    flags, chosen, n = state.flags, state.chosen, 0
    words = flags.view(np.uint64)
    for word in range(len(words)):
        if words[word]:
            for offset in range(8):
                i = np.uint64(8 * word + offset)
                chosen[np.uint64(n)] = i
                n += flags[i]
    return chosen[:n]


@compiled
def _adjust(net: Network, rules: Rules, state: State, g: int, load: float, present: int) -> None:
    """Add to the sums of a group."""
    state.load[g] += load
    state.present[g] += present
    state.pressure[g] = rules.rate[net.kind[g]] * state.load[g] / max(state.present[g], 1)


@compiled
def _enter(net: Network, rules: Rules, state: State, who: np.ndarray) -> None:
    """Add agents to the sums of the groups in which they are present."""
    for i in who:
        groups = (net.home[i], net.venue[i], net.community[i])
        at_home = rules.household_mixing and state.health[i] != DEAD
        for layer in range(3 if state.mobile[i] else int(at_home)):
            _adjust(net, rules, state, groups[layer], rules.infectiousness[state.health[i]], 1)


@compiled
def _move(net: Network, rules: Rules, state: State, who: np.ndarray, sign: int) -> None:
    """Release restricted agents (sign 1), or restrict mobile ones (sign -1)."""
    for i in who:
        state.mobile[i] = sign > 0
        groups = (net.home[i], net.venue[i], net.community[i])
        load = sign * rules.infectiousness[state.health[i]]
        for layer in range(int(rules.household_mixing), 3):
            _adjust(net, rules, state, groups[layer], load, sign)
    state.counts[code.RESTRICTED] -= sign * len(who)


@compiled
def _thin(who: np.ndarray, probability: float, key: np.uint64) -> np.ndarray:
    """Keep each of the listed agents with a probability, in place."""
    n = 0
    for i in who:
        who[np.uint64(n)] = i
        n += uniform(key, i) < probability
    return who[:n]


@compiled
def _release(net: Network, rules: Rules, state: State, key: np.uint64, day: int) -> None:
    flags, mobile, health, releasable = state.flags, state.mobile, state.health, rules.releasable
    for i in range(len(health)):
        flags[i] = ~mobile[i] & ((releasable >> health[i]) & 1 == 1)
    freed = _thin(_flagged(state), rules.release, stream(key, _RELEASE, day))
    _move(net, rules, state, freed, np.int64(1))


@compiled
def _expose(net: Network, rules: Rules, state: State, day: int) -> None:
    """Expose the susceptible to their three layers, and make those infected due today."""
    pressure, n = state.pressure, 0
    for place in range(state.counts[SUSCEPTIBLE]):
        i = state.at_risk[place]
        outside = state.mobile[i] | (not rules.restriction_protects)
        force = pressure[net.home[i]] * np.float32(outside | rules.household_mixing)
        force += (pressure[net.venue[i]] + pressure[net.community[i]]) * np.float32(outside)
        state.margin[i] *= 1.0 - rules.susceptibility[net.stratum[i]] * force
        if state.margin[i] < 1.0:
            state.due[i] = day
        else:
            state.at_risk[np.uint64(n)] = i
            n += 1


@compiled
def _successor(health: int, first_way: bool) -> int:
    if health == SUSCEPTIBLE:
        return EXPOSED
    if health == EXPOSED:
        return ASYMPTOMATIC if first_way else MILD
    if health == MILD and first_way:
        return SEVERE
    if health == SEVERE and first_way:
        return DEAD
    return SUSCEPTIBLE if health == RECOVERED else RECOVERED


@compiled
def _progress(net: Network, rules: Rules, state: State, key: np.uint64, day: int) -> None:
    """Move every agent who is due today to the next state of health."""
    counts, flags, due = state.counts, state.flags, state.due
    for i in range(len(due)):
        flags[i] = due[i] == day
    who = _flagged(state)
    at_risk = counts[SUSCEPTIBLE]
    for i in who:
        at_risk -= state.health[i] == SUSCEPTIBLE

    for i in who:
        old = np.int64(state.health[i])
        state.episodes[i] += old == SUSCEPTIBLE
        episode = state.episodes[i]
        new = _successor(old, uniform(stream(key, _FORK + old, episode), i) < rules.fork[old])
        if old == SUSCEPTIBLE and rules.first_generation_only:
            new = RECOVERED
        load = rules.infectiousness[new] - rules.infectiousness[old]
        if load != 0 or new == DEAD:
            groups = (net.home[i], net.venue[i], net.community[i])
            for layer in range(3 if state.mobile[i] else int(rules.household_mixing)):
                _adjust(net, rules, state, groups[layer], load, -int(new == DEAD))

        if old == SUSCEPTIBLE:
            counts[code.INFECTIONS] += 1
            counts[code.REINFECTIONS] += episode > 1
        elif old == EXPOSED:
            counts[code.ONSETS] += 1
            if rules.trigger == code.COMMUNITY_ONSETS:
                state.alarm[net.community[i]] += 1
        elif new == SEVERE:
            counts[code.ADMISSIONS] += 1
        elif new == DEAD:
            counts[code.DEATHS] += 1
            counts[code.RESTRICTED] -= not state.mobile[i]
            state.mobile[i] = False
            counts[code.LONG_COVID] -= state.conditions[i] != 0
            for c in range(len(rules.sequelae)):
                counts[code.FIRST_CONDITION + c] -= (state.conditions[i] >> c) & 1
        elif new == RECOVERED:
            had = has = np.int64(state.conditions[i])
            for c in range(len(rules.sequelae)):
                if uniform(stream(key, _CONDITION + c, episode), i) < rules.sequelae[c]:
                    counts[code.FIRST_CONDITION + c] += 1 - ((had >> c) & 1)
                    has |= 1 << c
            counts[code.LONG_COVID] += had == 0 and has != 0
            state.conditions[i] = has
        else:
            counts[code.WANED] += 1
            state.margin[i] = 1.0 / uniform(stream(key, _RESISTANCE, episode), i)
            state.at_risk[at_risk] = i
            at_risk += 1
        counts[old] -= 1
        counts[new] += 1
        state.health[i] = new
        state.due[i] = day + _stay(rules.wait[new], uniform(stream(key, _STAY + new, episode), i))


@compiled
def _is_case(health: int) -> bool:
    return (health == ASYMPTOMATIC) | (health == MILD)


@compiled
def _mobile_cases(state: State) -> np.ndarray:
    """The paper's DI: the asymptomatic and mild cases who are not restricted."""
    flags, mobile, health = state.flags, state.mobile, state.health
    for i in range(len(health)):
        flags[i] = _is_case(health[i]) & mobile[i]
    return _flagged(state)


@compiled
def _test(net: Network, rules: Rules, state: State, cases: np.ndarray, key: np.uint64) -> None:
    """Restrict cases, and those who share their home or venue, with the day's efficiency."""
    efficiency = rules.testing / (1.0 + math.exp(-rules.reaction_speed * len(cases)))
    suspects = cases if rules.tracing == code.ALL_CASES else _thin(cases, efficiency, key)
    if rules.tracing != code.NOBODY:
        flags, marked, mobile = state.flags, state.marked, state.mobile
        home, venue = net.home, net.venue
        marked[:] = False
        for i in suspects:
            marked[home[i]] = marked[venue[i]] = True
        marked[code.NO_GROUP] = False
        for i in range(len(mobile)):
            flags[i] = mobile[i] & (marked[home[i]] | marked[venue[i]])
        # An agent has one draw a day, so a case that was found above is found again.
        suspects = _thin(_flagged(state), efficiency, key)
    for i in suspects:
        state.counts[code.DETECTED] += _is_case(state.health[i])
    state.counts[code.TRACED] = len(suspects) - state.counts[code.DETECTED]
    _move(net, rules, state, suspects, np.int64(-1))


@compiled
def _lock_down(net: Network, rules: Rules, state: State, key: np.uint64) -> None:
    """Restrict everyone in the communities whose count is over the threshold."""
    alarm, locked = state.alarm, state.marked
    total = alarm.sum()
    for c in range(1, len(alarm)):
        count = total if rules.trigger == code.TOTAL_CASES and alarm[c] > 0 else alarm[c]
        locked[c] = count > rules.threshold and uniform(key, c) < rules.lockdown_probability
        state.counts[code.LOCKDOWNS] += locked[c]
    if state.counts[code.LOCKDOWNS]:
        flags, mobile, community = state.flags, state.mobile, net.community
        for i in range(len(mobile)):
            flags[i] = mobile[i] & locked[community[i]]
        _move(net, rules, state, _flagged(state), np.int64(-1))


@compiled
def start(
    net: Network, rules: Rules, state: State, key: np.uint64, cases: int, stages: int
) -> None:
    """Make everyone susceptible and mobile, but for `cases` in the first `stages` of infection."""
    agents = len(state.health)
    state.health[:] = SUSCEPTIBLE
    state.mobile[:] = True
    state.due[:] = _NEVER
    state.episodes[:] = 0
    state.conditions[:] = 0
    state.counts[:] = 0
    state.counts[SUSCEPTIBLE] = agents
    attempt = 0
    while state.counts[SUSCEPTIBLE] > agents - cases:
        i = int(uniform(stream(key, _SEEDING, 0), attempt) * agents)
        attempt += 1
        if state.health[i] == SUSCEPTIBLE:
            new = EXPOSED + int(uniform(stream(key, _SEEDING, 1), i) * stages)
            state.health[i], state.episodes[i] = new, 1
            state.due[i] = _stay(rules.wait[new], uniform(stream(key, _STAY + new, 1), i))
            state.counts[SUSCEPTIBLE] -= 1
            state.counts[new] += 1

    resistance = stream(key, _RESISTANCE, 0)
    for i in range(agents):
        state.margin[i] = 1.0 / uniform(resistance, i)
    well = ill = 0
    for i in range(agents):
        if state.health[i] == SUSCEPTIBLE:
            state.at_risk[well] = i
            well += 1
        else:
            state.chosen[ill] = i
            ill += 1
    state.load[:] = 0
    state.pressure[:] = 0
    for g in range(len(net.members)):
        state.present[g] = net.members[g]
    for i in state.chosen[:ill]:
        for g in (net.home[i], net.venue[i], net.community[i]):
            state.present[g] -= 1
    _enter(net, rules, state, state.chosen[:ill])


@compiled
def switch(net: Network, old: Rules, rules: Rules, state: State, key: np.uint64, day: int) -> None:
    """Bring new rules into force from `day`. Stays are memoryless, so they can be drawn afresh."""
    redraw = stream(key, _REDRAW, day)
    for i in range(len(state.health)):
        state.chosen[i] = i
        wait = rules.wait[state.health[i]]
        if wait != old.wait[state.health[i]]:
            state.due[i] = day - 1 + _stay(wait, uniform(redraw, i))
    state.load[:] = 0
    state.present[:] = 0
    state.pressure[:] = 0
    _enter(net, rules, state, state.chosen[: len(state.health)])


@compiled
def advance(
    net: Network, rules: Rules, state: State, key: np.uint64, first_day: int, record: np.ndarray
) -> None:
    """Run one day for each column of `record`, and write the day's counts there."""
    counts = state.counts
    watching = rules.threshold < np.inf
    for column in range(record.shape[1]):
        day = first_day + column
        counts[code.INFECTIONS : code.FIRST_CONDITION] = 0
        state.alarm[:] = 0
        if counts[code.RESTRICTED]:
            _release(net, rules, state, key, day)
        if counts[EXPOSED] + counts[ASYMPTOMATIC] + counts[MILD] + counts[SEVERE]:
            _expose(net, rules, state, day)
        elif rules.first_generation_only:
            return
        _progress(net, rules, state, key, day)
        if counts[ASYMPTOMATIC] + counts[MILD] and (watching or rules.testing > 0):
            cases = _mobile_cases(state)
            if watching and rules.trigger != code.COMMUNITY_ONSETS:
                for i in cases:
                    state.alarm[net.community[i]] += 1
            if rules.testing > 0 and len(cases):
                _test(net, rules, state, cases, stream(key, _TEST, day))
            if watching:
                _lock_down(net, rules, state, stream(key, _LOCKDOWN, day))
        for row in range(len(counts)):
            record[row, column] = counts[row]
