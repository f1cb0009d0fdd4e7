"""The distribution whose central interval is the one that a paper states."""

from __future__ import annotations

import math
from collections.abc import Callable

import scipy.optimize
import scipy.special

from epibayes.errors import EpibayesError, nearest

Arguments = dict[str, float]


def _normal(low: float, high: float, tail: float) -> Arguments:
    return {"mu": (low + high) / 2, "sigma": (low - high) / 2 / scipy.special.ndtri(tail)}


def _root(function: Callable[[float], float]) -> float:
    """Where a monotone function of a positive number is zero."""
    return math.exp(scipy.optimize.brentq(lambda x: function(math.exp(x)), -4, 25, xtol=1e-13))


def _gamma(low: float, high: float, tail: float) -> Arguments:
    quantile = scipy.special.gammaincinv
    alpha = _root(lambda a: quantile(a, tail) / quantile(a, 1 - tail) - low / high)
    return {"alpha": alpha, "beta": quantile(alpha, tail) / low}


def _beta(low: float, high: float, tail: float) -> Arguments:
    def partner(alpha: float) -> float:
        return float(scipy.special.btdtrib(alpha, tail, low))

    def excess(alpha: float) -> float:
        return float(scipy.special.betainc(alpha, partner(alpha), high)) - (1 - tail)

    alpha = scipy.optimize.brentq(excess, 0.02, 100 * (1 + (high / (high - low)) ** 2))
    return {"alpha": alpha, "beta": partner(alpha)}


# By family: its support, and its arguments given the two bounds and the mass beyond each.
_FAMILIES: dict[str, tuple[tuple[float, float], Callable[[float, float, float], Arguments]]] = {
    "Normal": ((-math.inf, math.inf), _normal),
    "LogNormal": ((0, math.inf), lambda a, b, p: _normal(math.log(a), math.log(b), p)),
    "Gamma": ((0, math.inf), _gamma),
    "InverseGamma": ((0, math.inf), lambda a, b, p: _gamma(1 / b, 1 / a, p)),
    "Beta": ((0, 1), _beta),
    "LogitNormal": (
        (0, 1),
        lambda a, b, p: _normal(scipy.special.logit(a), scipy.special.logit(b), p),
    ),
}


def matching(family: str, low: float, high: float, probability: float) -> Arguments:
    """The arguments with which `family` has this equal-tailed interval, to six digits."""
    if family not in _FAMILIES:
        raise EpibayesError(f"An interval cannot give a {family}. {nearest(family, _FAMILIES)}")
    (least, most), solve = _FAMILIES[family]
    if not 0 < probability < 1:
        raise EpibayesError(f"A probability lies between 0 and 1, such as 0.95, not {probability}.")
    if not least < low < high < most:
        raise EpibayesError(
            f"A {family} lies strictly between {least:g} and {most:g}, so it cannot have the "
            f"interval {low:g} to {high:g}. Give the lower bound first, or another distribution."
        )
    try:
        found = solve(low, high, (1 - probability) / 2)
    except ValueError:
        raise EpibayesError(
            f"No {family} has the interval {low:g} to {high:g}. Use a LogNormal or a LogitNormal."
        ) from None
    return {key: float(f"{value:.6g}") for key, value in found.items()}
