"""One system run side by side in several units, such as districts, that share priors but no people.

A run of such a study describes the whole: its compartments and flows are totals. Each unit is an
ordinary run of its own, which the functions `unit` and `each` reach.
"""

from __future__ import annotations

import ast
import copy
import dataclasses
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, from_tree, parse
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation import switches
from epibayes.simulation.processes.ode import Process
from epibayes.specification.priors import Prior
from epibayes.specification.validation import REPRODUCTION_NUMBERS
from epibayes.specification.values import Values

if TYPE_CHECKING:
    from epibayes.inference.samplers.settings import Problem, Samples
    from epibayes.simulation.runs import Run
    from epibayes.specification.declaration import Declaration

_POOLED_DRAWS = 2000  # in each chain, since what the units share mixes slowly


@dataclass(frozen=True)
class Units(Process):
    """The ODE, solved once for each label of the coordinate `over`.

    A parameter whose last axis has one element for each label is shared out over the units. Any
    other is common to them. If nothing estimated is common, `separately` fits each unit alone.
    """

    over: str
    separately: bool = False
    kind = "units"

    def path(self, run: Run) -> Any:
        return split(run).total()

    def add_likelihood(self, run: Run, dims: Mapping[str, str]) -> None:
        from epibayes.simulation.processes.unit_graphs import add_together

        super().add_likelihood(run, add_together(run, dims))

    def sample(self, problem: Problem) -> Samples:
        from epibayes.inference.plans.units import sample_each

        if self.separately:
            return sample_each(problem)
        pooled = count(problem.study) > 1
        return super().sample(problem.by_default(draws=_POOLED_DRAWS) if pooled else problem)

    def validate(self, study: Declaration) -> None:
        """Refuse a coordinate or a label that the study does not have."""
        from epibayes.inference.plans.units import check_separable

        names = labels(study)
        if len(set(names)) < len(names):
            raise EpibayesError(f"Two units of '{self.over}' have the same label. Rename one.")
        for series in study.series.values():
            if found := of_one_unit(series.mean):
                positions(study, [found[1]])
        if self.separately:
            check_separable(study)


def of_one_unit(expression: Expression) -> tuple[Expression, str] | None:
    """The x and the label of an expression that is just `unit(x, 'label')`."""
    match expression.tree:
        case ast.Call(func=ast.Name(id="unit"), args=[inner, ast.Constant(value=label)]):
            return from_tree(inner), str(label)
    return None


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
        if not names and expression in _own_conditions(run.values).values():
            return run.backend.constant(0)  # the whole never switches: each unit does
        if not names:
            raise EpibayesError(f"Say which unit is meant, as in unit({expression}, 'name').")
        return split(run).some(_inner(expression), positions(run.study, names))

    return {"unit": unit, "each": lambda expression: split(run).each(_inner(expression))}


def _inner(expression: Expression | str) -> Expression:
    expression = parse(str(expression))
    for name in {"elasticity", "crossing", "unit", "each"}.intersection(expression.calls):
        raise EpibayesError(f"{name}() cannot stand inside unit() or each(). Put it outside.")
    return expression


def _own_conditions(values: Values) -> dict[tuple[str, str], Expression]:
    """By switch and "on" or "off": the x of each `unit(x)`, which every unit judges for itself."""
    found = {}
    for name, switch in values.parameters.items():
        for role in ("on", "off") if isinstance(switch, switches.Switch) else ():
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
        object.__setattr__(self._study, "process", Process())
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
        own = self._static(values)[1] | {switch for switch, _ in _own_conditions(values)}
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
                values=self._values(whole.values, position),
                before=whole.before and split(whole.before).run(position),
            )
            self._runs[position] = self._switched(run)
        return self._runs[position]

    def _switched(self, run: Run) -> Run:
        """A unit's run with its own switches resolved. Those of the whole stay as they are."""
        conditions, changed = _own_conditions(run.values), {}
        if not conditions:
            return run
        for name, switch in run.values.parameters.items():
            if isinstance(switch, switches.Switch) and (name, "on") in conditions:
                own = {
                    k: str(conditions[name, k]) for k in ("on", "off") if (name, k) in conditions
                }
                changed[name] = dataclasses.replace(switch, **own)
            elif isinstance(switch, switches.Switch):
                raise EpibayesError(
                    "A scenario cannot mix conditions on the whole with those on each unit. Write "
                    "every `on` as unit(condition), or none."
                )
        return switches.resolved(dataclasses.replace(run, values=run.values.redefined(changed)))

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


_SPLITS: weakref.WeakKeyDictionary[Run, Split] = weakref.WeakKeyDictionary()


def split(run: Run) -> Any:
    """A run's units."""
    if run not in _SPLITS:
        if run.backend is NUMPY:
            _SPLITS[run] = Split(run)
        else:
            from epibayes.simulation.processes.unit_graphs import SymbolicSplit

            _SPLITS[run] = SymbolicSplit(run)
    return _SPLITS[run]
