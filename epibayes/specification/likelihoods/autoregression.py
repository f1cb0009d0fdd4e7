"""Errors that persist: each value's mean moves by a share of the error before it.

The errors are those of the data, so there are no latent variables, and the likelihood is the
product of each value's density given the one before. After a gap of k usual intervals, the share
is phi^k and the variance is (1 - phi^2k) / (1 - phi^2) times that after one. With normal errors
this is exactly a stationary AR(1).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.specification.likelihoods.families import Family


@dataclass(frozen=True)
class Autoregression:
    """A family's errors, of which the share `phi` is left after `unit` of time."""

    family: Family
    unit: float
    backend: Backend = NUMPY

    def _after(self, error: Any, kept: Any, mean: Any, noise: Any, phi: Any) -> tuple[Any, Any]:
        mean = self.family.with_error(mean, kept * error, self.backend.xp)
        if noise is not None:
            noise = self.family.widened(noise, (1 - kept**2) / (1 - phi**2))
        return mean, noise

    def conditional(
        self, times: np.ndarray, y: Any, mean: Any, noise: Any, phi: Any
    ) -> tuple[Any, Any]:
        """The mean and the noise of each of `y`, given the one before it."""
        xp = self.backend.xp
        errors = self.family.error(y, mean, xp)
        previous = xp.concatenate([xp.zeros_like(errors[:1]), errors[:-1]])
        lags = np.append(1, np.diff(times) / self.unit)
        kept = phi if (lags == 1).all() else phi ** self.backend.series(lags)
        kept = kept * self.backend.series(np.arange(len(times)) > 0)
        return self._after(previous, kept, mean, noise, phi)

    def simulate(
        self,
        times: np.ndarray,
        carried: np.ndarray,
        known: Mapping[int, np.ndarray],
        mean: np.ndarray,
        noise: np.ndarray | None,
        phi: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """New values, (row, draw). The rows `carried` pass on their error, or the `known` one."""
        phi = np.broadcast_to(phi, mean.shape)
        noise = None if noise is None else np.broadcast_to(noise, mean.shape)
        drawn, error, since = np.empty(mean.shape), np.zeros(mean.shape[1]), -np.inf
        for row, time in enumerate(times):
            kept = phi[row] ** ((time - since) / self.unit)
            own = None if noise is None else noise[row]
            drawn[row] = self.family.sample(
                *self._after(error, kept, mean[row], own, phi[row]), rng
            )
            if carried[row]:
                since = time
                error = known[row] if row in known else self.family.error(drawn[row], mean[row], np)
        return drawn
