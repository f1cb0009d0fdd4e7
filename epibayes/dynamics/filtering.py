"""A bootstrap particle filter, generated and compiled for one system and its observations.

A flow that is observed exactly is not drawn and then rejected: its last step in each interval is
set to meet the data, and the particle is weighted by the probability of that.
"""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epibayes import cache
from epibayes.dynamics import weights
from epibayes.dynamics.chain import blocks, header
from epibayes.dynamics.codegen import code, fill

if TYPE_CHECKING:
    from epibayes.dynamics.system import System

_FILTER = """
# Compiled against weights {version}
from epibayes.dynamics.weights import fingerprint, resample, reweigh, score


@numba.njit((REAL, REAL, *GRID, TABLE, TABLE, N, numba.uint64, numba.boolean), **OPTIONS)
def run(initial, values, layout, nodes, widths, ends, data, known, count, seed, keeping):
    terms, ess = np.zeros(data.shape), np.full(data.shape, np.nan)
    kept = len(ends) if keeping else 0
    history, shares = np.empty((kept, count, {width})), np.empty((kept, count))
    parents = np.empty((max(kept, 1), count), np.int64)
    rows, spare = np.empty((count, {width})), np.empty((count, {width}))
    chances = np.zeros((data.shape[1], count))
    weight, noises = np.full(count, 1 / count), np.ones(count)
    seed = fingerprint(fingerprint(seed, initial), known.ravel())
    last = nodes[-1, 0] if len(nodes) else 0
    for j in range(0, len(layout), 2):  # in this order, however the values are laid out
        seed = fingerprint(seed, values[layout[j] : layout[j] + 1 + layout[j + 1] * last])
    {start}
    {zero_totals}
    for i in range(count):
        {write_row}
    step = 0
    for report in range(len(ends)):
        {read_data}
        opening = True
        while step < ends[report]:
            {load}
            key, closing = branch(seed, step), step + 1 == ends[report]
            for i in range(count):
                {read_row}
                if opening:
                    {zero_totals}
                offset = i * {flows}
                {zero_chances}
                {step}
                {write_chances}
                {write_row}
            opening = False
            step += 1
        size = float(count)
        {observe}
        if keeping:
            for i in range(count):
                shares[report, i], parents[report, i] = weight[i], i
                for k in range({width}):
                    history[report, i, k] = rows[i, k]
        if size == 0:
            break
        if size < count / 2:
            resample(weight, branch(seed, -2 - report), rows, spare, parents[report * keeping])
            rows, spare = spare, rows
    return terms, ess, history, shares, parents
"""

_OBSERVE = """\
y = data[report, {s}]
if y == y and size > 0:
    for i in range(count):
        {read_row}
        chances[{s}, i] = {mean} if math.isfinite({everything}) else math.nan
        noises[i] = {noise}
    {score}
    terms[report, {s}], size = reweigh(weight, chances[{s}])
    ess[report, {s}] = size
"""


class Reading(NamedTuple):
    """An observed series: SymPy forms in the states x0..., flow totals f0... and known k0...."""

    family: str
    mean: Any
    noise: Any


class Filtering(NamedTuple):
    """One pass of the filter. After a term of -inf, nothing more is filled in."""

    terms: np.ndarray  # (row, series): each value's log-density, given those before it
    ess: np.ndarray  # (row, series): the effective number of particles after it; NaN if missing
    history: np.ndarray  # (row, particle, column), if kept
    shares: np.ndarray  # (row, particle): the weights of the history
    parents: np.ndarray  # (row, particle): the particle of this row that each one continues

    def trace(self, rng: np.random.Generator, count: int = 1) -> np.ndarray:
        """Whole paths given all the data, by following ancestors: (column, row, draw)."""
        chosen = [rng.choice(self.shares.shape[1], count, p=self.shares[-1])]
        for parents in self.parents[-2::-1]:
            chosen.append(parents[chosen[-1]])
        rows = np.arange(len(chosen))[:, None]
        return self.history[rows, chosen[::-1]].transpose(2, 0, 1)


@dataclass(frozen=True)
class FilterKernel:
    """Generated source. It compiles, or loads from the cache, on first use.

    Its random numbers depend on the seed and on all parameter values, so its estimate is a fixed
    function of them with fresh noise at every new point. Any sampler that accepts or rejects on
    that function is then a valid pseudo-marginal sampler, even if it evaluates a point twice.
    """

    source: str = field(repr=False)

    @classmethod
    def of(cls, system: System, readings: Sequence[Reading], known: int) -> FilterKernel:
        """The filter. An exact reading's mean is one flow total."""
        exact = {int(r.mean.name[1:]): s for s, r in enumerate(readings) if r.family == "exact"}
        parts = blocks(system, exact)
        observe = []
        for s, reading in enumerate(readings):
            scoring = f"score({weights.FAMILIES.index(reading.family)}, y, chances[{s}], noises)"
            forced = reading.family == "exact"
            own = {"s": s, "noise": code(reading.noise), "score": [] if forced else [scoring]}
            own["mean"] = f"chances[{s}, i]" if forced else code(reading.mean)
            observe += fill(_OBSERVE, parts | own).splitlines()
        parts |= {
            "version": cache.digest(inspect.getsource(weights)),
            "width": len(system.compartments) + len(system.flows),
            "flows": len(system.flows),
            "read_data": [f"y{j} = data[report, {s}]" for j, s in exact.items()]
            + [f"k{k} = known[report, {k}]" for k in range(known)],
            "zero_chances": [f"w{j} = 0.0" for j in exact],
            "write_chances": [f"chances[{s}, i] = w{j}" for j, s in exact.items()],
            "observe": observe,
        }
        return cls(header() + fill(_FILTER, parts))

    @property
    def module(self) -> Any:
        """The compiled module, with `run`."""
        return cache.load(self.source)
