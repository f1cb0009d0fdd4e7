"""Where a fixed-step solver steps, and where it needs the parameters."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from epibayes.dynamics.clock import Clock
from epibayes.errors import EpibayesError

MAX_STEPS = 500_000
_NUDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Points:
    """Times at which schedules are evaluated.

    `side` is a time just beside each, which says which stage is meant where a time is a break.
    """

    clock: Clock
    time: np.ndarray
    side: np.ndarray

    @classmethod
    def after(cls, clock: Clock, times: Iterable[float]) -> Points:
        """The values that hold from each time on."""
        time = np.array(list(times), dtype=float)
        return cls(clock, time, time + _NUDGE)

    @classmethod
    def before(cls, clock: Clock, times: Iterable[float]) -> Points:
        """The values that held up to each time; at the start, those that hold from then on."""
        time = np.array(list(times), dtype=float)
        return cls(clock, time, np.maximum(time - _NUDGE, _NUDGE))


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps that end on every reported time and every break."""

    points: Points
    widths: np.ndarray  # of each step
    nodes: np.ndarray  # (step, 3): the points at its start, middle and end
    ends: np.ndarray  # how many steps precede each reported time

    @classmethod
    def build(
        cls,
        clock: Clock,
        times: np.ndarray,
        breaks: Iterable[float],
        smooth: bool,
        steps: float,
        jumps: Iterable[float] = (),
    ) -> Grid:
        """A grid with at least `steps` steps per unit of time.

        Unless a parameter changes `smooth`ly, one point serves all steps between two breaks.
        `jumps` are breaks of tests on the time itself, which is read just inside each step there.
        """
        if isinstance(steps, bool) or not isinstance(steps, numbers.Real) or not steps > 0:
            raise EpibayesError(f"steps must be a positive number, such as 4, not {steps!r}.")
        jumps = _snapped(np.array(list(jumps)), np.unique([0.0, *times, *(breaks := list(breaks))]))
        inner = np.unique([time for time in (*breaks, *jumps) if 0 < time < times[-1]])
        knots = np.unique(np.concatenate([[0.0], times, inner]))
        needed = np.maximum(np.ceil(np.diff(knots) * steps - _NUDGE), 1)
        if needed.sum() > MAX_STEPS:
            raise EpibayesError(
                f"{steps:g} steps per unit of time make {needed.sum():,.0f} steps; the limit is "
                f"{MAX_STEPS:,}. Use fewer steps, or check the start and the unit of time."
            )
        counts = needed.astype(np.int64)
        before = np.concatenate([[0], np.cumsum(counts)])
        widths = np.repeat(np.diff(knots) / counts, counts)
        within = np.arange(before[-1]) - np.repeat(before[:-1], counts)
        starts = np.repeat(knots[:-1], counts) + within * widths
        middles = starts + widths / 2
        stage = np.searchsorted(inner, middles)
        if smooth and len(widths):
            nodes = (2 * np.arange(len(widths)) + stage)[:, None] + np.arange(3)
            time, side = np.empty((2, nodes[-1, -1] + 1))
            time[nodes] = np.column_stack([starts, middles, starts + widths])
            side[nodes] = middles[:, None]
            if len(jumps):
                time += _NUDGE * np.sign(side - time) * np.isin(_snapped(time, jumps), jumps)
            points = Points(clock, time, side)
        else:
            nodes = np.repeat(stage[:, None], 3, axis=1)
            points = Points.after(clock, [0.0, *inner])
        return cls(points, widths, nodes.astype(np.int64), before[np.searchsorted(knots, times)])


def _snapped(times: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """The times, each moved onto one of the rising `marks` if only rounding parts it from that."""
    near = marks[np.minimum(np.searchsorted(marks, times - _NUDGE), len(marks) - 1)]
    return np.where(abs(near - times) <= _NUDGE, near, times)
