"""Changes that the epidemic itself turns on and off, by conditions on its path."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import Backend
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Resolve, Schedule


@dataclass(frozen=True, eq=False, repr=False)
class Switch(Schedule):
    """1 from a row where `on` holds to one where `off` does (by default, where `on` fails).

    `states` has a column for each draw: the value up to each of the times `rows`, and after them.
    """

    on: str
    off: str | None = None
    rows: Any = ()
    states: Any = ((0.0,),)
    at: Any = ()
    date_field = "at"
    smooth = False

    def __repr__(self) -> str:
        return f"switch(on={self.on}, off={self.off})"

    def operands(self) -> Any:
        return iter(())

    def times(self, clock: Clock) -> np.ndarray:
        return np.asarray(self.rows)

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Any:
        return np.asarray(self.states, dtype=float)[np.searchsorted(self.rows, points.side)]
