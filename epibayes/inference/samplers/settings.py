"""What a sampler is given, and what it returns."""

from __future__ import annotations

import numbers
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epibayes.errors import EpibayesError, nearest

SAMPLERS = ("nuts", "smc", "map")
MIN_ESS = 400  # the effective draws that a converged fit has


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

    def __post_init__(self) -> None:
        if self.sampler not in (None, *SAMPLERS):
            raise EpibayesError(
                f"There is no sampler '{self.sampler}'. {nearest(self.sampler, SAMPLERS)}"
            )
        for key, least in {"seed": 0, "draws": 4, "tune": 10, "chains": 1, "cores": 1}.items():
            value = getattr(self, key)
            if value is not None and (not isinstance(value, numbers.Integral) or value < least):
                raise EpibayesError(
                    f"{key} must be a whole number, {least} or more, not {value!r}."
                )
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise EpibayesError(
                f"target_accept must lie between 0 and 1, not {self.target_accept}."
            )

    def cores_for(self, chains: int) -> int:
        """How many chains run at once."""
        return min(chains, self.cores or os.cpu_count() or 1)

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that one never shifts another."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def say(self, message: str) -> None:
        """Report progress on standard error."""
        if self.progressbar:
            print(message, file=sys.stderr, flush=True)

    def take(self, **defaults: Any) -> dict[str, Any]:
        """A sampler's own options. One that it does not have is refused."""
        for key in (key for key in self.options if key not in defaults):
            raise EpibayesError(f"This sampler has no option '{key}'. {nearest(key, defaults)}")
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
