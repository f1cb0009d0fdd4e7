"""Errors that persist: each value's mean moves by a share of the error before it.

The errors are those of the data, so there are no latent variables, and the likelihood is the
product of each value's density given the one before. After a gap of k usual intervals, the share
is phi^k and the variance is (1 - phi^2k) / (1 - phi^2) times that after one. With normal errors
this is exactly a stationary AR(1).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epibayes.arrays import Array, Flags, Floats
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.specification.likelihoods.family import Family
from epibayes.specification.likelihoods.maths import NUMBERS, Maths, tensor_maths


@dataclass(frozen=True)
class Autoregression:
    """A family's errors, of which the share `phi` is left after `unit` of time.

    `arguments` are the mean and the family's settings.
    """

    family: Family
    unit: float
    backend: Backend = NUMPY

    @property
    def _maths(self) -> Maths:
        return NUMBERS if self.backend is NUMPY else tensor_maths()

    def _after(self, error: Array, kept: Array, phi: Array, *arguments: Array) -> list[Array]:
        mean, *settings = arguments
        widened = (self.family.widened(s, (1 - kept**2) / (1 - phi**2)) for s in settings)
        return [self.family.with_error(self._maths, mean, kept * error), *widened]

    def conditional(
        self, times: Floats, y: Array, known: Flags, phi: Array, *arguments: Array
    ) -> list[Array]:
        """The arguments for each of `y`, given the last value before it that is `known` exactly."""
        xp, rows = self.backend.xp, np.arange(len(times))
        errors = self.family.error(self._maths, y, arguments[0])
        last = np.maximum.accumulate(np.append(-1, np.where(known, rows, -1)[:-1]))
        padded = xp.concatenate([xp.zeros_like(errors[:1]), errors[:-1]])
        lags = np.where(last < 0, 1, (times - times[last]) / self.unit)
        kept = phi if (lags == 1).all() else phi ** self.backend.series(lags)
        kept = kept * self.backend.series(last >= 0)
        return self._after(padded if known.all() else padded[last + 1], kept, phi, *arguments)

    def simulate(
        self,
        times: Floats,
        carried: Flags,
        known: Mapping[int, Floats],
        rng: np.random.Generator,
        phi: Floats,
        *arguments: Floats,
    ) -> Floats:
        """New values, (row, draw). The rows `carried` pass on their error, or the `known` one."""
        phi, *given = np.broadcast_arrays(phi, *arguments)
        drawn, error, since = np.empty(phi.shape), np.zeros(phi.shape[1]), -np.inf
        for row, time in enumerate(times):
            kept, own = phi[row] ** ((time - since) / self.unit), [value[row] for value in given]
            drawn[row] = self.family.sample(rng, *self._after(error, kept, phi[row], *own))
            if carried[row]:
                new = self.family.error(NUMBERS, drawn[row], own[0])
                since, error = time, known.get(row, new)
        return drawn
