"""The tests on time that expressions contain: where a rate jumps, bends or fires a pulse.

Each test becomes a mode, a number that is constant between the moments at which it changes. A test
that is not linear in time could change and change back unseen, so its turning points are modes too.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import sympy

from epibayes.dynamics.expressions.symbolic import (
    floor,
    maximum,
    minimum,
    positive,
    pulse,
    where,
)

TIME = sympy.Symbol("t")
_LAG = 1e-9  # of a pulse, so that it follows a row or a change at the same time
_DERIVATIVES = 3  # how many are watched, of a polynomial


@dataclass(frozen=True)
class Mode:
    """`symbol` stands for `outcome`: whether a test is above zero, or else its whole part."""

    symbol: sympy.Symbol
    outcome: sympy.Expr

    @property
    def test(self) -> sympy.Expr:
        """A smooth function of time, given the modes before this one."""
        return self.outcome.args[0]

    @property
    def firing(self) -> sympy.Symbol:
        """1 at the instant when the mode changes, and otherwise 0."""
        return sympy.Symbol(f"{self.symbol}_firing")


class Modes:
    """Collects the modes of some forms. `constants` are their symbols that do not move in time."""

    def __init__(self, constants: Iterable[sympy.Symbol]) -> None:
        self._known = {*constants, TIME}
        self._modes: dict[sympy.Expr, Mode] = {}
        self._frozen: dict[sympy.Expr, sympy.Expr] = {}

    @property
    def found(self) -> list[Mode]:
        """The modes, each after those that it uses."""
        return list(self._modes.values())

    def freeze(self, form: sympy.Expr) -> sympy.Expr:
        """The form with modes in place of its tests on time."""
        if form not in self._frozen:
            timed = form.args and form.has(TIME, pulse)
            self._frozen[form] = (
                self._rewritten(form.func(*map(self.freeze, form.args))) if timed else form
            )
        return self._frozen[form]

    def _on_time(self, test: sympy.Expr) -> bool:
        return TIME in test.free_symbols and test.free_symbols <= self._known

    def _rewritten(self, form: sympy.Expr) -> sympy.Expr:
        if isinstance(form, pulse):
            since = TIME - form.args[0]
            if len(form.args) == 1:
                return self._mode(positive(since - _LAG)).firing
            begun = self._mode(positive(since)).symbol
            return begun * self._mode(floor((since - _LAG) / form.args[1])).firing
        if isinstance(form, positive | floor) and self._on_time(form.args[0]):
            return self._mode(form).symbol
        if isinstance(form, where) and self._on_time(form.args[0]):
            return where(self._mode(positive(form.args[0])).symbol, *form.args[1:])
        if isinstance(form, maximum | minimum):
            a, b = form.args
            test = b - a if isinstance(form, maximum) else a - b
            if self._on_time(test):
                return where(self._mode(positive(test)).symbol, b, a)
        # A steep ramp or a narrow bell is smooth, but long steps would not see it.
        if isinstance(form, sympy.tanh) and self._on_time(form.args[0]):
            self._mode(positive(form.args[0]))
        if isinstance(form, sympy.exp) and self._on_time(form.args[0]):
            self._watch(form.args[0], 1)
        return form

    def _mode(self, outcome: sympy.Expr, derivatives: int = _DERIVATIVES) -> Mode:
        if outcome not in self._modes:
            self._watch(outcome.args[0], derivatives)
            self._modes[outcome] = Mode(sympy.Symbol(f"m{len(self._modes)}"), outcome)
            self._known.add(self._modes[outcome].symbol)
        return self._modes[outcome]

    def _watch(self, test: sympy.Expr, derivatives: int) -> None:
        """Add modes between whose changes `test` only rises or only falls."""
        for wave in sorted(test.atoms(sympy.sin, sympy.cos), key=str):
            if self._on_time(wave.args[0]):
                self._mode(floor(wave.args[0] * (2 / math.pi)), 0)
        if derivatives and self._on_time(slope := test.diff(TIME)):
            self._mode(positive(slope), derivatives - 1 if test.is_polynomial(TIME) else 0)
