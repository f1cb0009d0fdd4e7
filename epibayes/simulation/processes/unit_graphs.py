"""Many units in PyTensor: one solve and one likelihood term, however many they are."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epibayes.arrays import Array
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.solvers.problem import Units
from epibayes.dynamics.solvers.table import SOLVERS
from epibayes.simulation.processes.ode import OdeProcess
from epibayes.simulation.processes.splits import Split, kept_split
from epibayes.simulation.runs import Run
from epibayes.simulation.within_rows import varies_within_rows
from epibayes.specification import units
from epibayes.specification.likelihoods.family import FLOOR
from epibayes.specification.parameters import Parameters
from epibayes.specification.priors import Prior
from epibayes.specification.series import Series
from epibayes.specification.units import of_one_unit
from epibayes.specification.values import Values

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class SymbolicSplit(Split):
    """The units in PyTensor: one graph for a placeholder unit, vectorised over all of them."""

    def __init__(self, run: Run) -> None:
        import pytensor.tensor as pt

        super().__init__(run)
        found, shared_out = self._static(run.values)
        own = {name: found[name][..., 0].type() for name in found if name in shared_out}
        self._swaps = {own[name]: pt.moveaxis(found[name], -1, 0) for name in own}
        # Declared as priors, they are not folded into constants as fixed numbers would be.
        parameters = Parameters({**run.values.parameters, **dict.fromkeys(found, Prior("Flat"))})
        given = {**run.values.given, **found, **own}
        values = Values(parameters, given, run.values.clock, run.backend)
        self._unit = dataclasses.replace(
            run, study=self._study, process=OdeProcess(), values=values
        )
        problem = dataclasses.replace(self._unit.problem(), units=Units(self.size, self._spread))
        paths = SOLVERS[run.study.solver_name].path(problem)
        self._paths = paths.transpose(2, 0, 1)
        self.ok = paths[0, 0, 0] > -np.inf
        vars(self._unit)["path"] = self._paths[0].type()
        self._swaps[self._unit.path] = self._paths

    def _spread(self, value: Array) -> TensorVariable:
        """A value of the placeholder with the units as its first axis, if it differs by unit."""
        from pytensor.graph.replace import vectorize_graph
        from pytensor.graph.traversal import ancestors

        used = {v: self._swaps[v] for v in ancestors([value]) if v in self._swaps}
        return vectorize_graph(value, used) if used else value

    def by_unit(self, expression: Expression, rows: bool = False) -> TensorVariable:
        """An expression with the units as its first axis; in every row if `rows`."""
        import pytensor.tensor as pt

        one = self._unit.series(expression) if rows else self._unit.evaluate(expression)
        value = self._spread(one)
        return pt.repeat(one[None], self.size, 0) if value is one else value

    def total(self) -> Array:
        return self._paths.sum(axis=0)

    def some(self, expression: Expression, chosen: Sequence[int]) -> Array:
        return self.by_unit(expression)[list(chosen)].sum(axis=0)

    def each(self, expression: Expression) -> Array:
        import pytensor.tensor as pt

        study, value = self._study, self.by_unit(expression)
        timed = {"t", "R_control", "R_effective", *study.system.compartments, *study.system.flows}
        inputs = study.inputs_of([expression])
        varies = any(k in timed or study.definitions.varies(k) for k in inputs if k != "Rc")
        has_rows = varies and value.type.shape[-1] == len(self._whole.index)
        return pt.moveaxis(value, 0, -2 if has_rows else -1)


def add_together(run: Run, dims: Mapping[str, str]) -> dict[str, str]:
    """Add one observed variable for each set of like series; return those that are left."""
    study = run.study
    groups: dict[Any, list[Series]] = {}
    for series in (study.series[name] for name in dims):
        found = of_one_unit(series.mean)
        noise = study.inputs_of(series.settings.values())
        steady = all(k in study.definitions and not study.definitions.varies(k) for k in noise)
        plain = series.observation.row_by_row and not (series.censored or series.family.share)
        if found and steady and plain and not varies_within_rows(series.mean, run):
            groups.setdefault((found[0], series.family), []).append(series)
    joined = [(mean, members) for (mean, _), members in groups.items() if len(members) > 1]
    for mean, members in joined:
        _add(run, mean, members)
    done = {series.name for _, members in joined for series in members}
    return {name: dim for name, dim in dims.items() if name not in done}


def _add(run: Run, mean: Expression, members: Sequence[Series]) -> None:
    import pymc as pm
    import pytensor.tensor as pt

    family, lengths = members[0].family, [len(series.rows) for series in members]
    unit = np.repeat(_positions(run, [series.mean for series in members]), lengths)
    rows = np.concatenate([series.rows for series in members])
    expected = kept_split(run, SymbolicSplit).by_unit(mean, rows=True).T.ravel()
    expected = expected[rows * units.count(run.study) + unit]
    if family.positive:
        expected = pt.maximum(expected, 0) + FLOOR
    dtype = "int64" if family.counts else "float64"
    data = [pm.Data(s.data_name, s.values.astype(dtype), shape=s.values.shape) for s in members]
    family.distribution(
        f"{members[0].name}_to_{members[-1].name}",
        pt.switch(kept_split(run, SymbolicSplit).ok, expected, -np.inf),
        *(
            _setting(run, [series.settings[each.name] for series in members], lengths)
            for each in family.settings
        ),
        observed=pt.concatenate(data),
    )


def _positions(run: Run, expressions: Sequence[Expression]) -> list[int]:
    return units.positions(run.study, [found[1] for e in expressions if (found := of_one_unit(e))])


def _setting(run: Run, texts: Sequence[Expression], lengths: Sequence[int]) -> Any:
    """One parameter of the likelihood, for every value."""
    import pytensor.tensor as pt

    if len(set(texts)) <= 1:
        return run.evaluate(texts[0])
    inner = {found and found[0] for found in map(of_one_unit, texts)}
    if len(inner) == 1 and (shared := inner.pop()):
        return kept_split(run, SymbolicSplit).by_unit(shared)[
            np.repeat(_positions(run, texts), lengths)
        ]
    each = pt.stack([run.evaluate(text) for text in texts])
    return each[np.repeat(np.arange(len(texts)), lengths)]
