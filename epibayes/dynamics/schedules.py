"""Parameters that change in time.

A schedule's values are numbers, PyTensor expressions (inside a PyMC model) or expressions written
as text (inside a study). Its dates are ISO strings, date objects or plain times.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from epibayes.dynamics.clock import Clock, moment, plain
from epibayes.dynamics.expressions.backends import Backend
from epibayes.dynamics.grid import Points
from epibayes.errors import EpibayesError, nearest

Resolve = Callable[[Any], Any]
KINDS: dict[str, type[Schedule]] = {}


class SolverPoints(Points):
    """Rising points that only a kernel reads, so a value common to all is given once."""


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """A value that depends on time. Subclasses name the one field that holds their dates."""

    kind: ClassVar[str]
    date_field: ClassVar[str]
    smooth: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "kind" in cls.__dict__:
            KINDS[cls.kind] = cls

    def __post_init__(self) -> None:
        given = getattr(self, self.date_field)
        several = isinstance(given, Iterable) and not isinstance(given, str)
        dates = [moment(date) for date in (given if several else [given])]
        if len({isinstance(date, float) for date in dates}) > 1 or dates != sorted(dates):
            raise EpibayesError(
                f"The dates of {self.kind}() must be in order, and all dates or all numbers: "
                f"{', '.join(str(plain(date)) for date in dates)}."
            )
        object.__setattr__(self, self.date_field, tuple(map(plain, dates)))

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            listed = isinstance(value, list | tuple)
            return f"[{', '.join(map(show, value))}]" if listed else str(value)

        arguments = ", ".join(f"{key}={show(value)}" for key, value in self._arguments().items())
        return f"{self.kind}({arguments})"

    @property
    def dates(self) -> tuple[Any, ...]:
        """The dates that the schedule is tied to."""
        return getattr(self, self.date_field)

    def times(self, clock: Clock) -> np.ndarray:
        """Those dates on the time axis. Solver steps end on them."""
        return np.array([clock.change_time(date) for date in self.dates])

    def operands(self) -> Iterator[Any]:
        """Each value that the schedule is built from."""
        for key, value in self._arguments().items():
            if key != self.date_field:
                yield from value if isinstance(value, list | tuple) else [value]

    def with_dates(self, dates: Iterable[Any]) -> Self:
        """The same schedule on other dates."""
        changes: dict[str, Any] = {self.date_field: tuple(dates)}
        return dataclasses.replace(self, **changes)

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Any:
        """One value for each point. `resolve` turns an operand into an array."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The schedule as plain data."""
        return {"schedule": self.kind, **self._arguments()}

    @staticmethod
    def from_dict(data: Mapping[str, Any]) -> Schedule:
        """The inverse of `to_dict`."""
        arguments = dict(data)
        kind = arguments.pop("schedule")
        if not isinstance(kind, str) or kind not in KINDS:
            raise EpibayesError(f"There is no schedule '{kind}'. {nearest(kind, KINDS)}")
        fields = {field.name: field for field in dataclasses.fields(KINDS[kind])}
        for key in arguments.keys() - fields.keys():
            raise EpibayesError(f"{kind}() takes no '{key}'. {nearest(key, fields)}")
        for key, field in fields.items():
            if key not in arguments and field.default is dataclasses.MISSING:
                raise EpibayesError(f"{kind}() needs '{key}'. It takes {', '.join(fields)}.")
        return KINDS[kind](**arguments)

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _vector(self, values: Any, length: int, resolve: Resolve, backend: Backend) -> Any:
        listed = isinstance(values, list | tuple) and len(values) > 0
        vector = backend.stack([resolve(v) for v in values]) if listed else resolve(values)
        shape = backend.shape(vector)
        if not shape or shape[0] not in (None, length):
            raise EpibayesError(
                f"{self.kind}() with {len(self.dates)} date(s) needs {length} values, but has "
                f"{shape[0] if shape else 1}. Add or remove a value or a date."
            )
        return backend.xp.specify_shape(vector, (length, *shape[1:])) if not shape[0] else vector


@dataclass(frozen=True, eq=False, repr=False)
class Stages(Schedule):
    """A value for each stage: one more value than `breaks`.

    A value may itself vary in time. Two equal breaks leave out the stage between them.
    """

    values: Any
    breaks: Any
    kind = "stages"
    date_field = "breaks"
    smooth = False

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Any:
        count = len(self.breaks) + 1
        stage = np.searchsorted(self.times(points.clock), points.side)
        if not isinstance(self.values, list | tuple) or len(self.values) != count:
            return backend.pick(self._vector(self.values, count, resolve, backend), stage)
        if isinstance(points, SolverPoints) and stage[0] == stage[-1]:
            return resolve(self.values[stage[0]])
        return backend.choose([resolve(value) for value in self.values], stage)


@dataclass(frozen=True, eq=False, repr=False)
class _Interpolated(Schedule):
    values: Any
    at: Any
    date_field = "at"

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.at) < 2:
            raise EpibayesError(f"{self.kind}() needs at least two dates. Add one to `at`.")

    def _locate(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The interval that each point is in, and how far along it."""
        knots = self.times(points.clock)
        left = np.clip(np.searchsorted(knots, points.side) - 1, 0, len(knots) - 2)
        width = np.diff(knots)[left]
        along = np.clip((points.time - knots[left]) / np.where(width > 0, width, 1), 0, 1)
        return left, np.where(width > 0, along, points.side > knots[left])


class Linear(_Interpolated):
    """Straight lines through `values` at the dates `at`; constant before and after."""

    kind = "linear"

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Any:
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
    """

    kind = "pchip"

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Any:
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


def _monotone_slopes(secants: list[Any], h: np.ndarray, backend: Backend) -> Any:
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
    before: Any
    after: Any
    middle: Any
    width: Any
    shift: Any = 0
    date_field = "middle"
    steepness: ClassVar[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.middle) != 1:
            raise EpibayesError(f"{self.kind}() takes one date as its middle. Remove the others.")

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Any:
        since = backend.series(points.time - self.times(points.clock)[0]) - resolve(self.shift)
        done = backend.functions["expit"](self.steepness * since / resolve(self.width))
        before = resolve(self.before)
        return before + (resolve(self.after) - before) * done


class Tanh(_Sigmoid):
    """From `before` to `after` along (1 + tanh(x / width)) / 2.

    x is the time since `middle` + `shift`. To infer the date, give `shift` a prior, in days.
    """

    kind = "tanh"
    steepness = 2.0


class Logistic(_Sigmoid):
    """From `before` to `after` along 1 / (1 + exp(-x / width)).

    x is the time since `middle` + `shift`. To infer the date, give `shift` a prior, in days.
    """

    kind = "logistic"
    steepness = 1.0
