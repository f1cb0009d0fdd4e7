"""The mass of a region, by bridge sampling (Meng and Wong 1996) from a standard normal."""

from __future__ import annotations

import numpy as np
import scipy.optimize
import scipy.special

from epibayes.inference.density.targets import Target


def log_normal(z: np.ndarray) -> np.ndarray:
    """The standard normal log-density, over the last axis."""
    return -((z**2).sum(axis=-1) + z.shape[-1] * np.log(2 * np.pi)) / 2


def log_mass(target: Target, z: np.ndarray, logp: np.ndarray, rng: np.random.Generator) -> float:
    """The log of the integral of `target`, from draws of it and their log-densities."""
    normal = rng.standard_normal(z.shape)
    own, other = logp - log_normal(z), target(normal)[0] - log_normal(normal)

    def balance(guess: float) -> float:
        return scipy.special.expit(other - guess).sum() - scipy.special.expit(guess - own).sum()

    low, high = own.min() - 50, max(own.max(), other.max()) + 50
    return float(scipy.optimize.brentq(balance, low, high)) if balance(low) > 0 else float(low)
