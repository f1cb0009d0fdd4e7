"""A system as one set of equations that is repeated over cells: its strata, or just one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy

from epibayes.arrays import Integers
from epibayes.dynamics.solvers.codegen import Equations


@dataclass(frozen=True)
class Mix:
    """`result` is a matrix times `argument`, along one axis of the cells."""

    result: sympy.Symbol
    matrix: int
    axis: int
    argument: sympy.Expr


@dataclass(frozen=True, eq=False)
class Matrix:
    """A mixing matrix: the text of each entry, and any parameter that holds them all."""

    name: str | None
    entries: np.ndarray


@dataclass(frozen=True, eq=False)
class Cells:
    """One cell's equations, pulses included, and where their symbols are found in the system."""

    equations: Equations
    # For each parameter: its name, and its flat names along the axes (of length 1 if shared).
    parameters: tuple[tuple[str, np.ndarray], ...]
    columns: Integers  # of the path, for each compartment and then each flow, cell after cell
    shape: tuple[int, ...] = ()
    mixes: tuple[Mix, ...] = ()  # each after those that it uses
    matrices: tuple[Matrix, ...] = ()
