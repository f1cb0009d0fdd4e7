"""Every likelihood by name."""

from __future__ import annotations

from typing import Any

from epibayes.errors import EpibayesError, nearest
from epibayes.specification.likelihoods.exact import Exact
from epibayes.specification.likelihoods.families import (
    ChiSquare,
    Family,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
)

FAMILIES: dict[str, Family] = {
    kind.name: kind() for kind in (NegativeBinomial, Poisson, Normal, LogNormal, ChiSquare, Exact)
}

_ALIASES = {
    "negative-binomial": "negbin",
    "least-squares": "normal",
    "lsq": "normal",
    "gaussian": "normal",
    "chi-square": "chisq",
    "chi2": "chisq",
}

AUTOREGRESSIVE = "-ar"


def canonical(name: Any) -> str:
    """The usual spelling of a likelihood: a family's name, with "-ar" if its errors persist."""
    written = str(name).lower().replace("_", "-")
    key = written.removesuffix(AUTOREGRESSIVE)
    usual = _ALIASES.get(key, key) + written.removeprefix(key)
    known = [*FAMILIES, *(k + AUTOREGRESSIVE for k, kind in FAMILIES.items() if kind.persists)]
    if usual not in known:
        raise EpibayesError(f"There is no likelihood '{name}'. {nearest(name, known)}")
    return usual


def family(name: Any) -> Family:
    """The family of the likelihood called `name`."""
    return FAMILIES[canonical(name).removesuffix(AUTOREGRESSIVE)]
