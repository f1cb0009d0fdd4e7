"""Families of observation error. Each is stated for PyMC and, independently, for NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.special

# Added to a mean that must be positive, so that a count where none is expected is unlikely rather
# than impossible.
FLOOR = 1e-9


class Family:
    """How observations scatter around their mean. A mean of -inf has a log-density of -inf."""

    name: str
    noise: str | None = None  # the name of its second parameter
    counts = False
    positive = True  # whether the mean must be
    persists = False  # whether its errors can be autocorrelated

    def default_noise(self, data: np.ndarray) -> str:
        """The prior of the second parameter, where the user gives none."""
        raise NotImplementedError

    def distribution(self, name: str, mean: Any, noise: Any, **keywords: Any) -> Any:
        """The PyMC variable."""
        raise NotImplementedError

    def log_density(self, y: np.ndarray, mean: np.ndarray, noise: Any) -> np.ndarray:
        """The log-density of `y`."""
        raise NotImplementedError

    def draw(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        """Random observations."""
        raise NotImplementedError

    def sample(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        """As `draw`, with NaN wherever the mean or the noise cannot be used."""
        noise = 1.0 if noise is None else noise
        usable = np.isfinite(mean) & np.isfinite(noise) & (noise > 0)
        usable &= mean >= 0 if self.positive else True
        drawn = self.draw(np.where(usable, mean, 1), np.where(usable, noise, 1), rng)
        return np.where(usable, drawn, np.nan)

    def error(self, y: Any, mean: Any, xp: Any) -> Any:
        """The part of `y` that can persist. It averages zero, so persistence moves no mean.

        For counts it is the relative error, damped where so few are expected that it is chance.
        """
        return (y - mean) / (mean + 1)

    def with_error(self, mean: Any, error: Any, xp: Any) -> Any:
        """The mean once an earlier `error` has been carried over."""
        return mean * (1 + error)

    def widened(self, noise: Any, factor: Any) -> Any:
        """The second parameter at which the variance that it adds is `factor` times as large."""
        return noise * factor**0.5

    def unusable(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """Which values it cannot describe, and what it needs."""
        if self.counts:
            return (y < 0) | (y != np.round(y)), "whole numbers that are not negative"
        return (y < 0) & self.positive, "values that are not negative"


def _poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    huge = mean > 1e15  # past NumPy's range, and there the noise is negligible
    return np.where(huge, np.round(mean), rng.poisson(np.where(huge, 0, mean)))


class Poisson(Family):
    name = "poisson"
    persists = True
    counts = True

    def distribution(self, name: str, mean: Any, noise: Any, **keywords: Any) -> Any:
        import pymc as pm

        return pm.Poisson(name, mu=mean, **keywords)

    def log_density(self, y: np.ndarray, mean: np.ndarray, noise: Any) -> np.ndarray:
        return y * np.log(mean) - mean - scipy.special.gammaln(y + 1)

    def draw(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        return _poisson(mean, rng)


class NegativeBinomial(Family):
    """The variance is mean + mean^2 / alpha."""

    name = "negbin"
    persists = True
    noise = "alpha"
    counts = True

    def default_noise(self, data: np.ndarray) -> str:
        return "LogNormal(mu=log(10), sigma=1)"

    def distribution(self, name: str, mean: Any, noise: Any, **keywords: Any) -> Any:
        import pymc as pm

        return pm.NegativeBinomial(name, mu=mean, alpha=noise, **keywords)

    def log_density(self, y: np.ndarray, mean: np.ndarray, noise: Any) -> np.ndarray:
        ways = -scipy.special.betaln(y + 1, noise) - np.log(y + noise)
        return ways - noise * np.log1p(mean / noise) + y * np.log(mean / (mean + noise))

    def draw(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        return _poisson(rng.gamma(noise, mean / noise), rng)

    def widened(self, noise: Any, factor: Any) -> Any:
        return noise / factor


class Normal(Family):
    """Least squares, with the size of the errors estimated."""

    name = "normal"
    persists = True
    noise = "sigma"
    positive = False

    def default_noise(self, data: np.ndarray) -> str:
        spread = float(np.std(data)) if len(data) else 0.0
        return f"HalfNormal(sigma={float(f'{spread or 1:.1g}'):g})"

    def distribution(self, name: str, mean: Any, noise: Any, **keywords: Any) -> Any:
        import pymc as pm

        return pm.Normal(name, mu=mean, sigma=noise, **keywords)

    def log_density(self, y: np.ndarray, mean: np.ndarray, noise: Any) -> np.ndarray:
        return -0.5 * ((y - mean) / noise) ** 2 - np.log(noise * np.sqrt(2 * np.pi))

    def draw(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(mean, noise)

    def error(self, y: Any, mean: Any, xp: Any) -> Any:
        return y - mean

    def with_error(self, mean: Any, error: Any, xp: Any) -> Any:
        return mean + error


class LogNormal(Family):
    """The "mean" is the median."""

    name = "lognormal"
    persists = True
    noise = "sigma"

    def default_noise(self, data: np.ndarray) -> str:
        return "HalfNormal(sigma=1)"

    def distribution(self, name: str, mean: Any, noise: Any, **keywords: Any) -> Any:
        import pymc as pm

        mu = pm.math.switch(mean > 0, pm.math.log(mean), -np.inf)
        return pm.LogNormal(name, mu=mu, sigma=noise, **keywords)

    def log_density(self, y: np.ndarray, mean: np.ndarray, noise: Any) -> np.ndarray:
        return Normal().log_density(np.log(y), np.log(mean), noise) - np.log(y)

    def draw(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.lognormal(np.log(mean), noise)

    def error(self, y: Any, mean: Any, xp: Any) -> Any:
        return xp.log(y) - xp.log(mean)

    def with_error(self, mean: Any, error: Any, xp: Any) -> Any:
        return mean * xp.exp(error)

    def unusable(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return y <= 0, "values above zero"


class ChiSquare(Family):
    """Minus half of Pearson's statistic. It is an objective, not a normalised density.

    Its optimum is the minimum chi-square estimate. Predictions use the normal errors, with
    variance equal to the mean, that the statistic presumes.
    """

    name = "chisq"

    def distribution(self, name: str, mean: Any, noise: Any, **keywords: Any) -> Any:
        import pymc as pm

        return pm.CustomDist(name, mean, logp=_pearson, random=_pearson_draw, **keywords)

    def log_density(self, y: np.ndarray, mean: np.ndarray, noise: Any) -> np.ndarray:
        return -0.5 * (y - mean) ** 2 / mean

    def draw(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        return _pearson_draw(mean, rng)


def _pearson(y: Any, mean: Any) -> Any:
    import pytensor.tensor as pt

    return pt.switch(mean > 0, -0.5 * (y - mean) ** 2 / mean, -np.inf)


def _pearson_draw(mean: Any, rng: Any = None, size: Any = None) -> np.ndarray:
    return rng.normal(mean, np.sqrt(mean), size)
