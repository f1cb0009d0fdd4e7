"""Counterfactuals as data: what to change in a study, and from when."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from epibayes.dynamics.clock import Clock, plain
from epibayes.dynamics.expressions import Expression
from epibayes.dynamics.schedules import Schedule, Stages
from epibayes.errors import EpibayesError, nearest
from epibayes.inference.parameters import Parameters, define, to_plain
from epibayes.inference.priors import Prior
from epibayes.inference.records import from_record, to_record


@dataclass(frozen=True, eq=False)
class Scenario:
    """A change under which each posterior draw is simulated again. ``a + b`` makes both changes.

    Whatever is defined from a changed parameter changes with it, except inside ``baseline()``.

    Parameters
    ----------
    description
        One line for tables and legends.
    set
        New values by parameter: numbers, expressions or schedules. In a parameter's new value, its
        own name stands for the old one.
    scale
        Factors by parameter.
    start, end
        The dates between which `set` and `scale` apply; by default throughout.
    move
        New dates by old date, for the breaks and knots of schedules.
    shift
        Days (or units of time) added to every break and knot. Negative is earlier.
    only
        The parameters whose schedules `move` and `shift` affect; by default all.
    initial
        New initial values by compartment.
    until
        The last date simulated; by default the study's `end`.
    then
        Further scenarios, applied in order after this one.
    """

    description: str = ""
    _: dataclasses.KW_ONLY
    set: Mapping[str, Any] = field(default_factory=dict)
    scale: Mapping[str, Any] = field(default_factory=dict)
    start: Any = None
    end: Any = None
    move: Mapping[Any, Any] = field(default_factory=dict)
    shift: float = 0
    only: Sequence[str] = ()
    initial: Mapping[str, Any] = field(default_factory=dict)
    until: Any = None
    then: Sequence[Scenario] = ()

    def __post_init__(self) -> None:
        tidy: dict[str, Any] = {
            "move": {str(plain(old)): plain(new) for old, new in self.move.items()},
            "only": (self.only,) if isinstance(self.only, str) else tuple(self.only),
            "then": tuple(
                s if isinstance(s, Scenario) else Scenario.from_dict(s) for s in self.then
            ),
        }
        for key in ("start", "end", "until"):
            tidy[key] = None if getattr(self, key) is None else plain(getattr(self, key))
        for key in ("set", "scale", "initial"):
            tidy[key] = {name: define(name, value) for name, value in getattr(self, key).items()}
            for name in (name for name, value in tidy[key].items() if isinstance(value, Prior)):
                raise EpibayesError(
                    f"A scenario cannot give '{name}' a prior. Declare the prior in the study, "
                    "and use its name here."
                )
        for key, value in tidy.items():
            object.__setattr__(self, key, value)

    def __add__(self, other: Scenario) -> Scenario:
        description = "; ".join(filter(None, [self.description, other.description]))
        return dataclasses.replace(self, description=description, then=(*self.then, other))

    def __repr__(self) -> str:
        return f"Scenario({', '.join(f'{k}={v!r}' for k, v in self.to_dict().items())})"

    def steps(self) -> Iterator[Scenario]:
        """This change, then each that follows it."""
        yield self
        for later in self.then:
            yield from later.steps()

    @property
    def horizon(self) -> Any:
        """The last `until` given, or None."""
        return next((s.until for s in reversed(list(self.steps())) if s.until is not None), None)

    def apply(self, parameters: Parameters, clock: Clock) -> Parameters:
        """The definitions under this scenario."""
        definitions: dict[str, Any] = dict(parameters)
        for step in self.steps():
            step._move(definitions, clock)
            for name, value in step.set.items():
                step._change(definitions, name, value, "{new}", clock)
            for name, value in step.scale.items():
                step._change(definitions, name, value, "{old} * {new}", clock)
        return Parameters(definitions)

    def _change(
        self, definitions: dict[str, Any], name: str, value: Any, formula: str, clock: Clock
    ) -> None:
        _check_known([name], definitions)
        old, new, active = (f"_{role}_{len(definitions)}" for role in ("old", "new", "active"))
        definitions[old] = definitions[name]
        definitions[new] = _rewritten(value, lambda part: _renamed(part, name, old))
        changed = formula.format(old=old, new=new)
        dates = [date for date in (self.start, self.end) if date is not None]
        if dates:
            for date in dates:
                clock.time(date)
            levels = [0] * (self.start is not None) + [1] + [0] * (self.end is not None)
            definitions[active] = Stages(levels, dates)
            changed = f"where({active}, {changed}, {old})"
        definitions[name] = changed

    def _move(self, definitions: dict[str, Any], clock: Clock) -> None:
        if not self.move and not self.shift:
            return
        _check_known(self.only, definitions)
        seen: list[str] = []

        def moved(part: Any) -> Any:
            if not isinstance(part, Schedule):
                return part
            seen.extend(map(str, part.dates))
            times = [clock.time(self.move.get(str(date), date)) + self.shift for date in part.dates]
            return part.with_dates(map(clock.at, times))

        chosen = Parameters(definitions).closure(self.only or definitions, frozen=False)
        for name in (name for name in chosen if name != "t"):
            definitions[name] = _rewritten(define(name, definitions[name]), moved)
        for date in (date for date in self.move if date not in seen):
            raise EpibayesError(f"There is no break on {date}. {nearest(date, sorted({*seen}))}")
        if not seen:
            raise EpibayesError("There are no dated changes to shift. Use `set` with a `start`.")

    def to_dict(self) -> dict[str, Any]:
        """The scenario as plain data."""
        record = to_record(self)
        if self.then:
            record["then"] = [later.to_dict() for later in self.then]
        return to_plain(record)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Scenario:
        """The inverse of `to_dict`."""
        return from_record(cls, data)


def _check_known(names: Iterable[str], definitions: Mapping[str, Any]) -> None:
    for name in (name for name in names if name not in definitions):
        visible = [key for key in definitions if not key.startswith("_")]
        raise EpibayesError(f"There is no parameter '{name}' to change. {nearest(name, visible)}")


def _renamed(part: Any, name: str, replacement: str) -> Any:
    return part.substitute({name: replacement}) if isinstance(part, Expression) else part


def _rewritten(value: Any, change: Any) -> Any:
    """`value` with `change` applied to each expression and schedule in it, innermost first."""
    if isinstance(value, list | tuple):
        return [_rewritten(item, change) for item in value]
    if isinstance(value, str | Mapping):
        value = define("a schedule", value)
    if isinstance(value, Schedule):
        operands = (f.name for f in dataclasses.fields(value) if f.name != value.date_field)
        inner = {key: _rewritten(getattr(value, key), change) for key in operands}
        value = dataclasses.replace(value, **inner)
    return change(value)
