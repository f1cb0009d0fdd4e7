"""Partial pooling of regions that are fitted one by one.

On its log, logit or own scale, a pooled parameter is a value common to all regions plus a deviation
of each. The declared prior's variance is split between the two, so a region alone keeps that prior,
and the split is estimated. A first fit of each region gives its likelihood for the pooled
parameters, as a normal. What the other regions imply is then its prior in a second fit. That is one
pass of expectation propagation (Vehtari et al. 2020), and exact where those likelihoods are normal.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

from epibayes.errors import EpibayesError, nearest
from epibayes.inference.density.model import prior_model
from epibayes.specification.declaration import Declaration

_POSITIVE = ("LogNormal", "Gamma", "InverseGamma", "Exponential", "HalfNormal", "Weibull")
# The normal family that stands in for each prior.
_FAMILIES = dict.fromkeys(_POSITIVE, "LogNormal") | {
    "Normal": "Normal",
    "LogitNormal": "LogitNormal",
    "Beta": "LogitNormal",
}
_LINKS = {"Normal": np.asarray, "LogNormal": np.log, "LogitNormal": scipy.special.logit}
_POINTS = 64  # at which the split of the variance is integrated


@dataclass(frozen=True, eq=False)
class Pooled:
    """A pooled parameter, whose prior is `family` with `mu` and `sigma` for each element."""

    name: str
    family: str
    mu: np.ndarray
    sigma: np.ndarray
    note: str = ""
    axes: str = ""  # the arguments that give its prior a shape

    @classmethod
    def of(cls, study: Declaration, name: str, own: Sequence[str] = ()) -> Pooled:
        """From its declared prior, which must not use another, nor a region's `own` values."""
        import pymc as pm

        priors = study.definitions.priors
        if name not in priors:
            raise EpibayesError(
                f"'{name}' has no prior, so it cannot be pooled. {nearest(name, priors)}"
            )
        declared = str(priors[name]).partition("(")[0]
        if declared not in _FAMILIES:
            raise EpibayesError(
                f"'{name}' cannot be pooled with a {declared} prior. Give it one of: "
                f"{', '.join(_FAMILIES)}."
            )
        for other in set(study.definitions.closure(priors[name].names)) & {*priors, *own}:
            raise EpibayesError(
                f"'{name}' cannot be pooled, since its prior uses '{other}', which differs between "
                "regions. Give its prior numbers."
            )
        family, variable = _FAMILIES[declared], prior_model(study)[0][name]
        many = pm.distributions.shape_utils.change_dist_size(variable, 2**17, expand=True)
        drawn = _LINKS[family](pm.draw(many, random_seed=0, mode="FAST_COMPILE"))
        drawn = np.ma.masked_invalid(drawn)
        note = (
            f"For pooling, the {declared} prior of {name} is replaced by the {family} that has the "
            "same mean and sd on its scale."
        )
        dims, shape = priors[name].dims, list(drawn.shape[1:])
        axes = f", dims={list(dims)}" if dims else f", shape={shape}" * bool(shape)
        moments = np.asarray(drawn.mean(0)), np.asarray(drawn.std(0))
        return cls(name, family, *moments, note * (family != declared), axes)

    def prior(self, mu: np.ndarray, sigma: np.ndarray) -> tuple[str, dict[str, np.ndarray]]:
        """A prior of its family, and the fixed parameters that hold its arguments."""
        stem = f"_pooled_{self.name}"
        text = f"{self.family}(mu={stem}_mu, sigma={stem}_sigma{self.axes})"
        return text, {f"{stem}_mu": mu, f"{stem}_sigma": sigma}

    def standardized(self, draws: np.ndarray) -> np.ndarray:
        """(draw, element), which are standard normal under the prior."""
        return ((_LINKS[self.family](draws) - self.mu) / self.sigma).reshape(len(draws), -1)


@dataclass(frozen=True, eq=False)
class Pooling:
    """For each region and parameter, the mu and sigma that the other regions imply.

    `between` is each parameter's sd between regions on its scale: a mean and a 95% interval.
    """

    priors: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]]
    between: dict[str, tuple[float, float, float]]


def pool(parameters: Sequence[Pooled], draws: Mapping[str, Mapping[str, np.ndarray]]) -> Pooling:
    """Pool the regions, given each one's posterior `draws` under the declared priors."""
    sites = _Sites(
        [np.hstack([p.standardized(own[p.name]) for p in parameters]) for own in draws.values()],
        np.repeat(np.arange(len(parameters)), [p.mu.size for p in parameters]),
    )
    points, weights = _splits(sites, len(parameters))
    evidence, others, means, variances = map(np.array, zip(*map(sites.given, points), strict=True))
    shares = scipy.special.softmax(others + weights[:, None], axis=0)[..., None]
    mean = (shares * means).sum(0)
    sd = np.sqrt((shares * (variances + (means - mean) ** 2)).sum(0))
    priors = {
        region: {
            p.name: (
                p.mu + p.sigma * mean[i, sites.owner == k].reshape(p.mu.shape),
                p.sigma * sd[i, sites.owner == k].reshape(p.mu.shape),
            )
            for k, p in enumerate(parameters)
        }
        for i, region in enumerate(draws)
    }
    posterior, between = scipy.special.softmax(evidence + weights), {}
    for p, values in zip(parameters, scipy.special.expit(points).T, strict=True):
        order = np.argsort(values)
        below = np.cumsum(posterior[order]) - posterior[order] / 2
        low, high = np.interp([0.025, 0.975], below, values[order])
        scale = float(p.sigma.mean())
        between[p.name] = (scale * float(posterior @ values), scale * low, scale * high)
    return Pooling(priors, between)


class _Sites:
    """Each region's posterior over its N(0, I) prior, as exp(shift' z - z' precision z / 2)."""

    def __init__(self, draws: Sequence[np.ndarray], owner: np.ndarray) -> None:
        self.owner, self.eye = owner, np.eye(len(owner))
        variances, axes = np.linalg.eigh([np.atleast_2d(np.cov(z.T)) for z in draws])
        gained = np.maximum(1 / variances - 1, 0)  # a wider posterior than prior tells nothing
        self.precision = (axes * gained[:, None]) @ axes.swapaxes(1, 2)
        means = np.array([z.mean(0) for z in draws])
        self.shift = ((self.precision + self.eye) @ means[..., None])[..., 0]

    def given(self, split: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The log evidence; and for each region that of the others, with its mean and variance.

        `split` is the logit of each parameter's sd between regions, over its prior's sd.
        """
        own = scipy.special.expit(split)[self.owner] ** 2
        common = 1 - own + 1e-12
        widened = self.eye + self.precision * own
        solved = np.linalg.solve(widened, np.dstack([self.precision, self.shift]))
        terms = ((self.shift * own * solved[..., -1]).sum(1) - np.linalg.slogdet(widened)[1]) / 2
        # All the regions, and then all but each.
        solved, terms = (x.sum(0) - np.concatenate([0 * x[:1], x]) for x in (solved, terms))
        precision, shift = solved[..., :-1] + np.diag(1 / common), solved[..., -1]
        covariance = np.linalg.inv(precision)
        mean = (covariance @ shift[..., None])[..., 0]
        logs = np.linalg.slogdet(precision)[1] + np.log(common).sum()
        evidence = terms + ((shift * mean).sum(1) - logs) / 2
        variance = np.diagonal(covariance, axis1=1, axis2=2) + own
        return evidence[0], evidence[1:], mean[1:], variance[1:]


def _splits(sites: _Sites, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points around the likeliest split, and the log of each one's uniform prior over proposal."""
    prior = scipy.stats.logistic.logpdf

    def cost(split: np.ndarray) -> float:
        return float(-sites.given(split)[0] - prior(split).sum())

    best = scipy.optimize.minimize(
        cost, np.zeros(count), method="L-BFGS-B", bounds=[(-8, 8)] * count
    )
    steps = 0.2 * np.eye(count)
    curvature = np.array([cost(best.x + s) + cost(best.x - s) - 2 * best.fun for s in steps]) / 0.04
    proposal = scipy.stats.t(4, best.x, 1.2 / np.sqrt(np.maximum(curvature, 0.3)))
    points = proposal.ppf(scipy.stats.qmc.Sobol(count, seed=0).random(_POINTS))
    return points, (prior(points) - proposal.logpdf(points)).sum(1)
