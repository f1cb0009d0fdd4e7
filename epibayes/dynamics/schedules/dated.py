"""Schedules that change on given dates: in stages, along a curve, or in one smooth step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from epibayes.arrays import Array, Floats, Integers
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import Backend
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules.base import Dates, Operand, Resolve, Schedule, SolverPoints
from epibayes.errors import EpibayesError


@dataclass(frozen=True, eq=False, repr=False)
class Stages(Schedule):
    """A value for each stage: one more value than `breaks`.

    Parameters
    ----------
    values
        A list, or a vector. A value may itself vary in time.
    breaks
        The dates on which the value changes. Two equal breaks leave out the stage between them.

    Examples
    --------
    >>> import epibayes as eb
    >>> eb.stages(["before", "after"], breaks=["2024-03-01"])
    stages(values=[before, after], breaks=[2024-03-01])
    """

    values: Operand
    breaks: Dates
    kind = "stages"
    date_field = "breaks"
    smooth = False

    def check(self, clock: Clock) -> None:
        super().check(clock)
        self._check_length(self.values, len(self.breaks) + 1)

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        count = len(self.breaks) + 1
        stage = np.searchsorted(self.times(points.clock), points.side)
        if not isinstance(self.values, list | tuple) or len(self.values) != count:
            return backend.pick(self._vector(self.values, count, resolve, backend), stage)
        if isinstance(points, SolverPoints) and stage[0] == stage[-1]:
            return resolve(self.values[stage[0]])
        return backend.choose([resolve(value) for value in self.values], stage)


@dataclass(frozen=True, eq=False, repr=False)
class _Interpolated(Schedule):
    values: Operand
    at: Dates
    date_field = "at"

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.at) < 2:
            raise EpibayesError(f"{self.kind}() needs at least two dates. Add one to `at`.")

    def check(self, clock: Clock) -> None:
        super().check(clock)
        self._check_length(self.values, len(self.at))

    def _locate(self, points: Points) -> tuple[Integers, Floats]:
        """The interval that each point is in, and how far along it."""
        knots = self.times(points.clock)
        left = np.clip(np.searchsorted(knots, points.side) - 1, 0, len(knots) - 2)
        width = np.diff(knots)[left]
        along = np.clip((points.time - knots[left]) / np.where(width > 0, width, 1), 0, 1)
        return left, np.where(width > 0, along, points.side > knots[left])


class Linear(_Interpolated):
    """Straight lines through `values` at the dates `at`; constant before and after.

    Parameters
    ----------
    values
        A list, or a vector, with one value for each date.
    at
        At least two dates, in order.
    """

    kind = "linear"
    piece_degree = 1

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        left, along = self._locate(points)
        if isinstance(self.values, list | tuple) and len(self.values) == len(self.at) == 2:
            before, after = map(resolve, self.values)
        else:
            y = self._vector(self.values, len(self.at), resolve, backend)
            before, after = backend.pick(y, left), backend.pick(y, left + 1)
        return before + backend.series(along) * (after - before)


class Pchip(_Interpolated):
    """A smooth curve through `values` at the dates `at` that never overshoots them.

    It is the monotone cubic of Fritsch and Butland (1984), and constant before and after.

    Parameters
    ----------
    values
        A list, or a vector, with one value for each date.
    at
        At least two dates, in order.
    """

    kind = "pchip"
    piece_degree = 3

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        h = np.diff(self.times(points.clock))
        if not h.all():
            raise EpibayesError("pchip() has the same date twice. Remove one of them.")
        y = self._vector(self.values, len(self.at), resolve, backend)
        slopes = _monotone_slopes([(y[i + 1] - y[i]) / h[i] for i in range(len(h))], h, backend)
        left, s = self._locate(points)
        terms = [
            (y, left, (1 + 2 * s) * (1 - s) ** 2),
            (y, left + 1, s**2 * (3 - 2 * s)),
            (slopes, left, h[left] * s * (1 - s) ** 2),
            (slopes, left + 1, h[left] * s**2 * (s - 1)),
        ]
        return sum(backend.pick(v, index) * backend.series(weight) for v, index, weight in terms)


def _monotone_slopes(secants: list[Any], h: np.ndarray, backend: Backend) -> Array:
    xp = backend.xp
    if len(secants) == 1:
        return backend.stack(secants * 2)

    def inner(a: Any, b: Any, ha: float, hb: float) -> Any:
        same_way = a * b > 0
        denominator = xp.where(same_way, (2 * hb + ha) * b + (hb + 2 * ha) * a, 1.0)
        return xp.where(same_way, 3 * (ha + hb) * a * b / denominator, 0.0)

    def edge(near: Any, far: Any, h_near: float, h_far: float) -> Any:
        slope = ((2 * h_near + h_far) * near - h_near * far) / (h_near + h_far)
        return xp.where(
            slope * near <= 0, 0.0, xp.where(abs(slope) > 3 * abs(near), 3 * near, slope)
        )

    first = edge(secants[0], secants[1], h[0], h[1])
    last = edge(secants[-1], secants[-2], h[-1], h[-2])
    middle = [inner(secants[i], secants[i + 1], h[i], h[i + 1]) for i in range(len(h) - 1)]
    return backend.stack([first, *middle, last])


@dataclass(frozen=True, eq=False, repr=False)
class _Sigmoid(Schedule):
    before: Operand
    after: Operand
    middle: Dates
    width: Operand
    shift: Operand = 0
    date_field = "middle"
    steepness: ClassVar[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.middle) != 1:
            raise EpibayesError(f"{self.kind}() takes one date as its middle. Remove the others.")

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        since = backend.series(points.time - self.times(points.clock)[0]) - resolve(self.shift)
        done = backend.functions["expit"](self.steepness * since / resolve(self.width))
        before = resolve(self.before)
        return before + (resolve(self.after) - before) * done


class Tanh(_Sigmoid):
    """From `before` to `after` along (1 + tanh(x / width)) / 2.

    Parameters
    ----------
    before, after
        The values long before and long after the change.
    middle
        The date on which it is half done.
    width
        Its time scale, in days or units of time.
    shift
        x is the time since `middle` + `shift`. To estimate the date, name a prior here, in days.
    """

    kind = "tanh"
    steepness = 2.0


class Logistic(_Sigmoid):
    """From `before` to `after` along 1 / (1 + exp(-x / width)).

    Parameters
    ----------
    before, after
        The values long before and long after the change.
    middle
        The date on which it is half done.
    width
        Its time scale, in days or units of time.
    shift
        x is the time since `middle` + `shift`. To estimate the date, name a prior here, in days.
    """

    kind = "logistic"
    steepness = 1.0
