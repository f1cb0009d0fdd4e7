"""A bootstrap particle filter, generated and compiled for one system and its observations.

A flow that is observed exactly is not drawn and then rejected: its last step in each interval is
set to meet the data, and the particle is weighted by the probability of that. Each flow is drawn
for all particles before the next, which lets binomial counts use vector registers.
"""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from epibayes import cache
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.solvers.codegen import code, fill
from epibayes.dynamics.stochastic import binomials, weights
from epibayes.dynamics.stochastic.noise import Count, counts_of
from epibayes.dynamics.stochastic.simulator import blocks, drawn, header, supply

_FILTER = """
# Compiled against binomials and weights {version}
from epibayes.dynamics.stochastic.binomials import binomials, expm1
from epibayes.dynamics.stochastic.weights import fingerprint, resample, reweigh, score

STATES = {states}


@numba.njit((REAL, REAL, *GRID, TABLE, TABLE, N, numba.uint64, numba.boolean), **OPTIONS)
def run(initial, values, layout, nodes, widths, ends, data, known, count, seed, keeping):
    terms, ess = np.zeros(data.shape), np.full(data.shape, np.nan)
    kept = len(ends) if keeping else 0
    history, shares = np.empty((kept, count, {width})), np.empty((kept, count))
    parents = np.empty((max(kept, 1), count), np.int64)
    rows, spare = np.empty((count, {width})), np.empty((count, {width}))
    chances = np.zeros((data.shape[1], count))
    laws, moved, trials = np.empty(({flows}, count)), np.empty(({flows}, count)), np.empty(count)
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
                {arguments}
                {write_laws}
            {draws}
            for i in range(count):
                {read_row}
                if opening:
                    {zero_totals}
                {read_moved}
                {update}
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


def _draw(count: Count, series: int | None) -> list[str]:
    """Source that fills the count's row of `moved`. `series` is that which observes it exactly."""
    j, own = count.flow, f"branch(key, {count.flow})"
    known = [f"x{count.source} = rows[i, {count.source}]"] * (count.source is not None)
    known += [f"n{k} = moved[{k}, i]" for k in count.after] + [f"a{j} = laws[{j}, i]"]

    def loop(*body: str) -> list[str]:
        return ["for i in range(count):", *(f"    {line}" for line in (*known, *body))]

    if count.law == "binomial":
        free = loop(f"trials[i] = {supply(count)}")
        free.append(f"binomials(trials, laws[{j}], {own}, moved[{j}])")
    else:
        free = loop(f"moved[{j}, i] = {drawn(count, f'branch({own}, i)')}")
    if series is None:
        return free
    # In the last step before an observed total y, take what is missing and weigh its chance.
    if count.law == "binomial":
        chance = f"log_binomial(n{j}, {supply(count)}, a{j})"
    elif count.source is None:
        chance = f"log_poisson(n{j}, a{j})"
    else:
        chance = f"log_limited_poisson(n{j}, a{j}, np.floor({supply(count)}))"
    missing = f"y{j} - (0.0 if opening else rows[i, STATES + {j}])"
    forced = loop(f"n{j} = moved[{j}, i] = {missing}", f"chances[{series}, i] = {chance}")
    return [
        f"if closing and y{j} == y{j}:",
        *(f"    {line}" for line in forced),
        "else:",
        f"    chances[{series}].fill(0.0)",
        *(f"    {line}" for line in free),
    ]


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
    def of(cls, system: FlowNetwork, readings: Sequence[Reading], known: int) -> FilterKernel:
        """The filter. An exact reading's mean is one flow total."""
        exact = {int(r.mean.name[1:]): s for s, r in enumerate(readings) if r.family == "exact"}
        counts, flows = counts_of(system, exact), range(len(system.flows))
        parts = blocks(system, counts)
        observe = []
        for s, reading in enumerate(readings):
            scoring = f"score({weights.FAMILIES.index(reading.family)}, y, chances[{s}], noises)"
            forced = reading.family == "exact"
            own = {"s": s, "noise": code(reading.noise), "score": [] if forced else [scoring]}
            own["mean"] = f"chances[{s}, i]" if forced else code(reading.mean)
            observe += fill(_OBSERVE, parts | own).splitlines()
        parts |= {
            "version": cache.digest(inspect.getsource(binomials) + inspect.getsource(weights)),
            "states": len(system.compartments),
            "width": len(system.compartments) + len(system.flows),
            "flows": len(system.flows),
            "read_data": [f"y{j} = data[report, {s}]" for j, s in exact.items()]
            + [f"k{k} = known[report, {k}]" for k in range(known)],
            "arguments": [line.replace("math.expm1", "expm1") for line in parts["arguments"]],
            "write_laws": [f"laws[{j}, i] = a{j}" for j in flows],
            "draws": [line for count in counts for line in _draw(count, exact.get(count.flow))],
            "read_moved": [f"n{j} = moved[{j}, i]" for j in flows],
            "observe": observe,
        }
        return cls(header() + fill(_FILTER, parts))

    @property
    def module(self) -> Any:
        """The compiled module, with `run`."""
        return cache.load(self.source)
