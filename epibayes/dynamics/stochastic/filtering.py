"""A particle filter for one system and its data: generated log-densities, and tables for `run`."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from epibayes import cache
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.solvers.codegen import code, fill
from epibayes.dynamics.stochastic import passes
from epibayes.dynamics.stochastic.guiding import Sums, reduced
from epibayes.dynamics.stochastic.mechanism import Generated, Mechanism, Steps
from epibayes.dynamics.stochastic.noise import kinds_of
from epibayes.dynamics.stochastic.passes import Data, Filtering

SEED = "filter_seed"  # the variable that seeds the filter in a model with no other continuous one
_MODULE = """\
import math

import numba
import numpy as np

F = numba.types.CPointer(numba.float64)
N = numba.int64
OPTIONS = dict(error_model="numpy")

{densities}


@numba.cfunc(numba.void(N, F, F, F, N, N, F), cache=True, **OPTIONS)
def score(series, y, known, cloud, stride, size, out):
    means = numba.carray(out, size)
    {read_known}
    {series}
"""


class Reading(NamedTuple):
    """An observed series: SymPy forms in the states x0..., flow totals f0... and known k0....

    `density` is the source of ``density(y, low, high, means, settings)``, which replaces each mean
    by the log-density of `y`. It is None for a series that is exact.
    """

    density: str | None
    mean: sympy.Expr
    settings: tuple[sympy.Expr, ...] = ()


def effects(system: FlowNetwork, mean: sympy.Expr) -> np.ndarray | None:
    """How much one count of each flow changes `mean`. None unless that is fixed, and random."""
    found = []
    for j, sides in enumerate(system.equations.moves):
        changes = [(f"f{j}", 1), *((f"x{i}", k) for i, k in zip(sides, (-1, 1), strict=True))]
        found.append(sympy.Add(*(sign * mean.diff(sympy.Symbol(name)) for name, sign in changes)))
    if not all(slope.is_Integer for slope in found) or not any(found):
        return None
    certain = (
        slope and kind == "none" for slope, kind in zip(found, kinds_of(system), strict=True)
    )
    return None if any(certain) else np.array(found, dtype=float)


class FilterKernel:
    """The filter. It compiles, or loads from the cache, on first use.

    Its random numbers depend on the seed and on all parameter values, so its estimate is a fixed
    function of them with fresh noise at every new point. Any sampler that accepts or rejects on
    that function is then a valid pseudo-marginal sampler, even if it evaluates a point twice.

    Parameters
    ----------
    system
        The flows.
    readings
        The series. An exact one must have `effects`.
    values
        (row, series, 3): each value, NaN if it is missing, and its bounds, NaN unless censored.
    continuous
        Whether the chain runs in continuous time.
    """

    def __init__(
        self, system: FlowNetwork, readings: Sequence[Reading], values: np.ndarray, continuous: bool
    ) -> None:
        names = [f"x{i}" for i in range(len(system.compartments))]
        names += [f"f{j}" for j in range(len(system.flows))]
        used = [
            {str(s) for form in (r.mean, *r.settings) for s in form.free_symbols} for r in readings
        ]
        self.values, self.exact = values, np.array([r.density is None for r in readings], bool)
        self.columns = np.array([[name in own for name in names] for own in used], bool)
        self.source = _source(readings, names, used)
        moved = np.zeros((len(readings), len(system.flows)))
        for s in np.flatnonzero(self.exact).tolist():
            moved[s] = effects(system, readings[s].mean)
        on_flows = self.columns[:, len(system.compartments) :].any(axis=1)
        self.targets, self.clear, steering = _targets(
            ~np.isnan(values[..., 0]), self.exact, on_flows
        )
        patterns, which = np.unique(steering, axis=0, return_inverse=True)
        sums = [reduced(moved * seen[:, None]) for seen in patterns]
        self.sums = Sums(*(np.array(part)[which.ravel()] for part in zip(*sums, strict=True)))
        self.generated = Generated.of(system, continuous, {int(j) for j in self.sums.pivots.flat})

    @functools.cached_property
    def _loaded(self) -> tuple[Mechanism, Data]:
        score = cache.load(self.source).score.address
        order = np.argsort(~self.exact, kind="stable")
        data = Data(score, self.values, self.columns, self.exact, order, self.targets, self.clear)
        return self.generated.load(), data

    def __getstate__(self) -> dict[str, Any]:
        """Addresses mean nothing in another process."""
        return {key: value for key, value in vars(self).items() if key != "_loaded"}

    def run(
        self,
        steps: Steps,
        initial: np.ndarray,
        values: np.ndarray,
        known: np.ndarray,
        particles: int,
        seed: int | np.integer,
        keep: bool = False,
    ) -> Filtering:
        """One pass, at the flat parameter `values`. `known` is (row, k)."""
        (mechanism, data), continuous = self._loaded, self.generated.continuous
        sums = (None, self.sums) if continuous else (self.sums if self.exact.any() else None, None)
        arrays = (np.array(array, float, order="C") for array in (initial, values, known))
        options = int(particles), np.uint64(seed), keep
        return Filtering(*passes.run(mechanism, steps, data, *sums, *arrays, *options))


def _targets(
    seen: np.ndarray, exact: np.ndarray, on_flows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: the `targets` and `clear` of `Data`, and the series that steer it.

    A row without exact data is steered by the next exact compartments. A flow's total says nothing
    of the rows before its own.
    """
    rows, steering = np.arange(len(seen)), seen & exact
    targets, clear = rows.copy(), np.ones(len(seen), bool)
    for row in rows[-2::-1]:
        if not steering[row].any() and (later := steering[row + 1] & ~on_flows).any():
            targets[row], steering[row] = targets[row + 1], later
    for row in rows[targets > rows]:
        between, end = seen[row : targets[row]], seen[targets[row]]
        clear[row] = not between.any() and not (end & on_flows).any()
    clear[1:] &= targets[:-1] < rows[1:]  # only at the first row of each stretch
    return targets, clear, steering


def _source(readings: Sequence[Reading], names: list[str], used: list[set[str]]) -> str:
    densities, series = [], []
    for s, reading in enumerate(readings):
        body = [
            f"{name} = cloud[{k} * stride + i]" for k, name in enumerate(names) if name in used[s]
        ]
        body += [f"means[i] = {code(reading.mean)}"]
        body += [f"settings[{k}, i] = {code(form)}" for k, form in enumerate(reading.settings)]
        series += [
            f"if series == {s}:",
            f"    settings = np.empty(({len(reading.settings)}, size))",
        ]
        series += ["    for i in range(size):", *(f"        {line}" for line in body)]
        if reading.density is not None:
            densities += ["@numba.njit(**OPTIONS)", *reading.density.splitlines()]
            densities += [f"density{s} = density"]
            series += [f"    density{s}(y[0], y[1], y[2], means, settings)"]
    known = sorted(name for name in set().union(*used) if name.startswith("k"))
    read_known = [f"{name} = known[{name[1:]}]" for name in known]
    module = fill(_MODULE, {"densities": "DENSITIES", "read_known": read_known, "series": series})
    return module.replace("DENSITIES", "\n".join(densities))
