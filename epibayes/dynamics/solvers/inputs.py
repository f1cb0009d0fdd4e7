"""A problem's parameters as the inputs of a vector field: arrays, and where each number is."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import sympy

from epibayes.arrays import Array, Integers
from epibayes.dynamics.cells import Cells, Matrix
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.forcing import (
    Formulas,
    Input,
    Pieces,
    Scope,
    not_a_number,
    shape_of,
)
from epibayes.dynamics.solvers.problem import Problem, Units
from epibayes.dynamics.solvers.vector_field import VectorField
from epibayes.errors import EpibayesError

_FULL = 0.15  # the share of a matrix's entries above which its zeros are not worth skipping


@dataclass(frozen=True, eq=False)
class Inputs:
    """`values` are to be flattened and joined. `tables` follow the header of a kernel's layout."""

    field: VectorField
    pieces: Pieces
    values: list[Array]
    tables: list[Integers]
    entries: int  # of all matrices


class _Store:
    """Arrays laid end to end. A slot is where a number is, and its strides by piece and by unit."""

    def __init__(self, pieces: Pieces, backend: Backend, units: Units | None) -> None:
        self.pieces, self.backend, self.units, self.size = pieces, backend, units, 0
        self.values: list[Array] = []

    def add(self, value: Array, own: tuple[int, ...] = ()) -> Integers:
        """The slots of a value whose own axes are `own`: (*own, 3)."""
        length = 1 if shape_of(value, self.backend)[-1] == 1 else len(self.pieces)
        shape, size = (*own, length), math.prod(own) * length
        starts, stride = self.size + np.arange(0, size, length).reshape(own), 0
        if self.units and (spread := self.units.spread(value)) is not value:
            value, shape, stride = spread, (self.units.count, *shape), size
        if self.backend is not NUMPY:  # the kernel does not check bounds
            value = self.backend.xp.specify_shape(value, shape)
        self.values.append(value)
        self.size += math.prod(shape)
        return np.stack(np.broadcast_arrays(starts, int(length > 1), stride), axis=-1)


Slots = Callable[[_Store], Integers]


def _single(given: Input, name: str) -> Slots:
    def slots(store: _Store) -> Integers:
        value = given.value(store.pieces)
        if len(shape_of(value, store.backend)) > 1:
            raise not_a_number(name)
        return store.add(value)

    return slots


def _whole(given: Input, name: str, shape: tuple[int, ...]) -> Slots:
    """One parameter for all strata. With fewer axes than they have, it holds for the later ones."""
    sizes = tuple(size for size in shape if size > 1)

    def slots(store: _Store) -> Integers:
        value = given.value(store.pieces)
        own = shape_of(value, store.backend)[:-1]
        if len(own) > len(sizes) or any(
            a not in (None, b) for a, b in zip(own, sizes, strict=False)
        ):
            raise EpibayesError(
                f"{name} has the shape {own}, but its strata have {sizes}. Give one value, or one "
                "for each label."
            )
        found = store.add(value, sizes[: len(own)])
        padded = found.reshape(*sizes[: len(own)], *[1] * (len(sizes) - len(own)), 3)
        return np.broadcast_to(padded, (*sizes, 3)).reshape(*shape, 3) if own else found

    return slots


def _gathered(each: Sequence[Slots], which: np.ndarray) -> Slots:
    return lambda store: np.array([slots(store) for slots in each])[which]


class _Gatherer:
    """The forms of a system's parameters, and how to find the slots of the inputs in them."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.smooth, self.formulas = scope, scope.breaks()[1], Formulas()
        self.slots: dict[sympy.Symbol, Slots] = {}
        self._shared: dict[sympy.Symbol, sympy.Symbol] = {}

    def _new(self, slots: Slots) -> sympy.Symbol:
        self.slots[symbol := sympy.Symbol(f"q{len(self.slots)}")] = slots
        return symbol

    def _distinct(self, name: str | None, texts: np.ndarray) -> list[Expression]:
        """Expressions that rest on all that the texts do."""
        if name and texts.size > 1 and self.scope.is_whole(name):
            return [parse(name)]
        return [
            parse(text) for text in set(texts.ravel().tolist()) if re.search(r"[^-+.\de]|^e", text)
        ]

    def _any_smooth(self, name: str | None, texts: np.ndarray) -> bool:
        return self.smooth and any(map(self.scope.is_smooth, self._distinct(name, texts)))

    def _inputs(self, form: sympy.Expr) -> list[sympy.Symbol]:
        return sorted(
            form.free_symbols & self.formulas.inputs.keys(), key=lambda s: int(s.name[1:])
        )

    def constant(self, name: str | None, texts: np.ndarray) -> Slots:
        """The slots of what does not change within a piece."""
        if name and texts.size > 1 and self.scope.is_whole(name):
            return _whole(Input(self.scope, parse(name)), name, texts.shape)
        with contextlib.suppress(ValueError):
            if texts.ndim and not any(text[0].isalpha() for text in texts.flat):
                return _whole(Input(self.scope, texts.astype(float).squeeze()), "", texts.shape)
        distinct, which = np.unique(texts, return_inverse=True)
        each = [_single(Input(self.scope, parse(str(text))), text) for text in distinct]
        return _gathered(each, which.reshape(texts.shape))

    def parameter(self, name: str, names: np.ndarray) -> sympy.Expr:
        """Strata with the same formula share it, and differ in its inputs."""
        if not self._any_smooth(name, names):
            return self._new(self.constant(name, names))
        forms = [self.formulas.of(self.scope, parse(flat)) for flat in names.ravel().tolist()]
        groups: dict[sympy.Expr, dict[int, list[sympy.Symbol]]] = {}
        for cell, form in enumerate(forms):
            used = self._inputs(form)
            pattern = form.xreplace({s: sympy.Symbol(f"_{j}") for j, s in enumerate(used)})
            groups.setdefault(pattern, {})[cell] = used
        total = sympy.S.Zero
        for pattern, members in groups.items():
            spare = next(iter(members.values()))
            columns = zip(*(members.get(cell, spare) for cell in range(names.size)), strict=True)
            inputs = [self._across(column, name, names.shape) for column in columns]
            form = pattern.xreplace({sympy.Symbol(f"_{j}"): s for j, s in enumerate(inputs)})
            if len(groups) > 1:
                inside = [str(int(cell in members)) for cell in range(names.size)]
                mask = self._new(self.constant(None, np.reshape(inside, names.shape)))
                form = symbolic.where(mask, form, 0)
            total += form
        return total

    def _across(
        self, symbols: Sequence[sympy.Symbol], name: str, shape: tuple[int, ...]
    ) -> sympy.Symbol:
        """The input that is each of `symbols` in its own cell."""
        numbers = {symbol: i for i, symbol in enumerate(dict.fromkeys(symbols))}
        each = [_single(self.formulas.inputs[symbol], name) for symbol in numbers]
        if len(each) > 1:
            return self._new(_gathered(each, np.reshape([numbers[s] for s in symbols], shape)))
        if symbols[0] not in self._shared:
            self._shared[symbols[0]] = self._new(each[0])
        return self._shared[symbols[0]]

    def matrix(self, matrix: Matrix, store: _Store, alone: bool) -> tuple[Integers, Integers, bool]:
        """The slots of the entries that may not be zero, their places, and if any is estimated.

        A matrix along the only axis is `alone`, and is quicker in full unless it is quite sparse.
        """
        whole = matrix.name is not None and self.scope.is_whole(matrix.name)
        scopes = list(map(self.scope.known, self._distinct(matrix.name, matrix.entries)))
        used = matrix.entries != "0"
        if whole and scopes[0] is not None:
            value = Input(scopes[0], parse(str(matrix.name))).value(store.pieces)
            if value.shape[:-2] == used.shape:
                used = (value != 0).any(axis=(-2, -1))
        if alone and used.mean() > _FULL:
            used = np.ones_like(used)
        pairs = np.argwhere(used.T)[:, ::-1]  # by column, so that no sum waits for its last term
        slots = np.broadcast_to(self.constant(matrix.name, matrix.entries)(store), (*used.shape, 3))
        return slots[pairs[:, 0], pairs[:, 1]], pairs, any(scope is None for scope in scopes)

    def mixes_smoothly(self, cells: Cells) -> bool:
        return any(self._any_smooth(matrix.name, matrix.entries) for matrix in cells.matrices)


def _pieces(problem: Problem, formulas: Formulas) -> Pieces:
    """What has no formula is read in every row, or more often if there are many steps."""
    clock, (breaks, _) = problem.scope.clock, problem.scope.breaks()
    knots = (time for each in formulas.knotted for time in each.joins(clock, problem.times[-1]))
    breaks = [*breaks, *knots]
    if formulas.sampled:
        grid = Grid.build(clock, problem.times, breaks, True, problem.steps / 2)
        inner = np.ones(len(grid.widths), dtype=bool)
        inner[grid.ends[:-1] % max(len(inner), 1)] = False
        starts = grid.points.time[grid.nodes[:, 0]] if len(inner) else []
        breaks = [*problem.times, *np.asarray(starts)[inner]]
    return Pieces.between(clock, breaks, problem.times[-1])


def _by_cell(slots: Integers, shape: tuple[int, ...], units: int) -> Integers:
    """The start and the stride over pieces of a wide input in every cell. Units vary fastest."""
    slots = np.broadcast_to(slots, (*shape, 3)).reshape(-1, 1, 3)
    starts = slots[..., 0] + slots[..., 2] * np.arange(units)
    return np.stack(np.broadcast_arrays(starts, slots[..., 1]), axis=-1)


def inputs_of(problem: Problem) -> Inputs:
    """What the error-controlled solver needs of a problem's parameters."""
    return _inputs(problem, problem.system.cells) or cast(
        Inputs, _inputs(problem, problem.system.single_cell)
    )


def _inputs(problem: Problem, cells: Cells) -> Inputs | None:
    """None if a matrix changes within a piece or from unit to unit, which no kernel allows for."""
    gatherer, units = _Gatherer(problem.scope), problem.units.count if problem.units else 1
    if gatherer.mixes_smoothly(cells):
        return None
    forms = [gatherer.parameter(*parameter) for parameter in cells.parameters]
    meaning = dict(zip(cells.equations.parameters, forms, strict=True))
    pieces = _pieces(problem, gatherer.formulas)
    store = _Store(pieces, problem.scope.backend, problem.units)
    slots = [find(store) for find in gatherer.slots.values()]
    wide = tuple(bool(found.size > 3 or found[..., 2].any()) for found in slots)
    slots = [
        _by_cell(found, cells.shape, units) if spread else found[..., :2]
        for found, spread in zip(slots, wide, strict=True)
    ]
    bounds, pairs, entries = [], [], 0
    for matrix in cells.matrices:
        found, places, estimated = gatherer.matrix(matrix, store, len(cells.shape) == units == 1)
        if found[:, 2].any():
            return None
        bounds += [entries, entries := entries + len(places), estimated]
        slots.append(found[:, :2])
        pairs.append(places)
    equations = dataclasses.replace(
        cells.equations,
        parameters=tuple(gatherer.slots),
        rates=tuple(rate.xreplace(meaning) for rate in cells.equations.rates),
    )
    mixes = (dataclasses.replace(m, argument=m.argument.xreplace(meaning)) for m in cells.mixes)
    field = VectorField(equations, wide, (*cells.shape, units), tuple(mixes))
    columns = cells.columns[:, None] * units + np.arange(units)
    tables = [table.ravel() for table in (columns, np.array(bounds, np.int64), *slots, *pairs)]
    return Inputs(field, pieces, store.values, tables, entries)
