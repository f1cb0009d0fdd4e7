"""Priors as data: a PyMC distribution written as text."""

from __future__ import annotations

import ast
import functools
import importlib
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epibayes import compat  # noqa: F401  (silences a notice that importing PyMC triggers)
from epibayes.dynamics.expressions.parsing import Expression, from_tree, parse
from epibayes.errors import EpibayesError, nearest
from epibayes.specification import intervals
from epibayes.specification.foreign_priors import as_text, is_foreign, written
from epibayes.specification.records import about

MAX_ELEMENTS = 100_000
_CALL = re.compile(r"\s*(?:pm\.|pymc\.)?[A-Z]\w*\s*\(")
# These take code, not numbers.
_UNAVAILABLE = {"CustomDist", "DensityDist", "Simulator", "EulerMaruyama", "Distribution"}
_RESERVED = {"observed", "rng", "name", "transform", "default_transform", "total_size", "cls"}


class Prior:
    """A PyMC distribution with PyMC's arguments, which may be expressions of other parameters.

    Wherever a prior is expected, its text or another library's distribution will do too.

    Parameters
    ----------
    distribution
        The name of one of PyMC's distributions, or the whole prior as text. It may also be a
        distribution of PyMC (``pm.LogNormal.dist(0, 1)``), PreliZ, SciPy or pymc-extras.
    *arguments, **keywords
        The arguments that go with a name: numbers, lists or expressions, and `dims` or `shape`.

    Examples
    --------
    >>> import epibayes as eb
    >>> eb.Prior("LogNormal", mu="log(2)", sigma=0.5, dims="stage")
    LogNormal(mu=log(2), sigma=0.5, dims='stage')
    >>> import scipy.stats
    >>> eb.Prior(scipy.stats.gamma(3, scale=2))
    Gamma(alpha=3.0, beta=0.5)
    """

    def __init__(self, distribution: object, /, *arguments: object, **keywords: object) -> None:
        text = as_text(distribution).strip()
        if "(" not in text:
            text = written(text, keywords, *arguments)
        elif keywords and is_foreign(distribution):
            text = f"{text[:-1]}, {written('', keywords)[1:]}"
        self.expression = parse(re.sub(r"\b(?:pm|pymc|np)\.|\.dist(?=\s*\()", "", text))
        if not _is_distribution(self.expression.tree):
            raise EpibayesError(
                f'"{text}" is not a single distribution. Give the prior a name of its own, as in '
                'x = "Normal(mu=0, sigma=1)", and use that name in the expression.'
            )

    @classmethod
    def from_interval(
        cls, low: float, high: float, distribution: str = "LogNormal", *, probability: float = 0.95
    ) -> Prior:
        """The prior with a given equal-tailed interval, as papers state them.

        Parameters
        ----------
        low, high
            The bounds of the interval.
        distribution
            "LogNormal", "Gamma" or "InverseGamma" for a positive quantity, "Beta" or "LogitNormal"
            for a share, or "Normal".
        probability
            How much of the prior lies between the bounds.

        Returns
        -------
        Prior
            It prints as text that a model file takes too.

        Examples
        --------
        >>> import epibayes as eb
        >>> eb.Prior.from_interval(1.5, 6)
        LogNormal(mu=1.09861, sigma=0.353653)
        """
        return cls(distribution, **intervals.matching(distribution, low, high, probability))

    @staticmethod
    def is_written_in(text: str) -> bool:
        """Whether `text` starts like a prior: distributions are capitalised, functions are not."""
        return bool(_CALL.match(text))

    def __repr__(self) -> str:
        return self.expression.text

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that its arguments use."""
        return tuple(name for name in self.expression.names if name not in _CONSTANTS)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of its axes."""
        for keyword in getattr(self.expression.tree, "keywords", ()):
            if keyword.arg == "dims":
                items = getattr(keyword.value, "elts", [keyword.value])
                return tuple(str(getattr(item, "value", ast.unparse(item))) for item in items)
        return ()

    def check(self) -> None:
        """Refuse a distribution or an argument that PyMC does not have. It imports PyMC."""
        for node in filter(_is_distribution, ast.walk(self.expression.tree)):
            name = node.func.id  # type: ignore[attr-defined]
            accepted = _arguments_of(_family(name))
            for key in (k.arg for k in getattr(node, "keywords", ()) if k.arg not in accepted):
                meant = _ELSEWHERE.get(key, ())
                hint = nearest(next((word for word in meant if word in accepted), key), accepted)
                raise EpibayesError(f"{name} takes no '{key}'. {hint}")

    def build(self, name: str, value_of: Callable[[Expression], Any]) -> Any:
        """Add it to the current PyMC model. `value_of` evaluates an argument."""

        def argument(node: ast.expr) -> Any:
            if isinstance(node, ast.Constant):
                return node.value
            if isinstance(node, ast.Name) and node.id in _CONSTANTS:
                return _CONSTANTS[node.id]
            if _is_distribution(node):
                return call(node, lambda family, *a, **k: family.dist(*a, **k))
            if isinstance(node, ast.UnaryOp) and ast.unparse(node) == "-inf":
                return -np.inf
            if isinstance(node, ast.List) and _is_distribution(node.elts[0]):
                return [argument(item) for item in node.elts]
            return value_of(from_tree(node))

        def call(node: Any, make: Callable[..., Any]) -> Any:
            family = _family(node.func.id)
            keywords = {}
            for keyword in node.keywords:
                if keyword.arg == "shape":
                    keywords["shape"] = _shape(argument(keyword.value))
                elif keyword.arg != "dims":
                    keywords[keyword.arg] = argument(keyword.value)
            return make(family, *map(argument, node.args), **keywords)

        try:
            self.check()
            tree: Any = self.expression.tree
            extra = {"dims": self.dims or None, **_transform(tree.func.id)}
            return call(tree, lambda family, *a, **k: family(name, *a, **k, **extra))
        except Exception as error:  # PyMC refuses arguments with errors of every kind
            cause = str(error)
            if not isinstance(error, EpibayesError):
                cause = f"{cause.strip().partition(chr(10))[0].rstrip('.')}. Check its arguments."
            with about("parameters", name):
                raise EpibayesError(f'In the prior {name} = "{self}": {cause}') from None


_CONSTANTS: Mapping[str, Any] = {"None": None, "inf": np.inf, "True": True, "False": False}
# What other libraries call PyMC's arguments.
_ELSEWHERE: Mapping[Any, tuple[str, ...]] = {
    **dict.fromkeys(("mean", "loc", "meanlog"), ("mu",)),
    **dict.fromkeys(("sd", "std", "scale", "sdlog"), ("sigma", "beta")),
    **dict.fromkeys(("rate", "lambda"), ("lam", "beta")),
    **dict.fromkeys(("min", "low", "a"), ("lower", "alpha")),
    **dict.fromkeys(("max", "high", "b"), ("upper", "beta")),
}


def _transform(family: str) -> dict[str, Any]:
    """PyMC leaves a LogitNormal untransformed, so a sampler would run into its bounds."""
    from pymc.distributions import transforms

    return {"default_transform": transforms.logodds} if family == "LogitNormal" else {}


def _shape(value: Any) -> tuple[int, ...]:
    lengths = np.atleast_1d(value).astype(float)
    if (lengths < 1).any() or (lengths % 1).any() or not lengths.prod() <= MAX_ELEMENTS:
        raise EpibayesError(
            f"shape takes whole numbers of elements, up to {MAX_ELEMENTS:,} in all. For a gamma "
            "distribution's shape, write alpha."
        )
    return tuple(map(int, lengths))


def _is_distribution(node: Any) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "")[:1].isupper()


@functools.cache
def _families() -> dict[str, Any]:
    module = importlib.import_module("pymc.distributions")
    found = {key: getattr(module, key) for key in module.__all__ if key not in _UNAVAILABLE}
    return {key: family for key, family in found.items() if hasattr(family, "dist")}


def distribution_like(name: str) -> str | None:
    """PyMC's spelling of a distribution, given Stan's or R's, such as half_normal or dnorm."""
    folded = {key.lower(): key for key in _families()}
    key = name.replace("_", "").lower()
    short = {"norm": "normal", "lnorm": "lognormal", "unif": "uniform", "exp": "exponential"}
    return folded.get(key) or folded.get(short.get(key[1:], key[1:]) if key[:1] == "d" else "")


def _family(name: str) -> Any:
    if name not in _families():
        raise EpibayesError(f"PyMC has no distribution '{name}'. {nearest(name, _families())}")
    return _families()[name]


def _arguments_of(family: Any) -> list[str]:
    makers = [family.dist, getattr(family, "get_dists", family.dist)]
    named = [
        parameter.name
        for maker in makers
        for parameter in inspect.signature(maker).parameters.values()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
    return [key for key in dict.fromkeys([*named, "shape", "dims"]) if key not in _RESERVED]
