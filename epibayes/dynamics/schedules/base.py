"""What every schedule can do."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from epibayes.arrays import Array, Floats, Moment
from epibayes.dynamics.clock import Clock, moment, plain
from epibayes.dynamics.expressions.backends import Backend
from epibayes.dynamics.grid import Points
from epibayes.errors import EpibayesError, nearest

# A number, text, a PyTensor expression, a schedule, or a list of them.
Operand: TypeAlias = Any
# One `Moment` or several as given, and a tuple of plain ones once the schedule is built.
Dates: TypeAlias = Any
Resolve = Callable[[Operand], Any]


class SolverPoints(Points):
    """Rising points that only a kernel reads, so a value common to all is given once."""


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """A value that depends on time. Each field is its dates, a setting, or an operand."""

    kind: ClassVar[str]
    date_field: ClassVar[str | None] = None  # the dates that a scenario can move
    settings: ClassVar[tuple[str, ...]] = ()  # fields that are taken as written
    smooth: ClassVar[bool] = True  # whether it changes between its `times`

    def __post_init__(self) -> None:
        if self.date_field is None:
            return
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
        def show(value: object) -> str:
            if isinstance(value, list | tuple):
                return f"[{', '.join(map(show, value))}]"
            return str(value)

        arguments = ", ".join(f"{key}={show(value)}" for key, value in self._arguments().items())
        return f"{self.kind}({arguments})"

    @property
    def dates(self) -> tuple[str | float, ...]:
        """The dates that the schedule is tied to. One that repeats, or follows data, has none."""
        return getattr(self, self.date_field) if self.date_field else ()

    @property
    def cycle(self) -> float | None:
        """The time after which it repeats, if it does."""
        return None

    def times(self, clock: Clock) -> Floats:
        """The times at which it jumps or bends. Solver steps end on them."""
        return np.array([clock.change_time(date) for date in self.dates])

    def formula(self, clock: Clock) -> tuple[str, dict[str, Operand]] | None:
        """The schedule as an expression in `t` and in named operands, if it is one."""
        return None

    @property
    def piece_degree(self) -> int | None:
        """Its degree in time, if with constant operands it is a polynomial between its `joins`."""
        return None

    def joins(self, clock: Clock, end: float) -> Floats:
        """Its `times`, and any others up to `end` at which one polynomial gives way to the next."""
        return self.times(clock)

    def check(self, clock: Clock) -> None:
        """Refuse a schedule that does not fit this time axis."""
        self.times(clock)

    def known_at(self, clock: Clock, time: float) -> Self | None:
        """The schedule as it could be known at `time`.

        It is None for one whose later dates were chosen in hindsight, so that it must be held at
        the value that it had reached.
        """
        return None if self.dates and (self.times(clock) >= time).any() else self

    def anchored(self, clock: Clock) -> Self:
        """The same schedule in a form that keeps its dates if the clock's start is moved."""
        return self

    def operands(self) -> Iterator[Operand]:
        """Each value that the schedule is built from."""
        for value in self._operands().values():
            yield from value if isinstance(value, list | tuple) else [value]

    def with_operands(self, change: Callable[[Operand], Operand]) -> Self:
        """The same schedule with `change` applied to each field that holds values."""
        return dataclasses.replace(self, **{k: change(v) for k, v in self._operands().items()})

    def with_dates(self, dates: Iterable[Moment]) -> Self:
        """The same schedule on other dates."""
        changes: dict[str, Any] = {self.date_field: tuple(dates)} if self.date_field else {}
        return dataclasses.replace(self, **changes)

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        """One value for each point. `resolve` turns an operand into an array."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The schedule as plain data."""
        return {"schedule": self.kind, **self._arguments()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`, for this kind of schedule. `read_schedule` reads any kind."""
        arguments = {key: value for key, value in data.items() if key != "schedule"}
        if data.get("schedule", cls.kind) != cls.kind:
            raise EpibayesError(f"This is a {data['schedule']} schedule, not {cls.kind}().")
        fields = {field.name: field for field in dataclasses.fields(cls)}
        for key in arguments.keys() - fields.keys():
            raise EpibayesError(f"{cls.kind}() takes no '{key}'. {nearest(key, fields)}")
        for key, field in fields.items():
            if key not in arguments and field.default is dataclasses.MISSING:
                raise EpibayesError(f"{cls.kind}() needs '{key}'. It takes {', '.join(fields)}.")
        return cls(**arguments)

    def _arguments(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {key: value for key, value in given.items() if value is not None}

    def _operands(self) -> dict[str, Operand]:
        plain_fields = (self.date_field, *self.settings)
        return {key: value for key, value in self._arguments().items() if key not in plain_fields}

    def _check_positive(self, key: str, what: str = "number of days") -> None:
        value = getattr(self, key)
        if not is_number(value) or not 0 < value < np.inf:
            raise EpibayesError(
                f"In {self.kind}(), {key} must be a positive {what}, not {value!r}."
            )

    def _check_choice(self, key: str, choices: Iterable[str]) -> None:
        if (value := getattr(self, key)) not in list(choices):
            raise EpibayesError(f"{self.kind}() has no {key} '{value}'. {nearest(value, choices)}")

    def _check_length(self, values: Operand, length: int) -> None:
        if isinstance(values, list | tuple) and len(values) != length:
            raise self._wrong_length(len(values), length)

    def _wrong_length(self, found: int, length: int) -> EpibayesError:
        count, what = (len(self.dates), "date") if self.date_field else (length, "knot")
        return EpibayesError(
            f"{self.kind}() with {count} {what}(s) needs {length} values, but has {found}. Add or "
            f"remove a value or a {what}."
        )

    def _vector(self, values: Operand, length: int, resolve: Resolve, backend: Backend) -> Array:
        listed = isinstance(values, list | tuple) and len(values) > 0
        vector = backend.stack([resolve(v) for v in values]) if listed else resolve(values)
        shape = backend.shape(vector)
        if not shape or shape[0] not in (None, length):
            raise self._wrong_length(shape[0] or 0 if shape else 1, length)
        return backend.xp.specify_shape(vector, (length, *shape[1:])) if not shape[0] else vector


def is_number(value: object) -> bool:
    """Whether `value` is one plain number, and not true or false."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
