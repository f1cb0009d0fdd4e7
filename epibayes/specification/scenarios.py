"""Counterfactuals as data: what to change in a study, and from when."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from epibayes.dynamics.clock import Clock, moment, plain
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.schedules import Schedule, Stages
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.parameters import Parameters, define, to_plain
from epibayes.specification.priors import Prior
from epibayes.specification.records import from_record, to_record
from epibayes.specification.switches import Switch

HISTORIES = ("fitted", "resimulated")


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
    on, off
        Conditions on the path, such as ``"cases > 1000"``. `set` and `scale` apply from a row where
        `on` holds until one where `off` does, or by default where `on` fails, again and again.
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
    given
        A parameter. Results are then also shown for each fifth of its posterior.
    history
        For the fit of a stochastic process. "fitted" changes the outbreak that happened: each draw
        branches from its own hidden path. "resimulated" starts a new one, as does its baseline.
    then
        Further scenarios, applied in order after this one.

    Examples
    --------
    >>> import epibayes as eb
    >>> lockdown = eb.Scenario(scale={"beta": 0.4}, start="2024-02-01", end="2024-03-01")
    >>> (lockdown + eb.Scenario(until="2024-06-30")).horizon
    '2024-06-30'
    """

    description: str = ""
    _: dataclasses.KW_ONLY
    set: Mapping[str, Any] = field(default_factory=dict)
    scale: Mapping[str, Any] = field(default_factory=dict)
    start: Any = None
    end: Any = None
    on: str | None = None
    off: str | None = None
    move: Mapping[Any, Any] = field(default_factory=dict)
    shift: float = 0
    only: Sequence[str] = ()
    initial: Mapping[str, Any] = field(default_factory=dict)
    until: Any = None
    given: str | None = None
    history: str = "fitted"
    then: Sequence[Scenario] = ()

    def __post_init__(self) -> None:
        for key in ("set", "scale", "move", "initial"):
            if not isinstance(getattr(self, key), Mapping):
                raise EpibayesError(
                    f"A scenario's `{key}` takes values by name, not {getattr(self, key)!r}. "
                    'Write it like set={"beta": 0.5}.'
                )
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
        for key in ("on", "off"):
            tidy[key] = None if getattr(self, key) is None else parse(str(getattr(self, key))).text
        for key, value in tidy.items():
            object.__setattr__(self, key, value)
        self._check()

    def _check(self) -> None:
        if not isinstance(self.description, str):
            raise EpibayesError(
                'A scenario starts with its description. Name the rest, as in set={"beta": 0.5}.'
            )
        if not isinstance(self.shift, numbers.Real) or not math.isfinite(self.shift):
            raise EpibayesError(f"shift must be a number of days, such as -7, not {self.shift!r}.")
        if self.history not in HISTORIES:
            hint = nearest(self.history, HISTORIES)
            raise EpibayesError(f"A scenario's history cannot be '{self.history}'. {hint}")
        if self.off is not None and self.on is None:
            raise EpibayesError("`off` ends a change that `on` begins. Give both, or only `on`.")
        if self.on is not None and not (self.set or self.scale):
            raise EpibayesError("`on` switches a change. Give one with `set` or `scale`.")
        if self.only and not (self.move or self.shift):
            raise EpibayesError("`only` limits `move` and `shift`. Give one of them.")
        dates: list[Any] = [moment(date) for date in (self.start, self.end) if date is not None]
        if len(dates) == 2 and type(dates[0]) is type(dates[1]) and dates[0] > dates[1]:
            raise EpibayesError(
                f"The change would end on {self.end}, before it starts on {self.start}. Swap them."
            )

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

    @property
    def condition(self) -> str | None:
        """The last `given` given, or None."""
        return next((s.given for s in reversed(list(self.steps())) if s.given is not None), None)

    @property
    def unchanged(self) -> Scenario | None:
        """What it is compared with: None for the fit itself, or a new outbreak with no change."""
        fitted = all(step.history == "fitted" for step in self.steps())
        return None if fitted else Scenario(history="resimulated")

    def begins(self, clock: Clock) -> float:
        """The time up to which it changes nothing: infinite if it never does."""
        times = [math.inf]
        for step in self.steps():
            if step.move or step.shift or step.initial:
                return 0.0
            if step.set or step.scale:
                times.append(0.0 if step.start is None else clock.change_time(step.start))
        return min(times)

    def apply(self, parameters: Mapping[str, Any], clock: Clock) -> Parameters:
        """The definitions under this scenario."""
        definitions: dict[str, Any] = dict(parameters)
        for step in self.steps():
            step._move(definitions, clock)
            switch = f"_switch_{len(definitions)}"
            if step.on is not None:
                definitions[switch] = Switch(step.on, step.off)
            for formula, changes in (("{new}", step.set), ("{old} * {new}", step.scale)):
                formula = formula if step.on is None else f"where({switch}, {formula}, {{old}})"
                for name, value in changes.items():
                    step._change(definitions, name, value, formula, clock)
        return Parameters(definitions)

    def _change(
        self, definitions: dict[str, Any], name: str, value: Any, formula: str, clock: Clock
    ) -> None:
        _check_known([name], definitions)
        old, new = (f"_{role}_{len(definitions)}" for role in ("old", "new"))
        definitions[old] = definitions[name]
        definitions[new] = _rewritten(value, lambda part: _renamed(part, name, old))
        changed = formula.format(old=old, new=new)
        dates = [date for date in (self.start, self.end) if date is not None]
        for date in dates:
            clock.time(date)
        levels = [old] * (self.start is not None) + [changed] + [old] * (self.end is not None)
        definitions[name] = Stages(levels, dates) if dates else changed

    def _move(self, definitions: dict[str, Any], clock: Clock) -> None:
        if not self.move and not self.shift:
            return
        _check_known(self.only, definitions)
        seen: list[str] = []

        def moved(part: Any) -> Any:
            if not isinstance(part, Schedule) or isinstance(part, Switch):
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
        """The scenario as plain data.

        Returns
        -------
        dict
            It can be written as JSON.
        """
        record = to_record(self)
        if self.then:
            record["then"] = [later.to_dict() for later in self.then]
        return to_plain(record)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Scenario:
        """The inverse of `to_dict`.

        Parameters
        ----------
        data
            What `to_dict` returned.

        Returns
        -------
        Scenario
            An equal one.
        """
        return from_record(cls, data)


def scenario_named(name: str, scenarios: Mapping[str, Scenario]) -> Scenario:
    """One of a study's scenarios, or an error that suggests the nearest name."""
    if name not in scenarios:
        raise EpibayesError(f"There is no scenario '{name}'. {nearest(name, scenarios)}")
    return scenarios[name]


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
    if isinstance(value, Schedule) and not isinstance(value, Switch):
        value = value.with_operands(lambda operand: _rewritten(operand, change))
    return change(value)
