"""Changes that the epidemic itself turns on and off, by conditions on its path."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import Backend
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Resolve, Schedule
from epibayes.errors import EpibayesError

if TYPE_CHECKING:
    from epibayes.simulation.runs import Run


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

    def called_for(self, run: Run) -> np.ndarray:
        """The states that the run's path calls for."""
        on = run.series(self.on) > 0
        off = ~on if self.off is None else run.series(self.off) > 0
        states = np.zeros((len(on) + 1, on.shape[1]), dtype=bool)
        for row in range(len(on)):
            states[row + 1] = on[row] | (states[row] & ~off[row])
        return states


def resolved(run: Run) -> Run:
    """The run with each switch in step with the path that it causes.

    A path is right up to the first row where a switch should have flipped and did not. So each
    solve flips it there and holds it, and the solves number one more than the flips.
    """
    switches = {k: v for k, v in run.values.parameters.items() if isinstance(v, Switch)}
    if not switches:
        return run
    times = run.points.time
    states = np.zeros((len(switches), len(times) + 1, len(run.seeds)), dtype=bool)
    rows, right = np.arange(len(times) + 1)[:, None], np.zeros(len(run.seeds))
    while True:
        held = {
            name: dataclasses.replace(switch, rows=times, states=own)
            for (name, switch), own in zip(switches.items(), states, strict=True)
        }
        run = dataclasses.replace(run, values=run.values.redefined(held))
        wanted = np.stack([switch.called_for(run) for switch in switches.values()])
        wrong = (wanted != states).any(axis=0)
        if not wrong.any():
            return run
        first = np.where(wrong.any(axis=0), wrong.argmax(axis=0), len(times))
        if (wrong.any(axis=0) & (first <= right)).any():
            raise EpibayesError(
                "A condition of this scenario looks ahead, as max() and sum() do, so the switch "
                "undoes its own cause. Use each row's values, or cumsum()."
            )
        right = first
        states = np.where(rows < first, states, np.take_along_axis(wanted, first[None, None], 1))
