"""What a solver is given, and what it gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from epibayes.arrays import Array, Floats
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.forcing import Scope


@dataclass(frozen=True)
class Units:
    """Copies of a symbolic problem, side by side. Its values are those of a placeholder."""

    count: int
    spread: Callable[[Array], Array]  # puts the units first, or returns a value that they share

    def last(self, value: Array) -> Array:
        """A vector with the units as its second axis, of length 1 if they share it."""
        spread = self.spread(value)
        return value[..., None] if spread is value else spread.T


@dataclass(frozen=True, eq=False)
class Problem:
    """A system with its initial state and parameters, for many draws or for a symbolic one."""

    system: FlowNetwork
    scope: Scope
    times: Floats  # of the rows
    initial: Callable[[], Array]  # a vector over the compartments
    # Fixed steps, with the initial state and each parameter at their points.
    on_grid: Callable[[], tuple[Grid, list[Array], list[Array]]]
    steps: float  # per unit of time
    tolerance: float | None = None
    units: Units | None = None


class Solver(Protocol):
    """A method for ordinary differential equations. `table.SOLVERS` lists them."""

    @property
    def controlled(self) -> bool:
        """Whether it keeps to a tolerance by itself, so that `steps` need no refinement."""

    def path(self, problem: Problem) -> Array:
        """The compartments, and then each flow's total since the row before.

        In NumPy the axes are (column, row, draw), and a draw is NaN from the row where it fails.
        In PyTensor they are (row, column), and a path that fails is -inf throughout. Units
        are a further, last axis.
        """
