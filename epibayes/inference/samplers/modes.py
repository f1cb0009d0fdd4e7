"""The search for the maxima of a log-density, and the normal approximation at each."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special
import threadpoolctl

from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers import funnels, optimiser, starting
from epibayes.inference.samplers.optimiser import Rows
from epibayes.inference.samplers.settings import Settings

_CONTENDING = 25.0  # how far below the best a maximum can lie and still be examined
_MOST_EXAMINED = 12  # in each wave of starts
_DIP = 1.5  # in the log-density between two maxima, which makes them two modes
_LONG_CLIMB = 250  # gradients for one start, nearly all of them spent along a bending ridge
_BULK = 1.5  # marginal sds
_BESIDE = 2.5  # prior sds, in every coordinate
_SOME_MASS = 0.002
_CLIMBING_SLACK = 100.0  # on the solver's tolerance
_FAR = 5.0  # prior standard deviations


@dataclass(frozen=True, eq=False)
class Mode:
    """A maximum, with the Laplace approximation N(x, scale scale')."""

    x: np.ndarray
    logp: float
    scale: np.ndarray  # standard deviations alone if it has one axis
    converged: bool
    spread: np.ndarray  # the scale of the prior, in each coordinate
    hits: int = 1  # how many starts ended here

    @classmethod
    def near(cls, density: Rows, x: np.ndarray, spread: np.ndarray, dense: bool = True) -> Mode:
        """The maximum that is close to `x`."""
        return cls(*optimiser.polish(density, x, spread, dense), spread)

    @property
    def log_mass(self) -> float:
        """The Laplace estimate of the integral around it."""
        return optimiser.log_mass(self.logp, self.scale)

    def place(self, z: np.ndarray) -> np.ndarray:
        """The points that lie `z` standard deviations away, one for each row."""
        return self.x + (z @ self.scale.T if self.scale.ndim == 2 else z * self.scale)

    def distance(self, points: np.ndarray) -> float:
        """The square of the distance to the nearest of `points`, in standard deviations."""
        offsets = np.atleast_2d(points) - self.x
        dense = self.scale.ndim == 2
        z = np.linalg.solve(self.scale, offsets.T).T if dense else offsets / self.scale
        return float((z**2).sum(axis=1).min())

    def reaches(self, points: np.ndarray) -> bool:
        """Whether any of `points` lies in the region that holds 99% of its mass."""
        return bool(self.distance(points) < scipy.special.chdtri(len(self.x), 0.01))

    def spans(self, x: np.ndarray, logp: np.ndarray | float) -> np.ndarray:
        """Whether points are a little lower, and within the bulk of the mode in every coordinate.

        Unlike `distance`, this forgives a ridge for bending.
        """
        sd = np.linalg.norm(self.scale.reshape(len(self.x), -1), axis=1)
        below = abs(self.logp - logp - len(self.x) / 2) < len(self.x) / 2 + 0.5
        return below & (abs(x - self.x) < _BULK * sd).all(axis=-1)

    def holds(self, density: Rows, x: np.ndarray, logp: float) -> bool:
        """Whether a summit is part of this mode: close by, or with no valley between the two."""
        if self.distance(x) < 1:
            return True
        between = density(np.linspace(self.x, x, 9)[1:-1])[0]
        return bool(between.min() > min(logp, self.logp) - _DIP)


@dataclass(eq=False)
class _Search:
    """Climbs in waves, and holds the scale of any funnel that one of them falls into."""

    density: Rows
    rough: Rows
    middle: np.ndarray
    spread: np.ndarray
    dense: bool

    def wave(self, known: Sequence[Mode], starts: np.ndarray, hasty: bool = False) -> list[Mode]:
        """The modes `known` and those above `starts`."""
        modes = climbed(self.density, known, starts, self.spread, self.dense, hasty, self.rough)
        top = max(modes, key=lambda mode: mode.logp, default=None)
        if top is None or any(top.x is mode.x for mode in known):
            return modes
        prior = self.middle, self.spread
        scales = funnels.collapsed(self.density, top.x, top.log_mass, *prior, self.dense)
        if scales is None:
            return modes
        self.density, self.rough = scales.holding(self.density), scales.holding(self.rough)
        self.middle = np.where(scales.held, scales.x, self.middle)
        return self.wave([], np.vstack([scales.x, *(mode.x for mode in known), starts]))


def modes_of(
    density: Density,
    prior: Mapping[str, np.ndarray] | None,
    settings: Settings,
    starts: int | None = None,
) -> list[Mode]:
    """The modes, from draws of the prior, from `initvals`, or from an earlier fit's draws."""
    rng = settings.rng("starts")
    candidates = starting.candidates(density, prior, rng)
    given = starting.initial_points(density, settings.initvals, candidates)
    with threadpoolctl.threadpool_limits(1):  # on small matrices, BLAS threads only spin
        rough = density.coarser(_CLIMBING_SLACK).rows
        if settings.warm_start is not None:
            spread = settings.warm_start.spread(density, candidates)
            earlier = np.vstack([given, settings.warm_start.summits(density, candidates)])
            search = _Search(density.rows, rough, np.median(earlier, axis=0), spread, density.dense)
            if modes := search.wave([], earlier):
                return modes
        stop = settings.out_of_time
        return find_modes(density.rows, candidates, starts, density.dense, given, rng, stop, rough)


def find_modes(
    density: Rows,
    candidates: np.ndarray,
    starts: int | None = None,
    dense: bool = True,
    given: np.ndarray | None = None,
    rng: np.random.Generator | None = None,
    stop: Callable[[], bool] = lambda: False,
    rough: Rows | None = None,
) -> list[Mode]:
    """The distinct maxima, by falling mass; none if the density is -inf at every candidate.

    The starts come in waves. The first has those `given`, the likeliest of `candidates`, and others
    as they come. Later ones also cross the candidates with the modes found, since a second mode
    often differs from the first in only a few coordinates. Unless the number of `starts` is given,
    waves go on while there are gradients to spend, and longer while a mode has seldom been hit.
    """
    rng = rng or np.random.default_rng(0)
    candidates = candidates[np.isfinite(candidates).all(axis=1)]
    size, spread, spent = candidates.shape[1], starting.spread_of(candidates), 0

    def count_in(rows: Rows, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal spent
        spent += np.size(x) // size
        return rows(x)

    counted, cheap = (functools.partial(count_in, rows) for rows in (density, rough or density))
    candidates = np.vstack([np.median(candidates, axis=0), candidates])
    values = cheap(candidates[:200])[0]
    if not np.isfinite(values).any():
        values = counted(candidates)[0]
    usable = np.flatnonzero(np.isfinite(values))
    wave = 16 if size <= 24 else 8 if size <= 100 else 4
    first = min(starts or wave, max(wave // 2, 4))
    likeliest = usable[np.argsort(-values[usable])[: first // 2]]
    waiting = list(dict.fromkeys([*likeliest, *usable, *range(len(values), len(candidates))]))
    points = np.vstack([candidates[:0] if given is None else given, candidates[waiting[:first]]])
    search = _Search(counted, cheap, candidates[0], spread, dense)
    modes = search.wave([], points) if len(points) else []
    tried, waiting, budget = first, waiting[first:], 8_000 + 50 * size
    hasty = spent > _LONG_CLIMB * max(len(points), 1)
    while modes and not stop():
        weights = shares(modes)
        unsure = any(
            m.hits < 8 and m.converged and w > _SOME_MASS
            for m, w in zip(modes, weights, strict=True)
        )
        enough = spent > budget * (4 if unsure else 1) or tried >= (320 if unsure else 96)
        if tried >= starts if starts else enough and tried > first:
            break
        count = min(wave, starts - tried) if starts else wave
        fresh, waiting = candidates[waiting[: count // 3]], waiting[count // 3 :]
        crossed = _crossed(modes, candidates, count - len(fresh), rng)
        modes = search.wave(modes, np.vstack([fresh, crossed]), hasty)
        tried += count
    return modes


def _crossed(
    modes: list[Mode], candidates: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Modes with some coordinates drawn afresh: by turns one or two from far out, or many."""
    odds = scipy.special.softmax([mode.log_mass / 2 for mode in modes])
    found = np.array([mode.x for mode in modes])[rng.choice(len(modes), count, p=odds)]
    middle, few = np.median(candidates, axis=0), np.arange(count)[:, None] % 2 == 0
    near = 1.5 * (candidates[rng.integers(len(candidates), size=count)] - middle)
    far = rng.uniform(-_FAR, _FAR, found.shape) * modes[0].spread
    ranks = rng.random(found.shape).argsort(axis=1)
    taken = np.where(few, 1.5, 0.8 * found.shape[1]) * rng.uniform(0.3, 1, (count, 1))
    return np.where(ranks < taken, middle + np.where(few, far, near), found)


def climbed(
    density: Rows,
    known: Sequence[Mode],
    starts: np.ndarray,
    spread: np.ndarray,
    dense: bool,
    hasty: bool = False,
    rough: Rows | None = None,
) -> list[Mode]:
    """The modes `known` and those above `starts`, by falling mass.

    If `hasty`, a start ends as soon as it is on the ridge of a known mode. The way up is found on
    `rough`, a cheaper and less exact form of the density.
    """

    def arrived(x: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return np.any([mode.spans(x, heights) for mode in known], axis=0)

    summits, heights = optimiser.climb(rough or density, starts, spread, arrived if hasty else None)
    modes, examined = list(known), 0

    def absorbed(x: np.ndarray, logp: float) -> bool:
        for i in sorted(range(len(modes)), key=lambda i: modes[i].distance(x)):
            if (hasty and modes[i].spans(x, logp)) or modes[i].holds(density, x, logp):
                higher = logp > modes[i].logp + 0.5
                kept = Mode.near(density, x, spread, dense) if higher else modes[i]
                modes[i] = dataclasses.replace(kept, hits=modes[i].hits + 1)
                return True
        return False

    for i in np.argsort(-heights):
        if not heights[i] > max([mode.logp for mode in modes], default=-np.inf) - _CONTENDING:
            break
        if examined < _MOST_EXAMINED and not absorbed(summits[i], heights[i]):
            found = Mode.near(density, summits[i], spread, dense)
            examined += 1
            # An optimiser that stalls beside a higher maximum is still on that one's ridge.
            stalled = not found.converged and any(
                mode.logp > found.logp - 0.5 and abs((mode.x - found.x) / spread).max() < _BESIDE
                for mode in modes
            )
            if not stalled and not absorbed(found.x, found.logp):
                modes.append(found)
    best = max((mode.logp for mode in modes), default=0)
    return sorted((m for m in modes if m.logp > best - _CONTENDING), key=lambda m: -m.log_mass)


def shares(modes: Sequence[Mode]) -> np.ndarray:
    """Each mode's share of the mass, by the Laplace approximation."""
    return scipy.special.softmax([mode.log_mass for mode in modes])


def listed(density: Density, modes: Sequence[Mode], weights: np.ndarray) -> list[dict[str, object]]:
    """The modes as a fit's record has them."""
    found = density.constrain(np.array([mode.x for mode in modes]))
    return [
        {
            "share": float(weights[i]),
            "logp": modes[i].logp,
            "at": {name: value[i].tolist() for name, value in found.items()},
        }
        for i in np.argsort(-weights, kind="stable")
    ]


def left_out(modes: Sequence[Mode], sampled: Sequence[Mode]) -> list[str]:
    """A problem, if the modes that were not sampled hold 2% or more between them."""
    missed = [all(other.distance(mode.x) > 1 for other in sampled) for mode in modes]
    if (share := shares(modes)[missed].sum()) < 0.02:
        return []
    return [
        f"The posterior has {len(modes)} modes or more, and those that were not sampled hold about "
        f"{share:.0%} of it. Give priors that say which modes are meant."
    ]
