"""Priors as data: a PyMC distribution written as text."""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epibayes.dynamics.expressions import Expression, from_tree, parse
from epibayes.errors import EpibayesError, nearest

_CALL = re.compile(r"\s*(?:pm\.)?[A-Z]\w*\s*\(")
# These take code, not numbers.
_UNAVAILABLE = {"CustomDist", "DensityDist", "Simulator", "EulerMaruyama", "Distribution"}
_RESERVED = {"observed", "rng", "name", "transform", "default_transform", "total_size", "cls"}


class Prior:
    """A PyMC distribution with PyMC's arguments, which may be expressions of other parameters.

    >>> Prior("LogNormal", mu="log(2)", sigma=0.5, dims="stage")
    LogNormal(mu=log(2), sigma=0.5, dims='stage')

    Wherever a prior is expected, its text will do too.
    """

    def __init__(self, distribution: str, /, *arguments: Any, **keywords: Any) -> None:
        text = distribution.strip()
        if "(" not in text:
            written = [_written(value) for value in arguments]
            written += [
                f"{k}={repr(v) if k == 'dims' else _written(v)}" for k, v in keywords.items()
            ]
            text = f"{text}({', '.join(written)})"
        self.expression = parse(re.sub(r"\bpm\.", "", text))
        if not _is_distribution(self.expression.tree):
            raise EpibayesError(
                f'"{text}" is not a single distribution. Give the prior a name of its own, as in '
                'x = "Normal(mu=0, sigma=1)", and use that name in the expression.'
            )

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

    def build(self, name: str, value_of: Callable[[Expression], Any]) -> Any:
        """Add it to the current PyMC model. `value_of` evaluates an argument."""

        def argument(node: ast.expr) -> Any:
            if isinstance(node, ast.Constant):
                return node.value
            if isinstance(node, ast.Name) and node.id in _CONSTANTS:
                return _CONSTANTS[node.id]
            if _is_distribution(node):
                return call(node, lambda family, *a, **k: family.dist(*a, **k))
            if isinstance(node, ast.List) and _is_distribution(node.elts[0]):
                return [argument(item) for item in node.elts]
            return value_of(from_tree(node))

        def call(node: Any, make: Callable[..., Any]) -> Any:
            family = _family(node.func.id)
            accepted = _arguments_of(family)
            keywords = {}
            for keyword in node.keywords:
                if keyword.arg not in accepted:
                    raise EpibayesError(
                        f"{node.func.id} takes no '{keyword.arg}'. {nearest(keyword.arg, accepted)}"
                    )
                if keyword.arg == "shape":
                    keywords["shape"] = tuple(np.atleast_1d(argument(keyword.value)).astype(int))
                elif keyword.arg != "dims":
                    keywords[keyword.arg] = argument(keyword.value)
            return make(family, *map(argument, node.args), **keywords)

        try:
            return call(
                self.expression.tree,
                lambda family, *a, **k: family(name, *a, **k, dims=self.dims or None),
            )
        except (TypeError, ValueError, NotImplementedError, AttributeError) as error:
            remedy = "" if isinstance(error, EpibayesError) else ". Check its arguments."
            raise EpibayesError(f'In the prior {name} = "{self}": {error}{remedy}') from None


_CONSTANTS: Mapping[str, Any] = {"None": None, "inf": np.inf, "True": True, "False": False}


def _written(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_written, value))}]"
    return str(value)


def _is_distribution(node: Any) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "")[:1].isupper()


def _family(name: str) -> Any:
    import pymc

    known = [
        key
        for key in pymc.distributions.__all__
        if hasattr(getattr(pymc.distributions, key), "dist") and key not in _UNAVAILABLE
    ]
    if name not in known:
        raise EpibayesError(f"PyMC has no distribution '{name}'. {nearest(name, known)}")
    return getattr(pymc.distributions, name)


def _arguments_of(family: Any) -> list[str]:
    makers = [family.dist, getattr(family, "get_dists", family.dist)]
    named = [
        parameter.name
        for maker in makers
        for parameter in inspect.signature(maker).parameters.values()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
    return [key for key in dict.fromkeys([*named, "shape", "dims"]) if key not in _RESERVED]
