"""The path of a drifting parameter: from fitted steps over the data, and seeded ones beyond."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.special

from epibayes.arrays import Array, Floats, Integers
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules.base import Dates, Operand, Resolve, Schedule, is_number
from epibayes.dynamics.splitmix import branch, uniform
from epibayes.errors import EpibayesError

# The hidden parameter through which each draw's seed reaches the steps that no data inform.
SEED = "_walk_seed"
_FORMULAS = {"log": "level * exp(moved)", "logit": "expit(logit(level) + moved)"}
_LAGS = 100  # of a Gaussian process's own past, from which it is continued


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WalkPath(Schedule):
    """A random walk through the knots `at`. Other kinds of drift override `_moved`."""

    level: Operand
    sigma: Operand
    steps: Operand
    shrink: Operand = 1
    seed: Operand = SEED
    at: Dates
    every: float
    count: int  # of fitted steps
    scale: str
    stream: int
    text: str
    kind = "walk"
    date_field = "at"
    settings = ("every", "count", "scale", "stream", "text", "kernel", "margin")
    piece_degree: ClassVar[int] = 1  # of the departure from the level

    def __repr__(self) -> str:
        return self.text

    def times(self, clock: Clock) -> Floats:
        return np.array([clock.time(date) for date in self.at])

    def known_at(self, clock: Clock, time: float) -> WalkPath:
        return self

    def joins(self, clock: Clock, end: float) -> Floats:
        fitted = self.times(clock)
        beyond = max(math.ceil((end - fitted[-1]) / self.every - 1e-9), 0)
        return np.concatenate([fitted, fitted[-1] + self.every * np.arange(1, beyond + 1)])

    def formula(self, clock: Clock) -> tuple[str, dict[str, Operand]] | None:
        if self.scale == "linear" and is_number(self.level):
            return None
        moved = dataclasses.replace(self, level=0.0, scale="linear")
        return _FORMULAS.get(self.scale, "level + moved"), {"level": self.level, "moved": moved}

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        steps = resolve(self.steps)
        if backend.shape(steps) not in ((self.count,), (None,)):
            raise EpibayesError(f"{self.steps} must be a list of {self.count} numbers.")
        knots = self.joins(points.clock, points.time.max() if backend is NUMPY else 0.0)
        beyond = len(knots) - len(self.at)
        position = np.interp(points.time, knots, np.arange(len(knots)))
        left = np.minimum(position.astype(int), len(knots) - 2)
        luck = None
        if beyond:
            luck = _normal(resolve(self.seed), self.stream, self.count + 1 + np.arange(beyond))
        moved = self._moved(steps, luck, left, position - left, resolve, backend)
        level, functions = resolve(self.level), backend.functions
        if self.scale == "logit":
            return functions["expit"](functions["logit"](level) + moved)
        return level * backend.xp.exp(moved) if self.scale == "log" else level + moved

    def _moved(
        self,
        steps: Array,
        luck: Floats | None,
        left: Integers,
        along: Floats,
        resolve: Resolve,
        backend: Backend,
    ) -> Array:
        """The departure from the level at points that lie `along` the way from the knots `left`.

        `luck` holds a standard normal for each knot beyond the fitted ones.
        """
        steps = self._all_steps(steps, luck, resolve)
        ahead = backend.series(1 - along) * backend.pick(steps, left)
        return backend.pick(backend.xp.cumsum(steps, 0), left) - ahead

    def _all_steps(self, steps: Array, luck: Floats | None, resolve: Resolve) -> Array:
        steps = steps * resolve(self.shrink)
        return steps if luck is None else _joined(steps, luck * resolve(self.sigma))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SplinePath(WalkPath):
    """It has two steps more than it has intervals, so it may set off with a slope."""

    piece_degree = 3

    def _moved(
        self,
        steps: Array,
        luck: Floats | None,
        left: Integers,
        along: Floats,
        resolve: Resolve,
        backend: Backend,
    ) -> Array:
        xp, steps = backend.xp, self._all_steps(steps, luck, resolve)
        heights = xp.concatenate([xp.zeros_like(steps[:1]), xp.cumsum(steps, 0)])
        rest = 1 - along
        weights = rest**3, 4 - 3 * along**2 * (1 + rest), 4 - 3 * rest**2 * (1 + along), along**3
        curve = sum(
            backend.pick(heights, left + k) * backend.series(weight / 6)
            for k, weight in enumerate(weights)
        )
        return curve - (4 * heights[1] + heights[2]) / 6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AutoregressivePath(WalkPath):
    """Its first step, widened to the stationary sd, is the departure at the first knot."""

    phi: Operand

    def _moved(
        self,
        steps: Array,
        luck: Floats | None,
        left: Integers,
        along: Floats,
        resolve: Resolve,
        backend: Backend,
    ) -> Array:
        xp, kept = backend.xp, resolve(self.phi)
        steps = self._all_steps(steps, luck, resolve) * xp.ones_like(kept)
        x = xp.concatenate([steps[:1] / xp.sqrt(1 - kept**2), steps[1:]])
        lag = 1
        while lag < self.count + (0 if luck is None else len(luck)):  # each pass doubles the reach
            x = xp.concatenate([x[:lag], x[lag:] + kept * x[:-lag]])
            lag, kept = 2 * lag, kept * kept
        return _between(x, left, along, backend)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GaussianPath(WalkPath):
    """Its steps weight sine waves. Beyond them it goes on by the kernel, given its recent past."""

    length: Operand
    kernel: str
    margin: float

    @staticmethod
    def knots_in_step(every: float) -> int:
        """How finely the curve is laid out: day by day, within limits."""
        return min(max(round(every), 2), 7)

    def _moved(
        self,
        steps: Array,
        luck: Floats | None,
        left: Integers,
        along: Floats,
        resolve: Resolve,
        backend: Backend,
    ) -> Array:
        xp, sigma, length = backend.xp, resolve(self.sigma), resolve(self.length)
        fine = self.knots_in_step(self.every)
        times = np.arange(len(self.at)) * self.every / fine
        width = times[-1] + 2 * self.margin
        frequencies = np.pi * np.arange(1, self.count + 1) / width
        waves = np.sqrt(2 / width) * np.sin((times[:, None] + self.margin) * frequencies)
        root = _root_spectrum(self.kernel, backend.constant(frequencies) * length, xp)
        weights = steps * sigma * xp.sqrt(length) * root
        x = np.tensordot(waves, weights, 1) if backend is NUMPY else xp.dot(waves, weights)
        if luck is not None:
            past = x[::-fine][:_LAGS]
            x = _joined(x, _continued(past, luck * sigma, self.every / length, self.kernel))
        return _between(x, left, along, backend)


def _root_spectrum(kernel: str, scaled: Array, xp: Any) -> Array:
    """The root of the spectral density at frequency times length, for a unit sd and length."""
    if kernel == "matern32":
        return math.sqrt(4 * 3**1.5) / (3 + scaled**2)
    if kernel == "matern52":
        return math.sqrt(16 * 5**2.5 / 3) / (5 + scaled**2) ** 1.5
    return (2 * math.pi) ** 0.25 * xp.exp(-(scaled**2) / 4)


def _correlation(kernel: str, distance: Floats) -> Floats:
    if kernel == "squared-exponential":
        return np.exp(-(distance**2) / 2)
    r = distance * math.sqrt(3 if kernel == "matern32" else 5)
    return (1 + r + (kernel == "matern52") * r**2 / 3) * np.exp(-r)


def _continued(past: Floats, luck: Floats, spacing: Floats, kernel: str) -> Floats:
    """Each new value given the latest ones, which `past` holds newest first."""
    most = min(len(past) + len(luck), _LAGS)
    usable = np.where(spacing > 0, spacing, 1.0)
    correlations = _correlation(kernel, usable * np.arange(1, most + 1)[:, None, None]) / (1 + 1e-7)
    weights, variance, found = correlations[:0], np.ones_like(usable), []
    for shock in luck:
        while (known := len(weights)) < len(past):  # the recursion of Levinson and Durbin
            new = (correlations[known] - (weights * correlations[:known][::-1]).sum(0)) / variance
            weights = np.concatenate([weights - new * weights[::-1], new[None]])
            variance = variance * (1 - new**2)
        found.append((weights * past).sum(0) + np.sqrt(variance) * shock)
        past = _joined(found[-1][None], past[: most - 1])
    return np.stack(found)


def _between(x: Array, left: Integers, along: Floats, backend: Backend) -> Array:
    before = backend.pick(x, left)
    return before + backend.series(along) * (backend.pick(x, left + 1) - before)


def _joined(first: Floats, then: Floats) -> Floats:
    draws = max(first.shape[-1], then.shape[-1])
    return np.concatenate([np.broadcast_to(part, (len(part), 1, draws)) for part in (first, then)])


def _normal(seeds: Floats, stream: int, counters: Integers) -> Floats:
    """Standard normals, (counter, 1, draw), that depend on neither the horizon nor the chunk."""
    key = branch(branch(seeds.astype(np.uint64), 0) ^ np.uint64(stream), 0)
    bits = branch(key ^ branch(counters.astype(np.uint64), 0)[:, None, None], 0)
    return scipy.special.ndtri(uniform(bits))
