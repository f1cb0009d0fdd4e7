"""One system run side by side in several units, such as districts, that share priors but no people.

A run of such a study describes the whole: its compartments and flows are totals. Each unit is an
ordinary run of its own, which the functions `unit` and `each` reach.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epibayes.dynamics.backends import NUMPY
from epibayes.dynamics.expressions import Expression, parse
from epibayes.errors import EpibayesError, nearest
from epibayes.inference.parameters import Parameters
from epibayes.inference.priors import Prior
from epibayes.inference.processes import Process
from epibayes.inference.validation import REPRODUCTION_NUMBERS
from epibayes.inference.values import Values

if TYPE_CHECKING:
    from epibayes.inference.declaration import Declaration
    from epibayes.inference.runs import Run


@dataclass(frozen=True)
class Units(Process):
    """The ODE, solved once for each label of the coordinate `over`.

    A parameter whose last axis has one element for each label is shared out over the units. Any
    other is common to them.
    """

    over: str
    kind = "units"

    def path(self, run: Run) -> Any:
        return split(run).total()

    def add_likelihood(self, run: Run, dims: Mapping[str, str]) -> None:
        from epibayes.inference.unit_likelihood import add_together

        super().add_likelihood(run, add_together(run, dims))


def axes(study: Declaration) -> list[str]:
    """The coordinate that a study is repeated over, if there is one."""
    return [study.process.over] if isinstance(study.process, Units) else []


def labels(study: Declaration) -> list[str]:
    """The names of a study's units."""
    if not axes(study):
        raise EpibayesError(
            f"The study '{study.name}' has one population. To repeat it over districts or other "
            'units, give it coords and process={"kind": "units", "over": "district"}.'
        )
    (over,) = axes(study)
    if over not in study.coords:
        raise EpibayesError(f"The units' '{over}' is not in coords. {nearest(over, study.coords)}")
    return [str(label) for label in study.coords[over]]


def count(study: Declaration) -> int:
    """How many times a study's system is solved for one draw."""
    return len(labels(study)) if axes(study) else 1


def positions(study: Declaration, names: Sequence[Any]) -> list[int]:
    """Where these units stand among the study's."""
    known = labels(study)
    for name in (name for name in names if str(name) not in known):
        raise EpibayesError(f"There is no {axes(study)[0]} '{name}'. {nearest(name, known)}")
    return [known.index(str(name)) for name in names]


def look_up(run: Run, name: str) -> Any:
    """A name that only the units can evaluate, as a vector over them; None for any other."""
    if not axes(run.study):
        return None
    parameters = run.values.parameters
    if name in parameters:
        if not parameters.varies(name) or not split(run).differs(name):
            return None
    elif name not in REPRODUCTION_NUMBERS or name in {**run.study.derived, **run.study.outcomes}:
        return None
    return split(run).each(parse(name))


def forms(run: Run) -> dict[str, Callable[..., Any]]:
    """The functions `unit` and `each`, if the study has units."""
    if not axes(run.study):
        return {}

    def unit(expression: Expression, *names: str) -> Any:
        """`unit(x, 'a', 'b')`: x within each of these units, added up."""
        if not names:
            raise EpibayesError(f"Say which unit is meant, as in unit({expression}, 'name').")
        return split(run).some(_inner(expression), positions(run.study, names))

    return {"unit": unit, "each": lambda expression: split(run).each(_inner(expression))}


def _inner(expression: Expression | str) -> Expression:
    expression = parse(str(expression))
    for name in {"elasticity", "crossing", "unit", "each"}.intersection(expression.calls):
        raise EpibayesError(f"{name}() cannot stand inside unit() or each(). Put it outside.")
    return expression


class Split:
    """The units of a run in NumPy. Each is solved when it is first needed."""

    def __init__(self, run: Run) -> None:
        self.size = count(run.study)
        self._over = axes(run.study)[0]
        # The cache of splits must not keep its own keys alive, so this holds a copy of the run.
        self._whole = dataclasses.replace(run)
        self._study = copy.copy(run.study)
        object.__setattr__(self._study, "process", Process())
        self._runs: dict[int, Run] = {}
        self._static = functools.cache(self._static_values)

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

    def _is_by_unit(self, value: Any, priors: Sequence[Prior | None]) -> bool:
        """Its last axis must fit, and must not be another coordinate of the same length."""
        if self._whole.backend.shape(value)[-1:] != (self.size,):
            return False
        last = {prior.dims[-1] for prior in priors if prior and prior.dims}
        lengths = self._study.dimensions
        return self._over in last or not any(len(lengths[dim]) == self.size for dim in last)

    def differs(self, name: str) -> bool:
        """Whether a parameter rests on one that is shared out."""
        values = self._whole.values
        return bool(self._static(values)[1].intersection(values.parameters.closure([name])))

    def _values(self, values: Values, position: int) -> Values:
        found, shared_out = self._static(values)
        own = {k: v[..., position, :, :] if k in shared_out else v for k, v in found.items()}
        baseline = None if values.baseline is values else self._values(values.baseline, position)
        return Values(values.parameters, {**values.given, **own}, values.clock, NUMPY, baseline)

    def run(self, position: int) -> Run:
        """One unit alone."""
        if position not in self._runs:
            whole = self._whole
            self._runs[position] = dataclasses.replace(
                whole,
                study=self._study,
                values=self._values(whole.values, position),
                before=whole.before and split(whole.before).run(position),
            )
        return self._runs[position]

    def total(self) -> Any:
        """The path of the whole."""
        return sum(self.run(position).path for position in range(self.size))

    def some(self, expression: Expression, chosen: Sequence[int]) -> Any:
        """The sum of an expression over some units."""
        return sum(self.run(position).evaluate(expression) for position in chosen)

    def each(self, expression: Expression) -> Any:
        """An expression in every unit. The units are the last of its own axes."""
        values = (self.run(position).evaluate(expression) for position in range(self.size))
        return np.stack(np.broadcast_arrays(*values), axis=-3)


class SymbolicSplit(Split):
    """The units in PyTensor: one graph for a placeholder unit, vectorised over all of them."""

    def __init__(self, run: Run) -> None:
        import pytensor.tensor as pt

        from epibayes.dynamics import lanes

        super().__init__(run)
        found, shared_out = self._static(run.values)
        own = {name: found[name][..., 0].type() for name in found if name in shared_out}
        self._swaps = {own[name]: pt.moveaxis(found[name], -1, 0) for name in own}
        # Declared as priors, they are not folded into constants as fixed numbers would be.
        parameters = Parameters({**run.values.parameters, **dict.fromkeys(found, Prior("Flat"))})
        given = {**run.values.given, **found, **own}
        values = Values(parameters, given, run.values.clock, run.backend)
        self._unit = dataclasses.replace(run, study=self._study, values=values)
        grid, initial, rates = self._unit.inputs()
        differing = [[self._spread(value) for value in group] for group in (initial, rates)]
        common = [value is spread for value, spread in zip(rates, differing[1], strict=True)]
        self._paths = lanes.solve(run.study.system.equations, grid, *differing, common, self.size)
        vars(self._unit)["path"] = self._paths[0].type()
        self._swaps[self._unit.path] = self._paths

    def _spread(self, value: Any) -> Any:
        """A value of the placeholder with the units as its first axis, if it differs by unit."""
        from pytensor.graph.replace import vectorize_graph
        from pytensor.graph.traversal import ancestors

        used = {v: self._swaps[v] for v in ancestors([value]) if v in self._swaps}
        return vectorize_graph(value, used) if used else value

    def by_unit(self, expression: Expression, rows: bool = False) -> Any:
        """An expression with the units as its first axis; in every row if `rows`."""
        one = self._unit.series(expression) if rows else self._unit.evaluate(expression)
        value = self._spread(one)
        return self._whole.backend.xp.repeat(one[None], self.size, 0) if value is one else value

    def total(self) -> Any:
        return self._paths.sum(axis=0)

    def some(self, expression: Expression, chosen: Sequence[int]) -> Any:
        return self.by_unit(expression)[list(chosen)].sum(axis=0)

    def each(self, expression: Expression) -> Any:
        study, value = self._study, self.by_unit(expression)
        timed = {"t", "R_control", "R_effective", *study.system.compartments, *study.system.flows}
        inputs = study.inputs_of([expression])
        varies = any(k in timed or study.definitions.varies(k) for k in inputs if k != "Rc")
        has_rows = varies and value.type.shape[-1] == len(self._whole.index)
        return self._whole.backend.xp.moveaxis(value, 0, -2 if has_rows else -1)


_SPLITS: weakref.WeakKeyDictionary[Run, Split] = weakref.WeakKeyDictionary()


def split(run: Run) -> Any:
    """A run's units."""
    if run not in _SPLITS:
        _SPLITS[run] = Split(run) if run.backend is NUMPY else SymbolicSplit(run)
    return _SPLITS[run]
