"""One system run side by side in several units, such as districts, that share priors but no people.

A run of such a study describes the whole: its compartments and flows are totals. Each unit is an
ordinary run of its own, which the functions `unit` and `each` reach.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.errors import EpibayesError
from epibayes.simulation.processes.ode import OdeProcess
from epibayes.simulation.processes.splits import Split, kept_split, own_conditions
from epibayes.simulation.processes.unit_graphs import SymbolicSplit, add_together
from epibayes.simulation.runs import Run
from epibayes.specification.units import positions
from epibayes.specification.vocabulary import REPRODUCTION_NUMBERS


class UnitsProcess(OdeProcess):
    """The `Process` of an ODE that is solved once for each unit."""

    def path(self, run: Run) -> Array:
        return split(run).total()

    def add_likelihood(self, run: Run, dims: Mapping[str, str]) -> None:
        super().add_likelihood(run, add_together(run, dims))

    def look_up(self, run: Run, name: str) -> Array:
        """A name that only the units can evaluate is a vector over them."""
        study, parameters = run.study, run.values.parameters
        if name in parameters:
            by_unit = parameters.varies(name) and split(run).differs(name)
        else:
            by_unit = name in REPRODUCTION_NUMBERS and name not in {*study.derived, *study.outcomes}
        return split(run).each(parse(name)) if by_unit else super().look_up(run, name)

    def functions(self, run: Run) -> dict[str, Callable[..., Any]]:
        def unit(expression: Expression, *names: str) -> Array:
            """`unit(x, 'a', 'b')`: x within each of these units, added up."""
            if not names and expression in own_conditions(run.values).values():
                return run.backend.constant(0)  # the whole never switches: each unit does
            if not names:
                raise EpibayesError(f"Say which unit is meant, as in unit({expression}, 'name').")
            return split(run).some(_inner(expression), positions(run.study, names))

        def each(expression: Expression) -> Array:
            return split(run).each(_inner(expression))

        return super().functions(run) | {"unit": unit, "each": each}


def _inner(expression: Expression | str) -> Expression:
    expression = parse(str(expression))
    for name in {"elasticity", "crossing", "unit", "each"}.intersection(expression.calls):
        raise EpibayesError(f"{name}() cannot stand inside unit() or each(). Put it outside.")
    return expression


def split(run: Run) -> Split:
    """A run's units."""
    return kept_split(run, Split if run.backend is NUMPY else SymbolicSplit)
