"""What compiled code needs to know of a stochastic system: its rates, and a table of its flows.

Only the rates are generated and compiled for each system. They work on a block of particles, held
as an array with one column for each and these rows: the states, the flows' totals, the flows' laws
(a probability, a mean or a rate), and the flows' counts in a step. Until the counts are drawn,
their rows hold the gamma noise.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy

from epibayes import cache
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.codegen import STEP, fill, hoist, lines, program
from epibayes.dynamics.solvers.kernel import layout_of
from epibayes.dynamics.stochastic import elementary
from epibayes.dynamics.stochastic.batches import BLOCK
from epibayes.dynamics.stochastic.compiling import call, inlined, internal
from epibayes.dynamics.stochastic.noise import Count, counts_of, kinds_of
from epibayes.errors import EpibayesError

# The columns of `Mechanism.flows`. A compartment or a coefficient that is absent is -1.
FLOW, LAW, SOURCE, TARGET, SUPPLY, SHARED, SHAPE = range(7)
BINOMIAL, POISSON, CERTAIN, RATE = range(4)
_LAWS = {"binomial": BINOMIAL, "poisson": POISSON, "none": CERTAIN, "rate": RATE}

_MODULE = """\
# Compiled against {version}
import math

import numba

from epibayes.dynamics.stochastic.elementary import exp, expm1, log, power

F = numba.types.CPointer(numba.float64)
I = numba.types.CPointer(numba.int64)
N = numba.int64
OPTIONS = dict(cache=True, error_model="numpy", fastmath={{"contract"}})


@numba.cfunc(numba.void(F, I, I, F, N, F), **OPTIONS)
def coefficients(values, layout, points, widths, steps, table):
    for step in range(steps):
        h, point, at = widths[step], points[step], {size} * step
        if step and h == widths[step - 1] and point == points[step - 1]:
            for k in range({size}):
                table[at + k] = table[at + k - {size}]
            continue
        {tabulate}


@numba.cfunc(numba.void(F, N, F, N), **OPTIONS)
def laws(table, step, w, size):
    {read_coefficients}
    for i in range(size):
        {laws}


@numba.cfunc(numba.void(F, N), **OPTIONS)
def move(w, size):
    for i in range(size):
        {move}
"""


class Mechanism(NamedTuple):
    """The addresses of the generated functions, and what they leave to the caller."""

    coefficients: int  # tabulates what depends on the parameters alone, step by step
    laws: int  # fills a block's laws from its states
    move: int  # adds a block's counts to its states and totals
    size: int  # how many coefficients a step has
    flows: np.ndarray  # a row for each flow, in the order of drawing
    whole: np.ndarray  # whether each compartment holds a count
    signed: np.ndarray  # whether it may be negative


class Steps(NamedTuple):
    """A grid as compiled code takes it."""

    layout: np.ndarray  # see `layout_of`
    points: np.ndarray  # where each step reads the parameters
    widths: np.ndarray
    ends: np.ndarray


@dataclass(frozen=True)
class Generated:
    """The source of a system's rates. It compiles, or loads from the cache, on first use."""

    source: str = field(repr=False)
    size: int
    flows: tuple[tuple[int, ...], ...]
    whole: tuple[bool, ...]
    signed: tuple[bool, ...]
    continuous: bool

    @classmethod
    def of(cls, system: FlowNetwork, continuous: bool, first: Collection[int] = ()) -> Generated:
        """For events in `continuous` time, or for counts in steps, led by the flows in `first`."""
        system.refuse_pulses("A chain")
        equations = system.equations
        counts = _events(system) if continuous else counts_of(system, first, noisy=True)
        for count in counts:
            if count.source is not None and count.source not in equations.nonnegative:
                raise EpibayesError(
                    f"'{list(system.flows)[count.flow]}' leaves "
                    f"{system.compartments[count.source]}, which may be negative and so cannot be "
                    "counted. Give that flow the noise 'none'."
                )
        hoisted, forms = hoist([c.argument for c in counts], [*equations.parameters, STEP])
        shapes = {j: len(hoisted) + k for k, j in enumerate(system.intensities)}
        hoisted += [
            (sympy.Symbol(f"shape{j}"), STEP * sympy.Pow(sigma**2 + 1e-200, -1))
            for j, sigma in system.intensities.items()
        ]
        table = [
            (
                c.flow,
                _LAWS[c.law],
                *equations.moves[c.flow],
                c.source,
                bool(c.after),
                shapes.get(c.flow),
            )
            for c in counts
        ]
        return cls(
            _source(system, hoisted, {c.flow: form for c, form in zip(counts, forms, strict=True)}),
            len(hoisted),
            tuple(tuple(-1 if cell is None else int(cell) for cell in row) for row in table),
            tuple(whole(system)),
            tuple(i not in equations.nonnegative for i in range(len(equations.states))),
            continuous,
        )

    def load(self) -> Mechanism:
        """The machine code."""
        module = cache.load(self.source)
        addresses = (module.coefficients.address, module.laws.address, module.move.address)
        arrays = np.array(self.flows, np.int64), np.array(self.whole), np.array(self.signed)
        return Mechanism(*addresses, self.size, *arrays)

    def steps(self, grid: Grid, lengths: Sequence[int]) -> Steps:
        """For parameters with so many values each. Events read them in the middle of a step."""
        points = np.array(grid.nodes[:, int(self.continuous)], np.int64)
        return Steps(
            layout_of(lengths), points, np.array(grid.widths), np.array(grid.ends, np.int64)
        )


def whole(system: FlowNetwork) -> list[bool]:
    """Whether each compartment holds a count, which it does unless a flow of it has no noise."""
    moves = zip(system.equations.moves, kinds_of(system), strict=True)
    real = {side for sides, kind in moves if kind == "none" for side in sides}
    return [i not in real for i in range(len(system.compartments))]


def _events(system: FlowNetwork) -> list[Count]:
    """Each flow as single events at its rate."""
    equations, noisy = system.equations, system.intensities
    for j, (name, kind) in enumerate(zip(system.flows, kinds_of(system), strict=True)):
        if kind == "none" or j in noisy:
            raise EpibayesError(
                f"In continuous time every flow moves one person at a time, so '{name}' cannot "
                f"have the noise '{system.noise[name]}'. Remove it, or use the process "
                '"stochastic" with short steps.'
            )
    pairs = enumerate(zip(equations.rates, equations.moves, strict=True))
    return [Count(j, "rate", rate, rate, source, ()) for j, (rate, (source, _)) in pairs]


def _source(
    system: FlowNetwork,
    hoisted: list[tuple[sympy.Symbol, sympy.Expr]],
    forms: dict[int, sympy.Expr],
) -> str:
    equations, kinds = system.equations, kinds_of(system)
    n, m, names = len(equations.states), len(kinds), [symbol for symbol, _ in hoisted]

    def cell(row: int) -> str:
        return f"w[{row * BLOCK} + i]"

    states = [f"x{i} = {cell(i)}" for i in range(n)]
    body = lines(program([(sympy.Symbol(f"a{j}"), form) for j, form in forms.items()], "v"))
    body = [re.sub(r"math\.(?=(exp|expm1|log)\()", "", line) for line in body]
    laws = states + [f"g{j} = {cell(n + 2 * m + j)}" for j in system.intensities]
    laws += [line.replace("math.pow(", "power(") for line in body]
    laws += [f"{cell(n + m + j)} = a{j}" for j in forms]
    move = states.copy()
    for j, sides in enumerate(equations.moves):
        move += [f"moved = {cell(n + 2 * m + j)}", f"{cell(n + j)} += moved"]
        move += [f"x{i} {s}= moved" for i, s in zip(sides, "-+", strict=True) if i is not None]
    unlimited = {i for j in range(m) if kinds[j] == "none" for i in equations.moves[j]}
    unlimited |= {equations.moves[j][0] for j in range(m) if kinds[j] == "probability"}
    move += [f"x{i} = 0.0 if x{i} < 0.0 else x{i}" for i in equations.nonnegative if i in unlimited]
    tabulate = [
        f"{symbol} = values[layout[{2 * j}] + point * layout[{2 * j + 1}]]"
        for j, symbol in enumerate(equations.parameters)
    ]
    tabulate += lines(program(hoisted, "u"))
    return fill(
        _MODULE,
        {
            "version": cache.digest(inspect.getsource(elementary)),
            "size": len(names),
            "tabulate": tabulate + [f"table[at + {k}] = {name}" for k, name in enumerate(names)],
            "read_coefficients": [
                f"{c} = table[{len(names)} * step + {k}]" for k, c in enumerate(names)
            ],
            "laws": laws,
            "move": move + [f"{cell(i)} = x{i}" for i in range(n)],
        },
    )


@internal
def new_block(mechanism: Mechanism) -> np.ndarray:
    """An empty block, with one spare row."""
    return np.zeros((len(mechanism.whole) + 3 * len(mechanism.flows) + 1, BLOCK))


@internal
def tabulated(mechanism: Mechanism, steps: Steps, values: np.ndarray) -> np.ndarray:
    """The coefficients of every step."""
    table = np.empty((len(steps.widths), mechanism.size))
    call(
        mechanism.coefficients,
        (values, steps.layout, steps.points, steps.widths, len(table), table),
    )
    return table


@inlined
def starting(mechanism: Mechanism, initial: np.ndarray, k: int) -> float:
    """A compartment's initial value: rounded if it is a count, and NaN if it cannot be."""
    value = np.rint(initial[k]) if mechanism.whole[k] else initial[k]
    return value if value >= 0 or mechanism.signed[k] else np.nan


@inlined
def shift(flows: np.ndarray, r: int, w: np.ndarray, n: int, i: int, amount: float) -> None:
    """Move particle i by so much along the flow in row r of the table. There are n states."""
    w[n + flows[r, FLOW], i] += amount
    if flows[r, SOURCE] >= 0:
        w[flows[r, SOURCE], i] -= amount
    if flows[r, TARGET] >= 0:
        w[flows[r, TARGET], i] += amount


@inlined
def supply(flows: np.ndarray, r: int, w: np.ndarray, i: int, left: float) -> float:
    """What a flow can take from, given what the flow before it `left`."""
    if flows[r, SHARED]:
        return left
    return np.floor(w[flows[r, SUPPLY], i]) if flows[r, SUPPLY] >= 0 else np.inf
