"""Families of observation error. Each is stated for PyMC and, independently, for NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.special

from epibayes.errors import EpibayesError, nearest

# Added to a mean that must be positive, so that a count where none is expected is unlikely rather
# than impossible.
FLOOR = 1e-9


class Family:
    """How observations scatter around their mean. A mean of -inf has a log-density of -inf."""

    name: str
    noise: str | None = None  # the name of its second parameter
    counts = False
    positive = True  # whether the mean must be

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

    def unusable(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """Which values it cannot describe, and what it needs."""
        if self.counts:
            return (y < 0) | (y != np.round(y)), "whole numbers that are not negative"
        return (y < 0) & self.positive, "values that are not negative"


def _poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    huge = mean > 1e15  # past NumPy's range, and there the noise is negligible
    return np.where(huge, np.round(mean), rng.poisson(np.where(huge, 0, mean)))


class _Poisson(Family):
    name = "poisson"
    counts = True

    def distribution(self, name: str, mean: Any, noise: Any, **keywords: Any) -> Any:
        import pymc as pm

        return pm.Poisson(name, mu=mean, **keywords)

    def log_density(self, y: np.ndarray, mean: np.ndarray, noise: Any) -> np.ndarray:
        return y * np.log(mean) - mean - scipy.special.gammaln(y + 1)

    def draw(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        return _poisson(mean, rng)


class _NegativeBinomial(Family):
    """The variance is mean + mean^2 / alpha."""

    name = "negbin"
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


class _Normal(Family):
    """Least squares, with the size of the errors estimated."""

    name = "normal"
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


class _LogNormal(Family):
    """The "mean" is the median."""

    name = "lognormal"
    noise = "sigma"

    def default_noise(self, data: np.ndarray) -> str:
        return "HalfNormal(sigma=1)"

    def distribution(self, name: str, mean: Any, noise: Any, **keywords: Any) -> Any:
        import pymc as pm

        mu = pm.math.switch(mean > 0, pm.math.log(mean), -np.inf)
        return pm.LogNormal(name, mu=mu, sigma=noise, **keywords)

    def log_density(self, y: np.ndarray, mean: np.ndarray, noise: Any) -> np.ndarray:
        return _Normal().log_density(np.log(y), np.log(mean), noise) - np.log(y)

    def draw(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.lognormal(np.log(mean), noise)

    def unusable(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return y <= 0, "values above zero"


class _ChiSquare(Family):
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


FAMILIES = {
    kind.name: kind() for kind in (_NegativeBinomial, _Poisson, _Normal, _LogNormal, _ChiSquare)
}
_ALIASES = {
    "negative-binomial": "negbin",
    "least-squares": "normal",
    "lsq": "normal",
    "gaussian": "normal",
    "chi-square": "chisq",
    "chi2": "chisq",
}


def family(name: Any) -> Family:
    """The family called `name`."""
    key = str(name).lower().replace("_", "-")
    key = _ALIASES.get(key, key)
    if key not in FAMILIES:
        raise EpibayesError(f"There is no likelihood '{name}'. {nearest(name, FAMILIES)}")
    return FAMILIES[key]
