"""Every likelihood by name."""

from __future__ import annotations

from epibayes.errors import EpibayesError, nearest
from epibayes.specification.likelihoods.beta_binomial import BetaBinomial
from epibayes.specification.likelihoods.binomial import Binomial
from epibayes.specification.likelihoods.chi_square import ChiSquare
from epibayes.specification.likelihoods.dirichlet_multinomial import DirichletMultinomial
from epibayes.specification.likelihoods.discretised_normal import DiscretisedNormal
from epibayes.specification.likelihoods.exact import Exact
from epibayes.specification.likelihoods.family import Family
from epibayes.specification.likelihoods.gamma import Gamma
from epibayes.specification.likelihoods.lognormal import LogNormal
from epibayes.specification.likelihoods.multinomial import Multinomial
from epibayes.specification.likelihoods.negative_binomial import NegativeBinomial
from epibayes.specification.likelihoods.normal import Normal
from epibayes.specification.likelihoods.poisson import Poisson
from epibayes.specification.likelihoods.student_t import StudentT
from epibayes.specification.likelihoods.zero_inflated import (
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)

_ALL: tuple[Family, ...] = (
    NegativeBinomial(),
    Poisson(),
    Normal(),
    LogNormal(),
    ChiSquare(),
    Exact(),
    Binomial(),
    BetaBinomial(),
    Multinomial(),
    DirichletMultinomial(),
    StudentT(),
    Gamma(),
    DiscretisedNormal(),
    ZeroInflatedPoisson(),
    ZeroInflatedNegativeBinomial(),
)
FAMILIES = {kind.name: kind for kind in _ALL}

_ALIASES = {
    "negative-binomial": "negbin",
    "least-squares": "normal",
    "lsq": "normal",
    "gaussian": "normal",
    "chi-square": "chisq",
    "chi2": "chisq",
    "betabinomial": "beta-binomial",
    "dirichletmultinomial": "dirichlet-multinomial",
    "t": "student-t",
    "studentt": "student-t",
    "discretized-normal": "discretised-normal",
    "zip": "zero-inflated-poisson",
    "zinb": "zero-inflated-negbin",
    "zero-inflated-negative-binomial": "zero-inflated-negbin",
}

AUTOREGRESSIVE = "-ar"


def canonical(name: object) -> str:
    """The usual spelling of a likelihood: a family's name, with "-ar" if its errors persist."""
    written = str(name).lower().replace("_", "-").replace(" ", "-")
    key = written.removesuffix(AUTOREGRESSIVE)
    usual = _ALIASES.get(key, key) + written.removeprefix(key)
    known = [*FAMILIES, *(k + AUTOREGRESSIVE for k, kind in FAMILIES.items() if kind.persists)]
    if usual not in known:
        raise EpibayesError(f"There is no likelihood '{name}'. {nearest(name, known)}")
    return usual


def family(name: object) -> Family:
    """The family of the likelihood called `name`."""
    return FAMILIES[canonical(name).removesuffix(AUTOREGRESSIVE)]
