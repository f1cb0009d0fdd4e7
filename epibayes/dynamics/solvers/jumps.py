"""The known times at which expressions in `t` jump or bend, for methods with fixed steps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import sympy

from epibayes.arrays import Floats
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.discontinuities import TIME, Mode, Modes
from epibayes.dynamics.expressions.parsing import parse
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import MAX_STEPS
from epibayes.dynamics.solvers.forcing import Formulas, Pieces, Scope

_HALVINGS = 60


def _tests(form: sympy.Expr) -> Iterator[sympy.Expr]:
    """What decides each jump and bend in a form."""
    yield from form.atoms(symbolic.positive, symbolic.floor)
    yield from (symbolic.positive(each.args[0]) for each in form.atoms(symbolic.where))
    for each in form.atoms(symbolic.maximum, symbolic.minimum):
        yield symbolic.positive(each.args[0] - each.args[1])


def _forms(system: FlowNetwork, scope: Scope, formulas: Formulas) -> list[sympy.Expr]:
    """The parameters that move, and the rates' tests on them in each stratum."""
    cells = system.cells
    names = dict(
        zip(cells.equations.parameters, (flat for _, flat in cells.parameters), strict=True)
    )
    moving = [name for name in system.parameters if scope.is_smooth(parse(name))]
    forms = [formulas.of(scope, parse(name)) for name in moving]
    written = (*cells.equations.rates, *(mix.argument for mix in cells.mixes))
    for test in {test for form in written for test in _tests(form)}:
        if (symbols := [*test.free_symbols]) and names.keys() >= {*symbols}:
            for flat in np.broadcast(*(names[symbol] for symbol in symbols), 0):
                meanings = (formulas.of(scope, parse(str(name))) for name in flat[:-1])
                forms.append(test.xreplace(dict(zip(symbols, meanings, strict=True))))
    return forms


def jumps(system: FlowNetwork, scope: Scope, end: float) -> Floats:
    """When a test on time changes its outcome. A test that rests on an estimate is left out."""
    formulas = Formulas()
    forms = _forms(system, scope, formulas)
    finder = Modes(formulas.inputs)
    rates = [finder.freeze(form) for form in forms]
    needed = set().union(*(rate.free_symbols for rate in rates))
    for mode in reversed(finder.found):
        needed |= mode.test.free_symbols if mode.symbol in needed else set()
    if not any(mode.symbol in needed for mode in finder.found):
        return np.empty(0)

    pieces = Pieces.between(scope.clock, scope.breaks()[0], end)
    values: dict[sympy.Symbol, Floats] = {}
    for symbol, given in formulas.inputs.items():
        if (known := given.scope.known(given.definition)) is not None:
            value = given.value(pieces, known)
            if value.ndim == 2 and (value == value[:, :1]).all():
                values[symbol] = np.broadcast_to(value[:, 0], len(pieces))
    modes: list[Mode] = []
    for mode in finder.found:
        if mode.test.free_symbols <= {TIME, *values, *(earlier.symbol for earlier in modes)}:
            modes.append(mode)
    wanted = np.array([mode.symbol in needed for mode in modes], dtype=bool)
    return _changes(modes, wanted, values, pieces) if wanted.any() else np.empty(0)


def _changes(
    modes: list[Mode], wanted: np.ndarray, values: dict[sympy.Symbol, Floats], pieces: Pieces
) -> Floats:
    """Halve every interval whose ends differ in some mode, until it is a point."""

    def outcomes(time: Floats, piece: np.ndarray) -> Floats:
        known = {symbol: value[piece, None] for symbol, value in values.items()}
        known[TIME] = time[:, None]
        with np.errstate(all="ignore"):
            for mode in modes:
                known[mode.symbol] = symbolic.evaluate(mode.outcome, known, NUMPY)
        return np.nan_to_num(np.hstack([known[mode.symbol] for mode in modes]))

    # A test may change at the very start or end of a piece.
    low, high, piece = pieces.edges[:-1] - 1e-11, pieces.edges[1:] + 1e-11, np.arange(len(pieces))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high, piece = np.append(low, middle), np.append(middle, high), np.tile(piece, 2)
        changed = outcomes(low, piece) != outcomes(high, piece)
        kept = np.flatnonzero(changed.any(axis=1))[:MAX_STEPS]
        low, high, piece, changed = low[kept], high[kept], piece[kept], changed[kept]
    return np.unique(low[changed[:, wanted].any(axis=1)].round(10))
