"""Where births, deaths, travel and vaccination take a population that has no infection."""

from __future__ import annotations

import collections
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.next_generation.attribution import TRACE, Lookup, split_rates
from epibayes.dynamics.next_generation.disease_free import Activity
from epibayes.dynamics.next_generation.mixing import Mixer
from epibayes.dynamics.next_generation.per_case import realised

_BALANCED = 1e-12  # a compartment's net flow, as a share of all that enters and leaves it
_EMPTIED = 1e-7  # of its size at the start
_ITERATIONS = 80
_PERIODS = 30


@dataclass(frozen=True)
class Timing:
    """How time passes: in a chain's `step`s or continuously, and whether in a `period`.

    With a period, the parameters' time axis holds its `phases`, and there is one number for all.
    """

    step: float | None = None
    period: float | None = None
    phases: int = 1


@dataclass(frozen=True)
class Demography:
    """The `flows` among the uninfected, and the compartments `moving` under them.

    `step` is the width of a chain's step, or None in continuous time. States are arrays of the
    shape (element, compartment).
    """

    system: FlowNetwork
    flows: Sequence[str]
    moving: Sequence[str]
    step: float | None

    def field(self, values: Lookup, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each compartment's net flow and its turnover, and the Jacobian of the net flows."""
        position = {name: i for i, name in enumerate(self.moving)}
        chosen = {k: (x[None, :, i], NUMPY.constant(TRACE)) for k, i in position.items()}
        rates = split_rates(self.system, self.flows, values, chosen, NUMPY)
        totals = {name: np.nan_to_num(rate.at_zero) for name, rate in rates.items()}

        def size(name: str) -> np.ndarray:
            return chosen[name][0] + TRACE if name in chosen else values(name)

        whole = {name: np.nan_to_num(rate.value) for name, rate in rates.items()}
        shares = realised(self.system, whole, size, self.step, NUMPY) if self.step else {}
        net, turnover = np.zeros((2, *x.shape))
        jacobian = np.zeros((*x.shape, len(position)))
        for name, rate in rates.items():
            flow, share = self.system.flows[name], shares.get(name, 1)
            for end, sign in ((flow.source, -1), (flow.target, 1)):
                if end in position:
                    net[:, position[end]] += sign * (totals[name] * share)[0]
                    turnover[:, position[end]] += abs(totals[name] * share)[0]
                    for column, part in rate.parts.items():
                        jacobian[:, position[end], position[column]] += sign * (part * share)[0]
        return net, turnover, np.nan_to_num(jacobian)

    def unbalanced(self, values: Mapping[str, np.ndarray]) -> list[str]:
        """The compartments that are not at rest in this state."""
        with np.errstate(all="ignore"):
            splits = split_rates(self.system, self.flows, values.__getitem__, {}, NUMPY)
            rates = {name: np.nan_to_num(rate.value) for name, rate in splits.items()}
            shares = (
                realised(self.system, rates, values.__getitem__, self.step, NUMPY)
                if self.step
                else {}
            )
        terms: dict[str | None, list[np.ndarray]] = collections.defaultdict(list)
        for name, rate in rates.items():
            terms[self.system.flows[name].source].append(-rate * shares.get(name, 1))
            terms[self.system.flows[name].target].append(rate * shares.get(name, 1))
        return [
            name
            for name in self.moving
            if np.any(
                abs(sum(terms[name])) > 1e-3 * sum(map(abs, terms[name])) + 1e-12 * values[name]
            )
        ]

    def _states(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        count = max(value.shape[1] for value in values.values())
        return np.column_stack([np.broadcast_to(values[k][0], count) for k in self.moving])

    def settle(
        self, values: Mapping[str, np.ndarray], groups: np.ndarray, susceptible: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The equilibrium that the start leads to, and where a compartment was held at the start.

        Parameters
        ----------
        values
            Parameters and the starting state, each of the shape (1, element) or (1, 1).
        groups
            Whether each pair of moving compartments belongs to one population.
        susceptible
            Whether each is susceptible.

        Returns
        -------
        state, held
            A population is held if it reaches no stable equilibrium, or only by running out.
        """
        start = self._states(values)
        held = np.zeros(start.shape, dtype=bool)
        # Under density-dependent rates, dying out is an equilibrium like any other.
        growth = [self.field(values.__getitem__, k * start)[:2] for k in (1, 2)]
        regulated = abs((growth[1][0] - 2 * growth[0][0]) @ groups) > 1e-9 * (growth[0][1] @ groups)
        while True:
            x, failed = self._relaxed(values, start, held)
            failed |= susceptible & (x < 10 * _EMPTIED * start) & ~regulated
            failed = (failed @ groups) & ~held
            held |= failed
            if held.all() or not failed.any():
                return np.where(held, start, x), held

    def _relaxed(
        self, values: Mapping[str, np.ndarray], start: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Implicit Euler steps that grow into Newton's. They keep each conserved total."""
        x, failed = start.copy(), np.zeros(start.shape, dtype=bool)
        active, width = np.arange(len(x)), np.full(len(x), np.nan)
        identity = np.eye(x.shape[1])

        def lookup(name: str) -> np.ndarray:
            return values[name][:, active] if values[name].shape[1] > 1 else values[name]

        scale = np.where(start > 0, start, start.max(axis=1, keepdims=True))
        for iteration in range(_ITERATIONS):
            net, turnover, jacobian = self.field(lookup, x[active])
            net, jacobian = net * ~held[active], jacobian * ~held[active, :, None]
            emptied = (x[active] < _EMPTIED * scale[active]) & (net <= 0)
            restless = abs(net) > _BALANCED * turnover
            failed[active] = restless & ~emptied
            going = failed[active].any(axis=1)
            x[active] *= ~(restless & ~going[:, None])
            speed = abs(jacobian).max(axis=(1, 2))
            if iteration and not going.all():
                failed[active[~going]] = _unstable(jacobian[~going], speed[~going])
            active, net, jacobian, speed = (a[going] for a in (active, net, jacobian, speed))
            if not len(active):
                break
            if not iteration:
                width[active] = 1 / np.where(speed > 0, speed, 1)
            matrix = identity / width[active, None, None] - jacobian
            # A step that outlasts the population's growth would head for the unstable equilibrium.
            safe = np.linalg.slogdet(matrix)[0] > 0
            matrix[~safe] = identity
            moved = x[active] + np.linalg.solve(matrix, net[..., None])[..., 0]
            safe &= (np.isfinite(moved) & (moved >= -1e-12 * scale[active])).all(axis=1)
            x[active[safe]] = np.maximum(moved[safe], 0)
            longest = 1e7 / np.where(speed > 0, speed, 1e-7)  # keeps conserved totals from rounding
            width[active] = np.minimum(width[active] * np.where(safe, 4, 0.15), longest)
        return x, failed

    def orbit(
        self, values: Mapping[str, np.ndarray], start: np.ndarray, count: int, period: float
    ) -> np.ndarray:
        """The periodic solution at `count` phases, as (phase, draw, compartment); NaN if none.

        `values` have the shape (phase, draw). It is Newton's method on the state after a period.
        """
        width, identity = period / count, np.eye(start.shape[1])
        x, path = start.copy(), np.empty((count, *start.shape))
        for iteration in range(_PERIODS):
            first, monodromy = x, identity
            for phase in range(count):
                now = {k: v[[phase % len(v)]] for k, v in values.items()}
                net, _, jacobian = self.field(now.__getitem__, x)
                # The linearly implicit midpoint rule, or the chain's own explicit step.
                inverse = np.linalg.inv(identity - (0 if self.step else width / 2) * jacobian)
                change = width * (inverse @ net[..., None])[..., 0]
                path[phase] = x if self.step else x + change / 2
                x = np.maximum(x + change, 0)
                monodromy = (identity + width * inverse @ jacobian) @ monodromy
            closed = (abs(x - first) <= 1e-7 * path.max(axis=0)).all(axis=1)
            if closed.all():
                break
            if iteration:
                matrix = np.nan_to_num((1 + 1e-7) * identity - monodromy)
                leap = first + (np.linalg.pinv(matrix) @ (x - first)[..., None])[..., 0]
                x = np.where((leap >= 0.1 * x).all(axis=1, keepdims=True), leap, x)
        return np.where(closed[:, None], path, np.nan)


def _unstable(jacobian: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """The compartments that take part in a growing disturbance."""
    roots, vectors = np.linalg.eig(jacobian)
    growing = roots.real > 1e-7 * speed[:, None]
    return ((abs(vectors) > 1e-6) & growing[:, None, :]).any(axis=2)


def settled(
    demography: Demography, activity: Activity, values: Mapping[str, np.ndarray], timing: Timing
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The moving compartments at equilibrium, or on their periodic orbit; and those held."""
    system, moving = demography.system, demography.moving
    used = {k for name in demography.flows for k in system.inputs(system.flows[name].rate)}
    used |= {*moving, *(system.flows[name].source or "" for name in demography.flows)}
    if any(isinstance(values.get(name), Mixer) for name in used):  # too many states to solve for
        return {name: values[name] for name in moving}, demography.unbalanced(values)
    needed = {name: value for name, value in values.items() if name in used}
    times, draws = np.broadcast_shapes(*(value.shape for value in needed.values()))
    changes = np.arange(times) == 0
    for value in (value for value in needed.values() if len(value) > 1):
        changes[1:] |= (value[1:] != value[:-1]).any(axis=1)
    cycles = timing.period is not None and changes.sum() > 1
    rows = np.flatnonzero(changes)[: 1 if cycles else None]

    def flat(value: np.ndarray) -> np.ndarray:
        value = value.mean(axis=0, keepdims=True) if cycles else value[rows % len(value)]
        return (
            value if value.size == 1 else np.broadcast_to(value, (len(rows), draws)).reshape(1, -1)
        )

    label = {name: i for i, group in enumerate(activity.populations) for name in group}
    labels = np.array([label[name] for name in moving])
    susceptible = np.array([name in activity.risk for name in moving])
    x, held = demography.settle(
        {name: flat(value) for name, value in needed.items()},
        labels[:, None] == labels,
        susceptible,
    )
    x = np.broadcast_to(x, (len(rows) * draws, len(moving))).reshape(len(rows), draws, -1)
    if cycles:
        orbit = demography.orbit(needed, x[0], timing.phases, float(timing.period or 0))
        start = np.stack(np.broadcast_arrays(*(needed[name] for name in moving)), axis=-1)
        held = np.isnan(orbit[0]) | (susceptible & (orbit.max(axis=0) < 1e-6 * start[0]))
        held = held @ (labels[:, None] == labels)
        x = np.where(held, start, orbit)
    elif len(rows) > 1:
        x = x[np.cumsum(changes) - 1]
    return (
        {name: x[..., i] for i, name in enumerate(moving)},
        [name for name, own in zip(moving, held.T, strict=True) if own.any()],
    )
