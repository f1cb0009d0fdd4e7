"""The refusal of a scenario that makes a flow run backwards."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Points
from epibayes.dynamics.next_generation import infection_flows
from epibayes.dynamics.next_generation.attribution import split_rates
from epibayes.dynamics.next_generation.numbers import Named
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes.units import split
from epibayes.simulation.reproduction_view import View
from epibayes.specification import units
from epibayes.specification.scenarios import Scenario

_CELLS = 4_000_000  # rates worked out at once, roughly
_SMOOTH = 200  # the draws, and at most the rows, on which smoothly changing rates are tried


def check_rates(draws: Draws, scenario: Scenario | None, index: pd.Index) -> None:
    """Refuse a scenario under which a rate is negative that is not so as fitted.

    A flow may be a net one, such as logistic growth, so it must be negative at every state tried.
    An infection must not be negative for a case in any compartment. Nothing is solved.
    """
    if scenario is None or not any(step.set or step.scale for step in scenario.steps()):
        return
    study, always = draws.study, _switched_on(scenario)
    values, times = draws[:1].run(always, index).values, study.clock.times(index)
    breaks, smooth = values.breaks(study.system.parameters)
    trials = [(draws, np.unique(np.clip([0, *breaks, times[-1]], 0, times[-1])))]
    if smooth:
        trials += [(draws.thinned(_SMOOTH), times[:: -(len(times) // -_SMOOTH)])]
    for chosen, moments in trials:
        points = Points.after(study.clock, moments)
        size = _CELLS // (len(moments) * len(study.system.flows) * units.count(study))
        before = chosen.thinned(max(size, 2)).run(None, index)
        pairs = [(before, before.under(always))]
        if units.axes(study):
            pairs = [tuple(split(x).run(i) for x in pairs[0]) for i in range(units.count(study))]  # type: ignore[misc]
        for fitted, changed in pairs:
            _compare(View.of(fitted), View.of(changed), points)


def _switched_on(scenario: Scenario) -> Scenario:
    return dataclasses.replace(
        scenario, on=None, off=None, then=[_switched_on(later) for later in scenario.then]
    )


def _compare(before: View, after: View, points: Points) -> None:
    """Raise an error for the first flow that the change makes negative."""
    system, changed = before.system, after.parameters(points)
    signed = set(system.signed)
    flows = [k for k, flow in system.flows.items() if not signed & {flow.source, flow.target}]
    start = {name: abs(size) for name, size in before.initial.items()}
    everyone = sum(start.values()) + 1e-9

    def negative(parameters: Named, names: list[str], state: Named) -> dict[str, np.ndarray]:
        with np.errstate(all="ignore"):
            rates = split_rates(system, names, {**parameters, **state}.__getitem__, {}, NUMPY)
        return {name: rate.value < 0 for name, rate in rates.items()}

    usual = {name: size + 1e-6 * everyone for name, size in start.items()}
    suspects = {k: where for k, where in negative(changed, flows, usual).items() if where.any()}
    ranks = np.linspace(1, 2, len(start))
    for sizes in (1e-6 * ranks, 1e-6 * ranks[::-1], ranks / len(start)) if suspects else ():
        state = {name: size * everyone for name, size in zip(start, sizes, strict=True)}
        again = negative(changed, list(suspects), state)
        suspects = {name: where & again[name] for name, where in suspects.items()}
    trials = [(suspects, usual)]
    if 1 < len(system.infected) <= 10:
        infections = [name for name in infection_flows(system) if name in flows]
        for case in system.infected:
            state = usual | {name: 1e-9 * usual[name] for name in system.infected if name != case}
            trials.append((negative(changed, infections, state), state))
    for found, state in trials:
        for name in (name for name, where in found.items() if where.any()):
            fitted = before.parameters(points)
            if (where := found[name] & ~negative(fitted, [name], state)[name]).any():
                raise EpibayesError(_message(before, fitted, changed, points, name, where))


def _message(
    view: View, fitted: Named, changed: Named, points: Points, name: str, where: np.ndarray
) -> str:
    system, (row, column) = view.system, np.argwhere(where)[0]
    causes = []
    for key in system.inputs(system.flows[name].rate):
        if isinstance(fitted.get(key), np.ndarray):
            old, new = (
                np.broadcast_to(x[key], where.shape)[row, column] for x in (fitted, changed)
            )
            causes += [f"{key} is {new:.4g}"] * bool(old != new)
    share = (view.folding.total(where) if view.folding else where).any(axis=0).mean()
    return (
        f"The scenario makes the rate of '{name}' negative from "
        f"{plain(points.clock.at(points.time[row]))}"
        + f", in {share:.1%} of the draws" * bool(share < 1)
        + f", where {' and '.join(causes[:3])}" * bool(causes)
        + ". A flow cannot run backwards. Scale by a factor of 0 or more, or bound the new value "
        "with max() or min()."
    )
