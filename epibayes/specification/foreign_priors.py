"""Distributions of PyMC, PreliZ, SciPy and pymc-extras, as the text of a prior.

A study holds text alone, so that it can be saved and opened without running code.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epibayes.errors import EpibayesError

_AS_TEXT = 'Write it as text, such as "LogNormal(mu=0, sigma=1)".'
Call = tuple[str, dict[str, Any]]  # one of PyMC's distributions, and its arguments


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_foreign(value: object) -> bool:
    """Whether `value` comes from a library whose distributions can be read."""
    return _library(value) in _READERS and not isinstance(value, type)


def as_text(value: object) -> str:
    """A number, an expression, a distribution or nested lists of them, as one expression."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_text, value))}]"
    return written(*_READERS[_library(value)](value)) if is_foreign(value) else str(value)


def written(family: str, keywords: Mapping[str, Any], *arguments: object) -> str:
    """The call of a distribution."""
    named = (f"{k}={repr(v) if k == 'dims' else as_text(v)}" for k, v in keywords.items())
    return f"{family}({', '.join([*map(as_text, arguments), *named])})"


# Where PyTensor's parameters are not the first arguments of PyMC's distribution.
_REWRITTEN: dict[str, Callable[..., dict[str, Any]]] = {
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "Exponential": lambda scale: {"lam": 1 / scale},
    "HalfNormal": lambda _, sigma: {"sigma": sigma},
    "HalfCauchy": lambda *given: {"beta": given[-1]},
    "NegativeBinomial": lambda n, p: {"n": n, "p": p},
    "Triangular": lambda lower, c, upper: {"lower": lower, "c": c, "upper": upper},
    "TruncatedNormal": lambda *given: dict(
        zip(("mu", "sigma", "lower", "upper"), given, strict=True)
    ),
    "Wald": lambda mu, lam, alpha: {"mu": mu, "lam": lam, "alpha": alpha},
}


def _from_pymc(variable: Any) -> Call:
    """The reading is kept only if it gives the variable's own log-density."""
    import pymc as pm

    op = getattr(variable.owner, "op", None)
    if not isinstance(op, pm.Distribution) or variable.name:
        raise EpibayesError(
            f"{variable} is a variable of a model, not a distribution. Give a distribution, as in "
            "pm.LogNormal.dist(0, 1), or a function that makes the variable."
        )
    for family, keywords in _readings(variable):
        size = {"shape": variable.type.shape} if variable.ndim else {}
        try:
            again = getattr(pm, family).dist(**keywords, **size)
        except (TypeError, ValueError):
            continue
        if family.endswith("Flat") or _same_density(variable, again):
            return family, keywords | size
    raise EpibayesError(f"The distribution {op} cannot be saved with a study. {_AS_TEXT}")


def _readings(variable: Any) -> list[Call]:
    import pymc as pm
    from pymc.pytensorf import rvs_in_graph

    op, node = variable.owner.op, variable.owner
    if type(op).__name__ == "CensoredRV":
        return []
    truncated = type(op).__name__ == "TruncatedRV"
    given = node.inputs[2:] if truncated else op.dist_params(node)  # after the generator and size
    if rvs_in_graph(given):
        raise EpibayesError(
            "A distribution given as an object cannot rest on another. Give the other a name, and "
            'use it in text, as in "Normal(mu=m, sigma=1)".'
        )
    values = [np.squeeze(value.eval(mode="FAST_COMPILE")).astype(float) for value in given]
    if truncated:
        inner = op.base_rv_op(*values[:-2])
        return [("Truncated", {"dist": inner, "lower": values[-2], "upper": values[-1]})]
    found = []
    for family in pm.distributions.__all__:
        kind = getattr(pm, family)
        if isinstance(getattr(kind, "rv_type", None), type) and isinstance(op, kind.rv_type):
            names = list(inspect.signature(kind.dist).parameters)
            rewritten = _REWRITTEN.get(family)
            keywords = rewritten(*values) if rewritten else dict(zip(names, values, strict=False))
            found.append((family, keywords))
    return found


def _same_density(one: Any, other: Any) -> bool:
    import pymc as pm

    points = pm.draw(one, 3, random_seed=0, mode="FAST_COMPILE")
    first, second = (pm.logp(each, points).eval(mode="FAST_COMPILE") for each in (one, other))
    return bool(np.allclose(first, second, rtol=1e-5, atol=1e-5))


def _from_preliz(distribution: Any) -> Call:
    family = type(distribution).__name__
    if not getattr(distribution, "is_frozen", False):
        raise EpibayesError(f"PreliZ's {family} has no values yet. Give its parameters.")
    if family == "Mixture":
        return family, {"w": distribution.weights, "comp_dists": list(distribution.dist)}
    if family in ("Truncated", "Censored"):
        return family, {key: getattr(distribution, key) for key in ("dist", "lower", "upper")}
    return family, dict(distribution.params_dict)


# By SciPy's name: PyMC's call, from SciPy's scale and shapes. These start at zero.
_SCALED: dict[str, Callable[..., Call]] = {
    "lognorm": lambda scale, s: ("LogNormal", {"mu": np.log(scale), "sigma": s}),
    "gamma": lambda scale, a: ("Gamma", {"alpha": a, "beta": 1 / scale}),
    "erlang": lambda scale, a: ("Gamma", {"alpha": a, "beta": 1 / scale}),
    "chi2": lambda scale, df: ("Gamma", {"alpha": df / 2, "beta": 0.5 / scale}),
    "invgamma": lambda scale, a: ("InverseGamma", {"alpha": a, "beta": scale}),
    "expon": lambda scale: ("Exponential", {"scale": scale}),
    "halfnorm": lambda scale: ("HalfNormal", {"sigma": scale}),
    "halfcauchy": lambda scale: ("HalfCauchy", {"beta": scale}),
    "weibull_min": lambda scale, c: ("Weibull", {"alpha": c, "beta": scale}),
    "pareto": lambda scale, b: ("Pareto", {"alpha": b, "m": scale}),
}
# From its location, scale and shapes.
_LOCATED: dict[str, Callable[..., Call]] = {
    "norm": lambda loc, scale: ("Normal", {"mu": loc, "sigma": scale}),
    "t": lambda loc, scale, df: ("StudentT", {"nu": df, "mu": loc, "sigma": scale}),
    "cauchy": lambda loc, scale: ("Cauchy", {"alpha": loc, "beta": scale}),
    "laplace": lambda loc, scale: ("Laplace", {"mu": loc, "b": scale}),
    "logistic": lambda loc, scale: ("Logistic", {"mu": loc, "s": scale}),
    "uniform": lambda loc, scale: ("Uniform", {"lower": loc, "upper": loc + scale}),
    "triang": lambda loc, scale, c: (
        "Triangular",
        {"lower": loc, "c": loc + c * scale, "upper": loc + scale},
    ),
    "truncnorm": lambda loc, scale, a, b: (
        "TruncatedNormal",
        {"mu": loc, "sigma": scale, "lower": loc + a * scale, "upper": loc + b * scale},
    ),
}
# From its shapes alone.
_STANDARD: dict[str, Callable[..., Call]] = {
    "beta": lambda a, b: ("Beta", {"alpha": a, "beta": b}),
    "poisson": lambda mu: ("Poisson", {"mu": mu}),
    "binom": lambda n, p: ("Binomial", {"n": n, "p": p}),
    "nbinom": lambda n, p: ("NegativeBinomial", {"n": n, "p": p}),
    "bernoulli": lambda p: ("Bernoulli", {"p": p}),
    "randint": lambda low, high: ("DiscreteUniform", {"lower": low, "upper": high - 1}),
}


def _from_scipy(frozen: Any) -> Call:
    name = getattr(getattr(frozen, "dist", None), "name", type(frozen).__name__)
    if name not in _SCALED | _LOCATED | _STANDARD:
        known = ", ".join(sorted(_SCALED | _LOCATED | _STANDARD))
        raise EpibayesError(
            f"SciPy's {name} cannot be a prior. Use one of {known} with its arguments, as in "
            f"scipy.stats.gamma(2, scale=3). {_AS_TEXT.replace('Write', 'Or write')}"
        )
    keys = (frozen.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*keys, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    given = {
        key: np.asarray(value, float) for key, value in ({"loc": 0, "scale": 1} | given).items()
    }
    loc, scale, shapes = given["loc"], given["scale"], [given[key] for key in keys]
    if name in _LOCATED:
        return _LOCATED[name](loc, scale, *shapes)
    if loc.any() or (name in _STANDARD and (scale != 1).any()):
        raise EpibayesError(
            f"SciPy's {name} is shifted or stretched here, and PyMC's cannot be. Give the plain "
            'distribution a name, and write the rest as an expression, such as "2 + 3 * x". If '
            "a second argument was meant as the scale, pass it as scale=."
        )
    return _SCALED[name](scale, *shapes) if name in _SCALED else _STANDARD[name](*shapes)


def _from_extras(prior: Any) -> Call:
    if not hasattr(prior, "parameters"):
        raise EpibayesError(f"pymc-extras' {type(prior).__name__} cannot be a prior. {_AS_TEXT}")
    if _is_composite(prior):
        raise EpibayesError(
            "A hierarchical, transformed or non-centred Prior adds parameters of its own. Declare "
            "it under the study's parameters, and use its name here."
        )
    return prior.distribution, prior.parameters | _dims(prior)


def _dims(prior: Any) -> dict[str, Any]:
    return {"dims": list(prior.dims)} if prior.dims else {}


def _is_composite(prior: Any) -> bool:
    if _library(prior) != "pymc_extras" or not hasattr(prior, "parameters"):
        return False
    nested = any(map(is_foreign, prior.parameters.values()))
    return bool(nested or prior.transform or not prior.centered)


def unnested(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters with each part of a pymc-extras `Prior` named as that library names it."""
    result: dict[str, Any] = {}
    for name, value in parameters.items():
        parts = _parts(name, value) if _is_composite(value) else {name: value}
        for key in (parts.keys() - {name}) & parameters.keys():
            raise EpibayesError(f"'{key}' also names a part of the prior of {name}. Rename it.")
        result |= parts
    return result


def _parts(name: str, prior: Any) -> dict[str, Any]:
    own = f"{name}_raw" if prior.transform else name
    inner = {key: value for key, value in prior.parameters.items() if is_foreign(value)}
    parts = unnested({f"{own}_{key}": value for key, value in inner.items()})
    keywords = prior.parameters | {key: f"{own}_{key}" for key in inner}
    if prior.centered:
        parts[own] = written(prior.distribution, keywords | _dims(prior))
    else:
        mu, sigma = (as_text(keywords.pop(key, 0)) for key in ("mu", "sigma"))
        standard = keywords | {"sigma": 1} | _dims(prior)
        parts[f"{own}_offset"] = written(prior.distribution, standard)
        parts[own] = f"{mu} + {sigma} * {own}_offset"
    if prior.transform:
        function = {"sigmoid": "expit", "invlogit": "expit"}.get(prior.transform, prior.transform)
        parts[name] = f"{function}({own})"
    return parts


_READERS: dict[str, Callable[[Any], Call]] = {
    "pytensor": _from_pymc,
    "preliz": _from_preliz,
    "scipy": _from_scipy,
    "pymc_extras": _from_extras,
}
