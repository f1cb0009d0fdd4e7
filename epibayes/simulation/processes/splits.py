"""A run of several units, split into an ordinary run for each."""

from __future__ import annotations

import ast
import copy
import dataclasses
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, from_tree, parse
from epibayes.errors import EpibayesError
from epibayes.simulation.processes.ode import OdeProcess
from epibayes.simulation.runs import Run, resolved
from epibayes.specification.priors import Prior
from epibayes.specification.processes import Ode
from epibayes.specification.switches import Switch
from epibayes.specification.units import axes, count
from epibayes.specification.values import Values


def own_conditions(values: Values) -> dict[tuple[str, str], Expression]:
    """By switch and "on" or "off": the x of each `unit(x)`, which every unit judges for itself."""
    found = {}
    for name, switch in values.parameters.items():
        for role in ("on", "off") if isinstance(switch, Switch) else ():
            match parse(getattr(switch, role) or "0").tree:
                case ast.Call(func=ast.Name(id="unit"), args=[inner]):
                    found[name, role] = from_tree(inner)
    return found


class Split:
    """The units of a run in NumPy. Each is solved when it is first needed."""

    def __init__(self, run: Run) -> None:
        self.size = count(run.study)
        self._over = axes(run.study)[0]
        # The cache of splits must not keep its own keys alive, so this holds a copy of the run.
        self._whole = dataclasses.replace(run)
        self._study = copy.copy(run.study)
        object.__setattr__(self._study, "process", Ode())
        self._runs: dict[int, Run] = {}
        self._statics: dict[Values, tuple[dict[str, Any], set[str]]] = {}

    def _static(self, values: Values) -> tuple[dict[str, Any], set[str]]:
        # A cache around the bound method would be a cycle, and keep every unit's path in memory.
        if values not in self._statics:
            self._statics[values] = self._static_values(values)
        return self._statics[values]

    def _static_values(self, values: Values) -> tuple[dict[str, Any], set[str]]:
        """Whatever is constant in time and rests on the units, and which of it is shared out."""
        parameters = values.parameters
        found: dict[str, Any] = {}
        shared_out: set[str] = set()
        for name in parameters.order:
            needs = parameters.closure([name])
            unset = any(k in parameters.priors and k not in values.given for k in needs)
            if name in values.given or not (unset or parameters.varies(name)):
                value = values(name)
                if self._is_by_unit(value, [parameters.priors.get(k) for k in needs]):
                    shared_out.add(name)
                if shared_out.intersection(needs):
                    found[name] = value
        return found, shared_out

    def _is_by_unit(self, value: Array, priors: Sequence[Prior | None]) -> bool:
        """Its last axis must fit, and must not be another coordinate of the same length."""
        if self._whole.backend.shape(value)[-1:] != (self.size,):
            return False
        last = {prior.dims[-1] for prior in priors if prior and prior.dims}
        lengths = self._study.dimensions
        return self._over in last or not any(len(lengths[dim]) == self.size for dim in last)

    def differs(self, name: str) -> bool:
        """Whether a parameter rests on one that is shared out."""
        values = self._whole.values
        own = self._static(values)[1] | {switch for switch, _ in own_conditions(values)}
        return bool(own.intersection(values.parameters.closure([name])))

    def _values(self, values: Values, position: int) -> Values:
        found, shared_out = self._static(values)
        own = {k: v[..., position, :, :] if k in shared_out else v for k, v in found.items()}
        baseline = None if values.baseline is values else self._values(values.baseline, position)
        return Values(values.parameters, {**values.given, **own}, values.clock, NUMPY, baseline)

    def run(self, position: int) -> Run:
        """One unit alone."""
        if position not in self._runs:
            whole = self._whole
            run = dataclasses.replace(
                whole,
                study=self._study,
                process=OdeProcess(),
                values=self._values(whole.values, position),
                before=whole.before and kept_split(whole.before, Split).run(position),
            )
            self._runs[position] = self._switched(run)
        return self._runs[position]

    def _switched(self, run: Run) -> Run:
        """A unit's run with its own switches resolved. Those of the whole stay as they are."""
        conditions, changed = own_conditions(run.values), {}
        if not conditions:
            return run
        for name, switch in run.values.parameters.items():
            if isinstance(switch, Switch) and (name, "on") in conditions:
                own = {
                    k: str(conditions[name, k]) for k in ("on", "off") if (name, k) in conditions
                }
                changed[name] = dataclasses.replace(switch, **own)
            elif isinstance(switch, Switch):
                raise EpibayesError(
                    "A scenario cannot mix conditions on the whole with those on each unit. Write "
                    "every `on` as unit(condition), or none."
                )
        return resolved(dataclasses.replace(run, values=run.values.redefined(changed)))

    def total(self) -> Array:
        """The path of the whole."""
        return sum(self.run(position).path for position in range(self.size))

    def some(self, expression: Expression, chosen: Sequence[int]) -> Array:
        """The sum of an expression over some units."""
        return sum(self.run(position).evaluate(expression) for position in chosen)

    def each(self, expression: Expression) -> Array:
        """An expression in every unit. The units are the last of its own axes."""
        values = (self.run(position).evaluate(expression) for position in range(self.size))
        return np.stack(np.broadcast_arrays(*values), axis=-3)


_SPLITS: weakref.WeakKeyDictionary[Run, Split] = weakref.WeakKeyDictionary()


def kept_split(run: Run, kind: type[Split]) -> Any:
    """A run's units, made once."""
    if run not in _SPLITS:
        _SPLITS[run] = kind(run)
    return _SPLITS[run]
