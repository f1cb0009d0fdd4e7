"""A run's values in the form that its next-generation matrix takes: flat, or over the strata."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from dataclasses import dataclass

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import Points
from epibayes.dynamics.next_generation.attribution import Value
from epibayes.dynamics.next_generation.folding import WRITABLE, Folding, folds
from epibayes.dynamics.next_generation.numbers import NextGeneration
from epibayes.errors import EpibayesError
from epibayes.simulation.runs import Run
from epibayes.simulation.solving import ValuesScope
from epibayes.specification.strata import Element


def has_symbolic_form(system: FlowNetwork) -> bool:
    """Whether its reproduction numbers can be part of a PyMC model."""
    return system.strata is None or system.strata.terms <= WRITABLE


@dataclass(frozen=True)
class View:
    """A run, with the `folding` of its values if it has many strata."""

    run: Run
    folding: Folding | None

    @classmethod
    def of(cls, run: Run) -> View:
        """The quicker form that the run allows."""
        system = run.study.system
        if run.backend is not NUMPY and not has_symbolic_form(system):
            raise EpibayesError(
                "With this many strata, reproduction numbers are worked out after sampling. Leave "
                "them out of the observations."
            )
        folded = run.backend is NUMPY and folds(system)
        return cls(
            run,
            Folding(system, system.strata, len(run.seeds)) if folded and system.strata else None,
        )

    @property
    def system(self) -> FlowNetwork:
        """The equations that the values belong to."""
        return self.folding.strata.base if self.folding else self.run.study.system

    @property
    def matrix(self) -> NextGeneration:
        """Their next-generation matrix."""
        matrix = self.run.study.system.next_generation
        return matrix.folded(self.folding) if self.folding else matrix

    def parameters(self, points: Points) -> dict[str, Value]:
        """The system's parameters at these points."""
        values, system = self.run.values, self.run.study.system
        if self.folding is None:
            return {name: values(name, points) for name in system.parameters}
        evaluate = functools.partial(values.evaluate, points=points)
        return self.folding.parameters(evaluate, ValuesScope(values, system).is_whole)

    @functools.cached_property
    def initial(self) -> Mapping[str, Value]:
        """The initial state."""
        return self.folding.state(self.run.initial.vector()) if self.folding else self.run.initial

    @functools.cached_property
    def given(self) -> dict[str, Value]:
        """The study's own `disease_free` sizes."""
        run = self.run
        wholes: dict[Expression, Value] = {}

        def size(definition: object) -> Value:
            if not isinstance(definition, Element):
                return run.values.evaluate(definition, lookup=lookup)
            if definition.whole not in wholes:
                wholes[definition.whole] = run.values.evaluate(definition.whole, lookup=lookup)
            return wholes[definition.whole][definition.index]

        def lookup(name: str) -> Value:
            system = run.study.system
            if isinstance(parts := system.parts.get(name), Mapping) and name in system.where:
                return run.backend.stack([lookup(part) for part in parts.values()])
            if name in system.where:  # the sum of its stages
                return functools.reduce(operator.add, map(lookup, system.where[name].names))
            return run.initial[name] if name in run.initial else run.values(name)

        sizes = {name: size(value) for name, value in run.study.disease_free.items()}
        return self.folding.some(sizes, self.initial) if self.folding else sizes
