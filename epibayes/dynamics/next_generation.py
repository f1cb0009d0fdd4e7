"""Reproduction numbers by the next-generation matrix (van den Driessche and Watmough, 2002)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import sympy

from epibayes.dynamics.clock import Clock, moment
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import NUMPY, Backend, is_symbolic, tensors
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import Points
from epibayes.dynamics.paths import check_inputs, leaves, resolve
from epibayes.dynamics.schedules import Schedule
from epibayes.errors import EpibayesError

Sparse = dict[str, dict[str, Any]]  # row -> column -> entry


def infection_flows(system: FlowNetwork) -> list[str]:
    """The flows that create infections. An inflow, such as shedding, counts as a last resort."""
    infected, flows = system.infected, system.flows
    entering = [k for k, f in flows.items() if f.target in infected and f.source not in infected]
    return list(system.new_infections or [k for k in entering if flows[k].source] or entering)


def hosts(system: FlowNetwork) -> list[str]:
    """The infected compartments that infections pass through. That leaves out a reservoir."""
    reached = [system.flows[name].target for name in infection_flows(system)]
    for name in reached:
        onward = {flow.target for flow in system.flows.values() if flow.source == name}
        reached += [k for k in system.infected if k in onward and k not in reached]
    return [name for name in system.infected if name in reached] or list(system.infected)


class NextGeneration:
    """F (new infections) and V (all other movements), linearised where nobody is infected."""

    def __init__(self, system: FlowNetwork) -> None:
        self.system = system
        infected, equations = system.infected, system.equations
        if not infected:
            raise EpibayesError(
                "A reproduction number needs the infected compartments. Declare them, as in "
                'infected=["E", "I"].'
            )
        new = infection_flows(system)
        if not new or any(system.flows[name].target not in infected for name in new):
            raise EpibayesError(
                "New infections must flow into an infected compartment from outside them. "
                "Check `infected` and `new_infections`."
            )
        sources = (system.flows[name].source for name in new)
        self.susceptible = tuple(dict.fromkeys(s for s in sources if s and s not in infected))
        self.symbols = dict(zip(system.compartments, equations.states, strict=True))
        self.symbols |= dict(zip(system.parameters, equations.parameters, strict=True))
        nobody = {self.symbols[name]: sympy.S.Zero for name in infected}
        self.gains: Sparse = {}
        self.losses: Sparse = {name: {} for name in infected}
        for (name, flow), rate in zip(system.flows.items(), equations.rates, strict=True):
            used = rate.free_symbols
            for column in (c for c in infected if self.symbols[c] in used):
                slope = rate.diff(self.symbols[column]).xreplace(nobody)
                if slope.has(sympy.nan, sympy.zoo):
                    raise EpibayesError(
                        f"The flow '{name}' is 0/0 when nobody is infected, so there is no "
                        "reproduction number. Add a small constant to its denominator."
                    )
                if flow.source in infected:
                    _add(self.losses[flow.source], column, slope)
                if name in new:
                    _add(self.gains.setdefault(str(flow.target), {}), column, slope)
                elif flow.target in infected:
                    _add(self.losses[flow.target], column, -slope)
        for name in infected:
            if self.losses[name].get(name, 0) == 0:
                raise EpibayesError(
                    f"Nothing leaves the infected compartment {name}, so there is no reproduction "
                    "number. Give it an exit, or remove it from `infected`."
                )

    def radius(self, values: Mapping[str, Any], backend: Backend) -> Any:
        """The reproduction number, given parameters and uninfected compartments (0 if absent)."""
        known = {symbol: values.get(k, backend.constant(0)) for k, symbol in self.symbols.items()}

        def numbers(matrix: Sparse) -> Sparse:
            return {
                row: {k: symbolic.evaluate(entry, known, backend) for k, entry in entries.items()}
                for row, entries in matrix.items()
            }

        with np.errstate(all="ignore"):
            gains = numbers(self.gains)
            # Only the compartments that people enter on infection matter to the radius.
            stays = _solve(numbers(self.losses), {k: {k: backend.constant(1)} for k in gains})
            matrix = [
                [
                    sum(
                        (rate * stays[k][entry] for k, rate in row.items() if entry in stays[k]),
                        backend.constant(0),
                    )
                    for entry in gains
                ]
                for row in gains.values()
            ]
            return _spectral_radius(matrix, backend) if matrix else backend.constant(0)

    def fully_susceptible(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """`state` with everyone returned to the susceptible compartments of their population.

        A population is a set of compartments joined by flows. Where it has several susceptible
        compartments, they keep their proportions.
        """
        system = self.system
        links = np.zeros((len(system.compartments),) * 2, dtype=bool)
        for source, target in system.equations.moves:
            if source is not None and target is not None:
                links[source, target] = True
        count, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
        result: dict[str, Any] = {}
        for label in range(count):
            members = [
                k for k, own in zip(system.compartments, labels, strict=True) if own == label
            ]
            homes = [name for name in members if name in self.susceptible]
            everyone = sum(state[name] for name in members)
            if not homes:
                result |= {name: state[name] for name in members if name not in system.infected}
            for name in homes:
                share = state[name] / sum(state[k] for k in homes) if len(homes) > 1 else 1
                result[name] = everyone * share
        return result

    def _implied_state(self, values: Mapping[str, Any], backend: Backend) -> dict[str, Any]:
        """Everyone susceptible, where the rates make the size of the population irrelevant."""
        entries = [e for m in (self.gains, self.losses) for row in m.values() for e in row.values()]
        if not any(entry.free_symbols & set(self.system.equations.states) for entry in entries):
            return {}
        if len(self.susceptible) == 1:
            (home,) = self.susceptible
            empty = {self.symbols[k]: sympy.S.Zero for k in self.system.compartments if k != home}
            entries = [sympy.cancel(entry.xreplace(empty)) for entry in entries]
            if not any(entry.has(self.symbols[home], sympy.nan, sympy.zoo) for entry in entries):
                return {home: backend.constant(1)}
            if "N" in self.system.parameters:
                size = self.symbols["N"]
                filled = (sympy.cancel(e.xreplace({self.symbols[home]: size})) for e in entries)
                if not any(entry.has(size) for entry in filled):
                    return {home: values["N"]}
        example = ", ".join(f'"{name}": ...' for name in self.susceptible)
        raise EpibayesError(
            "The reproduction number depends on how many are susceptible. Give the state with "
            f"nobody infected, as in state={{{example}}}."
        )

    def by_stage(self, parameters: Mapping[str, Any], state: Mapping[str, Any] | None) -> Any:
        """See `System.reproduction_number`."""
        check_inputs(self.system, state or {}, parameters)
        given = {**parameters, **(state or {})}
        parts = [leaf for value in given.values() for leaf in leaves(value)]
        schedules = [part for part in parts if isinstance(part, Schedule)]
        if "t" in self.system.parameters or any(schedule.smooth for schedule in schedules):
            raise EpibayesError(
                "A parameter changes smoothly, so there are no stages. Pass its values at the "
                "times of interest as a vector, or use a Study's reproduction_number()."
            )
        backend = tensors() if any(map(is_symbolic, parts)) else NUMPY
        breaks = [moment(date) for schedule in schedules for date in schedule.dates]
        clock = Clock(breaks[0] if breaks else 0.0)
        times = sorted({clock.time(date) for date in breaks})
        points = Points.after(clock, [min(times, default=0) - 1, *times])
        values = {name: resolve(value, points, backend) for name, value in given.items()}
        if backend is NUMPY:  # vectors run along the same axis as stages
            values = {k: v[:, 0] if v.ndim == 3 else v for k, v in values.items()}
        if state is None:
            values |= self._implied_state(values, backend)
        radius = self.radius(values, backend)
        if backend is NUMPY:
            radius = radius[:, 0] if len(radius) > 1 else radius[0, 0]
        return radius * np.ones(len(points.time)) if breaks else radius


def _add(row: dict[str, Any], column: str, term: Any) -> None:
    row[column] = row[column] + term if column in row else term


def _solve(matrix: Sparse, right: Sparse) -> Sparse:
    """Gauss-Jordan elimination, elementwise on arrays. V is an M-matrix, so it needs no pivots."""
    right = {row: right.get(row, {}) for row in matrix}
    for pivot, entries in matrix.items():
        diagonal = entries.pop(pivot)
        for part in (entries, right[pivot]):
            part.update({column: entry / diagonal for column, entry in part.items()})
        for row, others in matrix.items():
            if pivot in others:
                factor = others.pop(pivot)
                for source, target in ((entries, others), (right[pivot], right[row])):
                    for column, entry in source.items():
                        _add(target, column, -factor * entry)
    return right


def _spectral_radius(rows: list[list[Any]], backend: Backend) -> Any:
    xp = backend.xp
    if len(rows) == 1:
        return rows[0][0]
    if len(rows) == 2:
        (a, b), (c, d) = rows
        return (a + d + xp.sqrt((a - d) ** 2 + 4 * b * c)) / 2
    flat = xp.moveaxis(backend.stack([entry for row in rows for entry in row]), 0, -1)
    matrix = flat.reshape((*(flat.shape[i] for i in range(flat.ndim - 1)), len(rows), len(rows)))
    if backend is NUMPY:
        finite = np.isfinite(matrix).all(axis=(-2, -1))
        radius = abs(np.linalg.eigvals(np.where(finite[..., None, None], matrix, 0))).max(axis=-1)
        return np.where(finite, radius, np.nan)
    # PyTensor cannot differentiate eigenvalues, so take the power method to the 2^24th power. The
    # shift separates the leading eigenvalue from others of the same size, as in host-vector models.
    power = matrix + xp.eye(len(rows)) * matrix.max(axis=(-2, -1), keepdims=True)
    for _ in range(24):
        power = power / power.sum(axis=(-2, -1), keepdims=True)
        power = power @ power
    return (matrix @ power).sum(axis=(-2, -1)) / power.sum(axis=(-2, -1))
