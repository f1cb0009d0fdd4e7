"""Parameters that drift as a random walk, fitted over the data and continued beyond them."""

from __future__ import annotations

import math
import numbers
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from epibayes.dynamics.clock import Clock, plain
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Resolve, Schedule
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.parameters import define
from epibayes.specification.priors import Prior

# The hidden parameter through which each draw's seed reaches the steps that no data inform.
SEED = "_walk_seed"
MAX_KNOTS = 5_000
# About the smallest step that counts can resolve. An estimated sigma above it sets the prior of the
# steps, and one below it scales them: either form alone has a funnel in the other's range.
_RESOLVED = 0.05
_SCALES = ("log", "logit", "linear")


@dataclass(frozen=True, eq=False, repr=False)
class RandomWalk(Schedule):
    """A parameter of a study that takes a normal step `every` so many days, and glides between.

    For ``beta``, the study gains the priors ``beta_steps`` (one for each step in the fitted
    period) and, where they are priors, ``beta_initial`` and ``beta_sigma``. Beyond the
    fitted period each draw takes new steps, so forecasts and scenarios grow less certain.

    Parameters
    ----------
    initial
        Its value until `start`: a number, an expression or a prior.
    sigma
        The sd of one step: a number, an expression or a prior.
    every
        The days, or units of time, that a step takes.
    start
        The date on which it begins to move; by default the study's start.
    scale
        It walks on the "log" scale, for rates; "logit", for shares; or "linear".
    """

    initial: Any
    sigma: Any = "HalfNormal(sigma=0.2)"
    every: float = 7
    start: Any = ()
    scale: str = "log"
    kind = "random_walk"
    date_field = "start"

    def __post_init__(self) -> None:
        if self.start is None:
            object.__setattr__(self, "start", ())
        super().__post_init__()
        if len(self.start) > 1:
            raise EpibayesError("random_walk() takes one date as its start. Remove the others.")
        every = self.every
        if isinstance(every, bool) or not isinstance(every, numbers.Real) or not 0 < every < np.inf:
            raise EpibayesError(
                f"In random_walk(), every must be a positive number of days, not {every!r}."
            )
        if self.scale not in _SCALES:
            raise EpibayesError(
                f"A random walk has no scale '{self.scale}'. {nearest(self.scale, _SCALES)}"
            )
        limits = {"log": (0, np.inf), "logit": (0, 1), "linear": (-np.inf, np.inf)}[self.scale]
        if isinstance(self.initial, numbers.Real) and not limits[0] < self.initial < limits[1]:
            raise EpibayesError(
                f"A walk on the {self.scale} scale cannot leave {self.initial}. Give another "
                'initial value, or scale="linear".'
            )
        if isinstance(self.sigma, numbers.Real) and not self.sigma > 0:
            raise EpibayesError(f"In random_walk(), sigma must be above zero, not {self.sigma}.")

    def _arguments(self) -> dict[str, Any]:
        return {k: v for k, v in super()._arguments().items() if k != "start" or v}

    def operands(self) -> Iterator[Any]:
        """None: `expand` reads them, and unlike other schedules' they may be priors."""
        return iter(())

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Any:
        raise EpibayesError(
            "random_walk() has steps to estimate, so it must be a parameter of a study by itself. "
            "Give it a name there, and use that name here."
        )


@dataclass(frozen=True, eq=False, repr=False)
class _Walk(Schedule):
    """Through the knots `at` by the fitted `steps`, then on at the same pace by seeded ones."""

    initial: Any
    sigma: Any
    steps: Any
    shrink: Any
    at: Any
    every: float
    scale: str
    stream: int
    seed: str = SEED
    kind = "walk"
    date_field = "at"

    def __repr__(self) -> str:
        return f"random_walk({self.initial}, sigma={self.sigma}, every={self.every:g})"

    def operands(self) -> Iterator[Any]:
        return iter((self.initial, self.sigma, self.steps, self.shrink, self.seed))

    def times(self, clock: Clock) -> np.ndarray:
        return np.array([clock.time(date) for date in self.at])

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Any:
        xp, knots = backend.xp, self.times(points.clock)
        steps = resolve(self.steps)
        if backend.shape(steps) not in ((len(knots) - 1,), (None,)):
            raise EpibayesError(f"{self.steps} must be a list of {len(knots) - 1} numbers.")
        steps = steps * resolve(self.shrink)
        beyond = math.ceil((points.time.max() - knots[-1]) / self.every - 1e-9)
        if beyond > 0 and backend is NUMPY:
            later = _normal(resolve(self.seed), self.stream, len(knots) + np.arange(beyond))
            later = later * resolve(self.sigma)
            draws = max(steps.shape[-1], later.shape[-1])
            steps = np.concatenate(
                [np.broadcast_to(part, (len(part), 1, draws)) for part in (steps, later)]
            )
            knots = np.concatenate([knots, knots[-1] + self.every * np.arange(1, beyond + 1)])
        position = np.interp(points.time, knots, np.arange(len(knots)))
        step = np.minimum(position.astype(int), len(knots) - 2)
        ahead = backend.series(step + 1 - position) * backend.pick(steps, step)
        moved = backend.pick(xp.cumsum(steps, 0), step) - ahead
        initial, functions = resolve(self.initial), backend.functions
        if self.scale == "logit":
            return functions["expit"](functions["logit"](initial) + moved)
        return initial * xp.exp(moved) if self.scale == "log" else initial + moved


def _normal(seeds: np.ndarray, stream: int, counters: np.ndarray) -> np.ndarray:
    """Standard normals, (counter, 1, draw), that depend on neither the horizon nor the chunk."""

    def mixed(x: np.ndarray) -> np.ndarray:  # the output function of SplitMix64
        x = x + np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return x ^ (x >> np.uint64(31))

    key = mixed(mixed(seeds.astype(np.uint64)) ^ np.uint64(stream))
    bits = mixed(key ^ mixed(counters.astype(np.uint64))[:, None, None])
    return scipy.special.ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52)


def is_walk(definition: Any) -> bool:
    """Whether a study's definition is a random walk."""
    return isinstance(definition, _Walk)


def expand(definitions: Mapping[str, Any], clock: Clock, last: Any) -> dict[str, Any]:
    """The definitions with each `RandomWalk` laid out up to `last`, and its priors added."""
    result = dict(definitions)
    for name, walk in definitions.items():
        if not isinstance(walk, RandomWalk):
            continue
        knots = _knots(name, walk, clock, last)
        added: dict[str, Any] = {}
        operands = []
        for role in ("initial", "sigma"):
            value = define(f"{role} of {name}", getattr(walk, role))
            key = f"{name}_{role}".lstrip("_") if isinstance(value, Prior) else f"_{name}_{role}"
            added[key] = value
            operands.append(key)
        steps = f"{name}_steps".lstrip("_")
        initial, sigma = operands
        fixed = isinstance(added[sigma], np.ndarray)
        spread = sigma if fixed else f"sqrt({sigma}^2 + {_RESOLVED**2:g})"
        added[steps] = Prior(f"Normal(mu=0, sigma={spread}, shape={len(knots) - 1})")
        for key in added.keys() & definitions.keys():
            raise EpibayesError(
                f"'{key}' is declared, and is also the name that the random walk {name} gives to "
                "a part of itself. Rename the parameter."
            )
        shrink = 1 if fixed else f"baseline({sigma} / {spread})"
        stream = zlib.crc32(name.encode())
        laid = _Walk(initial, sigma, steps, shrink, knots, walk.every, walk.scale, stream)
        result |= {name: laid, **added, SEED: 0}
    return result


def _knots(name: str, walk: RandomWalk, clock: Clock, last: Any) -> list[Any]:
    first = clock.change_time(walk.start[0]) if walk.start else 0.0
    count = max(math.ceil((clock.time(last) - first) / walk.every - 1e-9), 1)
    if count > MAX_KNOTS:
        raise EpibayesError(
            f"The random walk {name} would take {count:,} steps; the limit is {MAX_KNOTS:,}. "
            "Raise its `every`."
        )
    return [plain(clock.at(first + i * walk.every)) for i in range(count + 1)]
