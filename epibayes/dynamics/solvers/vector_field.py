"""Source for one system's rates and their adjoint, as `routines.system` declares them.

The code describes one cell and loops over the cells, so its length does not depend on their number.
Whatever depends on the inputs alone is worked out once for each piece of time, and whatever all
cells share is worked out once for all of them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy

from epibayes.dynamics.cells import Mix
from epibayes.dynamics.expressions.discontinuities import TIME, Mode, Modes
from epibayes.dynamics.solvers.codegen import (
    Assignments,
    Equations,
    _reverse,
    code,
    hoist,
    lines,
    program,
)


@dataclass(frozen=True)
class VectorField:
    """One cell's equations, in terms of TIME and of inputs that are constant in a piece of time.

    The inputs are the equations' parameters. Those that are `wide` differ from cell to cell.
    """

    equations: Equations
    wide: tuple[bool, ...]
    shape: tuple[int, ...] = ()
    mixes: tuple[Mix, ...] = ()  # each after those that it uses

    def source(self) -> str:
        """The constants and functions that the routines need."""
        return _Writer(self).source()

    def lanes_source(self, lanes: int) -> str:
        """The same with draws as the cells. It is empty if there are cells or events already."""
        if math.prod(self.shape) > 1 or self.mixes:
            return ""
        field = VectorField(self.equations, (True,) * len(self.wide), (lanes,))
        writer = _Writer(field, own_clocks=True)
        return "" if writer.modes else writer.source()


def _indented(body: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in body] or ["    pass"]


def _function(signature: str, body: Iterable[str]) -> list[str]:
    return ["@outline", f"def {signature}:", *_indented(body)]


class _Writer:
    def __init__(self, field: VectorField, own_clocks: bool = False) -> None:
        self.own_clocks = own_clocks  # whether each cell is at a time of its own
        self.field, self.equations, self.cells = field, field.equations, math.prod(field.shape)
        self.states = {symbol: i * self.cells for i, symbol in enumerate(self.equations.states)}
        self.places: dict[sympy.Symbol, int] = {}  # in c
        self.wide, self.size = set(self.states), 0
        for symbol, wide in zip(self.equations.parameters, field.wide, strict=True):
            self.place(symbol, wide)
        self.inputs = self.size
        modes = Modes(self.equations.parameters)
        forms = [*self.equations.rates, *(mix.argument for mix in field.mixes)]
        forms = [modes.freeze(form) for form in forms]
        self.modes = modes.found
        for mode in self.modes:
            self.place(mode.symbol, self.is_wide(mode.test))
        self.firing = self.size
        for mode in self.modes:
            self.place(mode.firing, mode.symbol in self.wide)
        self.discrete = {symbol for mode in self.modes for symbol in (mode.symbol, mode.firing)}
        self.coefficients, forms = self.hoisted(forms, self.equations.parameters, "c")
        self.scratch = self.size
        shared = [TIME, *(s for s in self.places if s not in self.wide)]
        self.shared, forms = self.hoisted(forms, shared * (self.cells > 1 and not own_clocks), "d")
        count = len(self.equations.rates)
        self.rates = [(sympy.Symbol(f"r{j}"), form) for j, form in enumerate(forms[:count])]
        self.arguments = [(sympy.Symbol(f"a{q}"), form) for q, form in enumerate(forms[count:])]
        for mix, (argument, _) in zip(field.mixes, self.arguments, strict=True):
            self.place(mix.result, True)
            self.place(argument, True)
            self.size += 2 * self.cells  # for the two with their axes swapped

    def place(self, symbol: sympy.Symbol, wide: bool) -> None:
        self.places[symbol] = self.size
        self.size += self.cells if wide else 1
        self.wide |= {symbol} if wide else set()

    def is_wide(self, form: sympy.Expr) -> bool:
        return bool(form.free_symbols & self.wide)

    def hoisted(
        self, forms: Sequence[sympy.Expr], constants: Iterable[sympy.Symbol], prefix: str
    ) -> tuple[Assignments, list[sympy.Expr]]:
        found, forms = hoist(forms, constants, prefix)
        bare = {symbol: form for symbol, form in found if form.is_Symbol}
        found = [(symbol, form) for symbol, form in found if symbol not in bare]
        for symbol, form in found:
            self.place(symbol, self.is_wide(form))
        return found, [form.xreplace(bare) for form in forms]

    def at(self, symbol: sympy.Symbol, adjoint: bool = False) -> str:
        if symbol in self.states:
            return f"{'gx' if adjoint else 'x'}[{self.states[symbol]} + cell]"
        return (
            f"{'g' if adjoint else 'c'}[{self.places[symbol]}{' + cell' * (symbol in self.wide)}]"
        )

    def used(self, targets: Assignments) -> list[sympy.Symbol]:
        return sorted(set().union(*(form.free_symbols for _, form in targets)) - {TIME}, key=str)

    def looped(self, body: list[str], wide: bool) -> list[str]:
        if wide and self.cells > 1:
            return ["for cell in range(CELLS):", *_indented(body)]
        return ["cell = 0", *body]

    def computed(self, targets: Assignments, wide: bool, stores: Sequence[str] = ()) -> list[str]:
        """Lines that work out the targets and keep them."""
        body = [f"{symbol} = {self.at(symbol)}" for symbol in self.used(targets)]
        body += lines(program(targets, "v"))
        body += stores or [f"{self.at(symbol)} = {symbol}" for symbol, _ in targets]
        return self.looped(body, wide)

    def pulled(self, targets: Assignments, wide: bool, seeds: Sequence[str] = ()) -> list[str]:
        """The adjoint of `computed`. Shared values gather their adjoints outside the loop."""
        steps, used = program(targets, "v"), self.used(targets)
        own = [symbol for symbol in used if symbol in self.wide]
        shared = [symbol for symbol in used if symbol not in self.wide]

        def kept(symbols: list[sympy.Symbol]) -> list[str]:
            return [f"{self.at(s, True)} += g_{s}" for s in symbols if s not in self.discrete]

        body = [f"{symbol} = {self.at(symbol)}" for symbol in used] + lines(steps)
        body += seeds or [f"g_{symbol} = {self.at(symbol, True)}" for symbol, _ in targets]
        body += [f"g_{symbol} = 0.0" for symbol in own] + _reverse(steps, len(targets)) + kept(own)
        return [f"g_{s} = 0.0" for s in shared] + self.looped(body, wide) + kept(shared)

    def around(self, q: int) -> tuple[Mix, int, int, tuple[int, int, int]]:
        """A mix, where its argument and result are, and the cells before, on and after its axis."""
        mix, shape = self.field.mixes[q], self.field.shape
        sizes = math.prod(shape[: mix.axis]), shape[mix.axis], math.prod(shape[mix.axis + 1 :])
        return mix, self.places[self.arguments[q][0]], self.places[mix.result], sizes

    def multiplied(self, q: int, back: bool) -> list[str]:
        """A mix or its adjoint. Its axis is moved to the front, so that the others vectorise."""
        mix, argument, result, (outer, size, inner) = self.around(q)
        moved = (argument + self.cells, argument + 2 * self.cells)
        x, y = moved if outer > 1 else (argument, result)
        matrix = f"layout, {mix.matrix}, {outer * inner}"
        if back:
            before = f"swap_axes(g + {y}, g + {result}, {outer}, {size}, {inner})"
            after = f"swap_axes(g + {argument}, g + {x}, {size}, {outer}, {inner})"
            body = [f"product(g + {x}, g + {y}, c + FIXED, {matrix}, 1)"]
            body += [f"product_back(g + FIXED, g + {y}, c + {x}, {matrix})"]
        else:
            before = f"swap_axes(c + {x}, c + {argument}, {outer}, {size}, {inner})"
            after = f"swap_axes(c + {result}, c + {y}, {size}, {outer}, {inner})"
            body = [f"product(c + {y}, c + {x}, c + FIXED, {matrix}, 0)"]
        return [before, *body, after] if outer > 1 else body

    def slopes(self) -> list[str]:
        n, mixing = len(self.states), self.computed(self.shared, False)
        for q, argument in enumerate(self.arguments):
            mixing += self.computed([argument], True) + self.multiplied(q, False)
        sums, seeds = ["0.0"] * n, []
        for j, (source, target) in enumerate(self.equations.moves):
            seeds.append(f"g_r{j} = gk[{(n + j) * self.cells} + cell]")
            for state, sign in ((target, "+"), (source, "-")):
                if state is not None:
                    sums[state] += f" {sign} r{j}"
                    seeds[-1] += f" {sign} gk[{state * self.cells} + cell]"
        results = [*sums, *(symbol for symbol, _ in self.rates)]
        stores = [f"k[{i * self.cells} + cell] = {result}" for i, result in enumerate(results)]
        if self.own_clocks:
            loop, *body = self.computed(self.rates, True, stores)
            signature = "lane_slopes(now: Reals, x: Reals, c: Reals, k: Reals) -> None"
            return _function(signature, [*mixing, loop, "    t = now[cell]", *body])
        back = ["g_t = 0.0", f"clear(g + {self.scratch}, {self.size - self.scratch})"]
        seeds += [f"{self.at(symbol, True)} = 0.0" for symbol in self.states]
        back += self.pulled(self.rates, True, seeds)
        for q, argument in reversed(list(enumerate(self.arguments))):
            back += ["if coupled:", *_indented(self.multiplied(q, True))]
            back += _indented(self.pulled([argument], True))
        given = "t: float, x: Reals, c: Reals, layout: Integers"
        mixed = ["mix(t, x, c, layout)"] * (self.cells > 1)
        return [
            *_function(f"mix({given}) -> None", mixing),
            *_function(
                f"slopes({given}, k: Reals) -> None",
                mixed + self.computed(self.rates, True, stores),
            ),
            *_function(
                f"slopes_back({given}, gk: Reals, gx: Reals, g: Reals, coupled: bool) -> float",
                [*mixed, *back, *self.pulled(self.shared, False), "return g_t"],
            ),
        ]

    def moment(self, mode: Mode) -> list[str]:
        """How the time at which a mode changes depends on the inputs."""
        first = self.places[mode.symbol] - self.inputs
        used = self.used([(mode.symbol, mode.test)])
        body = [f"cell = mode - {first}", *(f"{symbol} = {self.at(symbol)}" for symbol in used)]
        body += [f"speed = {code(mode.test.diff(TIME))}", "if speed == 0.0:", "    return"]
        body += [
            f"{self.at(symbol, True)} -= g_time * ({code(mode.test.diff(symbol))}) / speed"
            for symbol in used
            if symbol not in self.discrete
        ]
        count = self.cells if mode.symbol in self.wide else 1
        return [f"if {first} <= mode < {first + count}:", *_indented(body)]

    def events(self) -> list[str]:
        def new(symbol: sympy.Symbol) -> str:
            place = self.at(symbol)
            return f"modes[-MODE + {place[2:]}" if symbol in self.discrete else place

        body = []
        for mode in self.modes:
            loads = [f"{s} = {new(s)}" for s in self.used([(mode.symbol, mode.test)])]
            outcome = f"{new(mode.symbol)} = {code(mode.outcome)}"
            body += self.looped([*loads, outcome], mode.symbol in self.wide)
        return [
            *_function("modes_at(t: float, c: Reals, modes: Reals) -> None", body),
            *_function(
                "moment_back(mode: int, t: float, c: Reals, g: Reals, g_time: float) -> None",
                [line for mode in self.modes for line in self.moment(mode)],
            ),
        ]

    def source(self) -> str:
        n, bounded = len(self.states), set(self.equations.nonnegative)
        constants = {
            "CELLS": self.cells,
            "COMPARTMENTS": n,
            "STATES": n * self.cells,
            "WIDTH": (n + len(self.rates)) * self.cells,
            "INPUTS": self.inputs,
            "FIXED": self.size,
            "MATRICES": len({mix.matrix for mix in self.field.mixes}),
            "BOUNDED": tuple(int(i in bounded) for i in range(n)),
            "MODES": self.firing - self.inputs,
            "MODE": self.inputs,
            "FIRING": self.firing,
        }
        groups = [
            ([pair for pair in self.coefficients if (pair[0] in self.wide) == wide], wide)
            for wide in (False, True)
        ]
        prepared = [line for group in groups for line in self.computed(*group)]
        pulled = [line for group in groups for line in self.pulled(*group)]
        text = [f"{name} = {value}" for name, value in constants.items()]
        text += _function("prepare(c: Reals) -> None", prepared)
        text += _function("prepare_back(c: Reals, g: Reals) -> None", pulled)
        return "\n".join([*text, *self.events(), *self.slopes(), ""])
