"""A system as a stochastic chain in discrete time: generated, compiled and seeded."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy

from epibayes import cache
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.codegen import STEP, fill, hoist, lines, program
from epibayes.dynamics.solvers.kernel import by_draw, layout_of
from epibayes.dynamics.stochastic import variates
from epibayes.dynamics.stochastic.noise import Count, counts_of, kinds_of
from epibayes.errors import EpibayesError

_HEADER = """\
# Compiled against variates {version}
import math

import numba
import numpy as np

from epibayes.dynamics.stochastic.variates import (
    binomial, branch, log_binomial, log_limited_poisson, log_poisson, poisson, uniform
)

OPTIONS = dict(cache=True, nogil=True, error_model="numpy")
N = numba.int64


def given(dtype, ndim=1):
    return numba.types.Array(dtype, ndim, "C", readonly=True)


REAL, TABLE = given(numba.float64), given(numba.float64, 2)
GRID = (given(N), given(N, 2), REAL, given(N))
"""

_SIMULATE = """
@numba.njit((TABLE, TABLE, *GRID, N, given(numba.uint64), numba.float64[:, :, ::1]), **OPTIONS)
def simulate(states, all_values, layout, nodes, widths, ends, first, seeds, out):
    for draw in range(len(out)):
        initial, values = states[draw], all_values[draw]
        {start}
        step = ends[first - 1] if first else 0
        for report in range(first, len(ends)):
            {zero_totals}
            while step < ends[report]:
                {load}
                key = branch(seeds[draw], step)
                {arguments}
                {draws}
                {update}
                step += 1
            if not math.isfinite({everything}):
                break
            rows, i = out[draw], report
            {write_row}
"""


@functools.cache
def header() -> str:
    """The start of a generated chain module. It changes whenever the variates' code does."""
    return _HEADER.format(version=cache.digest(inspect.getsource(variates)))


def supply(count: Count) -> str:
    """Source for what the count's compartment has left."""
    return " - ".join([f"x{count.source}", *(f"n{j}" for j in count.after)])


def drawn(count: Count, key: str) -> str:
    """Source that draws the count with this key."""
    j = count.flow
    if count.law == "binomial":
        return f"binomial({supply(count)}, a{j}, {key})"
    if count.law == "none":
        return f"a{j}"
    free = f"poisson(a{j}, {key})"
    return free if count.source is None else f"np.minimum({free}, np.floor({supply(count)}))"


def whole(system: FlowNetwork) -> list[bool]:
    """Whether each compartment holds a count, which it does unless a flow of it has no noise."""
    moves = zip(system.equations.moves, kinds_of(system), strict=True)
    real = {side for sides, kind in moves if kind == "none" for side in sides}
    return [i not in real for i in range(len(system.compartments))]


def blocks(system: FlowNetwork, counts: Sequence[Count]) -> dict[str, Any]:
    """Source for the parts of a step, on the states x0, x1, ... and the flow totals f0, f1, ...

    `load` reads the step's parameters, `arguments` gives each count's mean or probability a0, a1,
    ..., and `update` moves the counts n0, n1, ... once they are drawn.
    """
    equations, kinds = system.equations, kinds_of(system)
    states, flows = range(len(equations.states)), range(len(kinds))
    for count in counts:
        if count.source is not None and count.source not in equations.nonnegative:
            raise EpibayesError(
                f"'{list(system.flows)[count.flow]}' leaves {system.compartments[count.source]}, "
                "which may be negative and so cannot be counted. Give that flow the noise 'none'."
            )
    coefficients, forms = hoist([c.argument for c in counts], [*equations.parameters, STEP])
    arguments = [(sympy.Symbol(f"a{c.flow}"), form) for c, form in zip(counts, forms, strict=True)]
    step = []
    for j, sides in enumerate(equations.moves):
        step += [f"x{i} {s}= n{j}" for i, s in zip(sides, "-+", strict=True) if i is not None]
        step.append(f"f{j} += n{j}")
    unlimited = {i for j in flows if kinds[j] == "none" for i in equations.moves[j]}
    unlimited |= {equations.moves[j][0] for j in flows if kinds[j] == "probability"}
    step += [f"x{i} = 0.0 if x{i} < 0.0 else x{i}" for i in equations.nonnegative if i in unlimited]
    columns = [*(f"x{i}" for i in states), *(f"f{j}" for j in flows)]
    start = [
        f"x{i} = {'np.rint' if counted else ''}(initial[{i}])"
        for i, counted in enumerate(whole(system))
    ]
    return {
        "start": start + [f"x{i} = x{i} if x{i} >= 0 else math.nan" for i in equations.nonnegative],
        "zero_totals": [f"f{j} = 0.0" for j in flows],
        "load": ["h, point = widths[step], nodes[step, 0]"]
        + [
            f"{symbol} = values[layout[{2 * j}] + point * layout[{2 * j + 1}]]"
            for j, symbol in enumerate(equations.parameters)
        ]
        + lines(program(coefficients, "u")),
        "arguments": lines(program(arguments, "v")),
        "update": step,
        "everything": " + ".join(columns),
        "read_row": [f"{name} = rows[i, {k}]" for k, name in enumerate(columns)],
        "write_row": [f"rows[i, {k}] = {name}" for k, name in enumerate(columns)],
    }


def seeds_of(seed: Any, count: int) -> np.ndarray:
    """One seed for each draw. Asking for more draws leaves the earlier ones as they were."""
    try:
        if isinstance(seed, np.random.Generator):
            return seed.integers(2**64, size=count, dtype=np.uint64)
        return np.random.SeedSequence(seed).generate_state(count, np.uint64)
    except (TypeError, ValueError):
        raise EpibayesError(f"A seed is a whole number from 0 up, not {seed!r}.") from None


@dataclass(frozen=True)
class Chain:
    """A system's compiled simulator. It compiles, or loads from the cache, on first use."""

    source: str = field(repr=False)
    width: int

    @classmethod
    def of(cls, system: FlowNetwork) -> Chain:
        """The simulator of `system`."""
        counts = counts_of(system)
        draws = [f"n{c.flow} = {drawn(c, f'branch(key, {c.flow})')}" for c in counts]
        source = header() + fill(_SIMULATE, blocks(system, counts) | {"draws": draws})
        return cls(source, len(system.compartments) + len(system.flows))

    def simulate(
        self,
        grid: Grid,
        initial: Sequence[Any],
        parameters: Sequence[Any],
        seeds: np.ndarray,
        first: int = 0,
    ) -> np.ndarray:
        """One path for each seed, from NumPy-backend values: (states then flows, time, draw).

        Counts in `initial` are rounded. It holds at the start, or at the time before row `first`;
        earlier rows are NaN. So is a draw from the time at which a rate is negative or not finite,
        or a probability exceeds 1.
        """
        out = np.full((len(seeds), len(grid.ends), self.width), np.nan)
        layout = layout_of([len(value) for value in parameters])
        inputs = by_draw(initial, len(seeds)), by_draw(parameters, len(seeds))
        steps = grid.nodes, grid.widths, grid.ends
        cache.load(self.source).simulate(*inputs, layout, *steps, first, seeds, out)
        return out.transpose(2, 1, 0)
