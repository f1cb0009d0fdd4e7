"""What a sampler is given, and what it returns."""

from __future__ import annotations

import numbers
import os
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epibayes.errors import EpibayesError, nearest
from epibayes.inference.samplers.starting import InitialValues, WarmStart
from epibayes.memory import check_draws

# Settings that may also be given among the options.
_SHARED = ("initvals", "max_treedepth", "time_limit", "checkpoint", "warm_start")
_LEAST = {"seed": 0, "draws": 4, "tune": 10, "chains": 1, "cores": 1, "max_treedepth": 1}


@dataclass(frozen=True)
class Settings:
    """The arguments of `Study.fit`. None leaves the choice to the sampler."""

    seed: int
    sampler: str | None = None
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    cores: int | None = None
    target_accept: float | None = None
    progressbar: bool = True
    options: Mapping[str, Any] = field(default_factory=dict)
    initvals: InitialValues | None = None
    max_treedepth: int | None = None
    time_limit: float | None = None  # seconds on the clock, from `started`
    checkpoint: str | os.PathLike[str] | None = None
    warm_start: WarmStart | None = None
    usual_draws: int = 1000  # in each NUTS chain, before any extension, unless `draws` is given
    inputs: tuple[str, ...] = ()  # fixed parameters that are data of the density
    lean: bool = False  # whether to leave out the prior, predictions and pointwise likelihood
    started: float = field(default_factory=time.monotonic, compare=False)

    def __post_init__(self) -> None:
        changes = {key: self.options[key] for key in _SHARED if key in self.options}
        changes["options"] = {k: v for k, v in self.options.items() if k not in _SHARED}
        if (earlier := changes.get("warm_start", self.warm_start)) is not None:
            changes["warm_start"] = WarmStart.of(earlier)
        if self.sampler == "laplace":  # saved fits know it by its first name
            changes["sampler"] = "map"
        for key, value in changes.items():
            object.__setattr__(self, key, value)
        self._check()

    def _check(self) -> None:
        given = {"starts": None, **self.options, **vars(self)}
        for key, least in (_LEAST | {"starts": 1}).items():
            value = given[key]
            if value is not None and (not isinstance(value, numbers.Integral) or value < least):
                raise EpibayesError(
                    f"{key} must be a whole number, {least} or more, not {value!r}."
                )
        for key in ("target_accept", "threshold", "correlation_threshold"):
            rate = given.get(key)
            if rate is not None and not (isinstance(rate, numbers.Real) and 0 < float(rate) < 1):
                raise EpibayesError(f"{key} must lie between 0 and 1, not {rate}.")
        check_draws(self.chains, self.draws, self.tune)
        limit, initvals = self.time_limit, self.initvals
        if limit is not None and not (isinstance(limit, numbers.Real) and limit >= 0):
            raise EpibayesError(f"time_limit must be a number of seconds, not {limit!r}.")
        each = initvals if isinstance(initvals, Sequence) else [initvals]
        if not all(item is None or isinstance(item, Mapping) for item in each):
            raise EpibayesError(
                f"initvals must give values by name, such as {{'beta': 0.5}}, not {initvals!r}."
            )

    def for_tasks(self, **changes: object) -> dict[str, Any]:
        """The arguments of settings for many fits. Each has its own clock, and starts afresh."""
        own = ("started", "checkpoint", "warm_start")
        return {key: value for key, value in vars(self).items() if key not in own} | changes

    def cores_for(self, chains: int) -> int:
        """How many chains run at once."""
        return min(chains, self.cores or os.cpu_count() or 1)

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that one never shifts another."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    @property
    def elapsed(self) -> float:
        """Seconds since the fit began."""
        return time.monotonic() - self.started

    def out_of_time(self) -> bool:
        """Whether the time limit has passed."""
        return self.time_limit is not None and self.elapsed >= self.time_limit

    def say(self, message: str) -> None:
        """Report progress on standard error."""
        if self.progressbar:
            print(message, file=sys.stderr, flush=True)

    def take(self, **defaults: Any) -> dict[str, Any]:
        """A sampler's own options. One that it does not have is refused."""
        for key in (key for key in self.options if key not in defaults):
            hint = nearest(key, [*defaults, *_SHARED])
            raise EpibayesError(f"This sampler has no option '{key}'. {hint}")
        return defaults | dict(self.options)


@dataclass
class Samples:
    """Posterior draws along the first axis, chain after chain.

    `record` is saved with the fit, as JSON. It has "sampler", and may have "problems" (sentences
    that make the fit unconverged, each with its remedy) and "notes" (sentences that do not).
    `groups` are further datasets for the ArviZ data, such as "sample_stats".
    """

    values: dict[str, np.ndarray]
    chains: int
    record: dict[str, Any]
    groups: dict[str, Any] = field(default_factory=dict)
