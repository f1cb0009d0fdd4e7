"""Whether a study has a reproduction number, judged without sampling at the priors' centres."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.special

from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import from_tree
from epibayes.dynamics.grid import Points
from epibayes.dynamics.next_generation.equilibrium import Timing
from epibayes.dynamics.next_generation.numbers import STAND_IN
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError
from epibayes.specification import walks
from epibayes.specification.parameters import Definition, Parameters
from epibayes.specification.priors import Prior
from epibayes.specification.values import Values

_AROUND = np.array([0, -0.013, 0.011])  # so that no prior sits on a special value, such as 1
# A central value of common priors, from their arguments. Any other is taken at 1/2.
_CENTRES: dict[str, Callable[..., np.ndarray]] = {
    "Normal": lambda mu=0, *_, **__: mu,
    "StudentT": lambda nu, mu=0, *_, **__: mu,
    "LogNormal": lambda mu=0, *_, **__: np.exp(mu),
    "LogitNormal": lambda mu=0, *_, **__: scipy.special.expit(mu),
    "HalfNormal": lambda sigma=1, **_: 0.6745 * sigma,
    "Exponential": lambda lam=1, scale=None: np.log(2) * (1 / lam if scale is None else scale),
    "Uniform": lambda lower=0, upper=1: (lower + upper) / 2,
    "DiscreteUniform": lambda lower, upper: (lower + upper) / 2,
    "Poisson": lambda mu: mu,
    "Dirichlet": lambda a: a / a.sum(axis=0),
    "Gamma": lambda alpha=1, beta=1, mu=None, **_: alpha / beta if mu is None else mu,
    "Beta": lambda alpha=1, beta=1, mu=None, **_: alpha / (alpha + beta) if mu is None else mu,
    "TruncatedNormal": lambda mu=0, sigma=1, lower=-np.inf, upper=np.inf: np.clip(
        mu, np.minimum(lower + sigma / 2, (lower + upper) / 2), np.maximum(upper - sigma / 2, lower)
    ),
}


def typical(
    definitions: Parameters, dimensions: Mapping[str, Sequence[object]], clock: Clock
) -> Values:
    """The parameters in three draws: each prior at its centre, and a little to either side."""
    given = {walks.SEED: np.zeros((1, len(_AROUND)))} if walks.SEED in definitions else {}
    values = Values(definitions, given, clock)
    for name in (name for name in definitions.order if name in definitions.priors):
        centre = _centre(definitions.priors[name], values, dimensions)
        given[name] = centre + _AROUND * np.where(centre == 0, 1, centre)
    return values


def _centre(prior: Prior, values: Values, dimensions: Mapping[str, Sequence[object]]) -> np.ndarray:
    call = prior.expression.tree
    assert isinstance(call, ast.Call)
    centre, shape = NUMPY.constant(0.5), [len(dimensions.get(dim, "1")) for dim in prior.dims]

    def value(node: ast.expr) -> np.ndarray:
        return values.evaluate(from_tree(node))[..., :1]

    # A mistake in the arguments is reported when the prior is built.
    with contextlib.suppress(KeyError, TypeError, ValueError), np.errstate(all="ignore"):
        named = {str(k.arg): k.value for k in call.keywords if k.arg != "dims"}
        if "shape" in named:
            shape = [int(length) for length in value(named.pop("shape")).ravel()]
        arguments, keywords = [*map(value, call.args)], {k: value(v) for k, v in named.items()}
        shape = shape or [
            *max((x.shape[:-2] for x in (*arguments, *keywords.values())), default=())
        ]
        centre = NUMPY.constant(0) + _CENTRES[ast.unparse(call.func)](*arguments, **keywords)
    fits = centre.shape[:-2] == tuple(shape[len(shape) + 2 - centre.ndim :])
    return np.broadcast_to(centre if fits else 0.5, (*shape, 1, 1))


def initial_state(values: Values, initial: Mapping[str, Definition]) -> dict[str, np.ndarray]:
    """The values of a study's `initial_state`."""
    state: dict[str, np.ndarray] = {}

    def lookup(name: str) -> np.ndarray:
        return state[name] if name in state else values(name)

    for name, definition in initial.items():
        state[name] = values.evaluate(definition, lookup=lookup)
    return state


def why_missing(system: System, values: Values, initial: Mapping[str, Definition]) -> str | None:
    """Why a system has no R0 at these values. None if it has, or if they cannot be worked out."""
    try:
        matrix = system.next_generation
    except EpibayesError as error:
        return str(error)

    # A seasonal rate may touch zero at the very start.
    points = Points.after(values.clock, [0.01])

    def first(value: np.ndarray) -> np.ndarray:
        return value.reshape(-1, *value.shape[-2:])[0]  # of the units

    try:
        if matrix.folds:  # one stratum shows whether the flows can be linearised
            matrix = matrix.base
            named = (k for k in matrix.system.parameters if k in values.parameters)
            parameters = dict.fromkeys(matrix.system.parameters, NUMPY.constant(STAND_IN))
            parameters |= {
                k: abs(values(k)).reshape(-1, *values(k).shape[-2:]).max(0) for k in named
            }
            state = dict.fromkeys(matrix.system.compartments, NUMPY.constant(1))
        else:
            parameters = {name: first(values(name, points)) for name in system.parameters}
            state = {name: first(size) for name, size in initial_state(values, initial).items()}
    except (EpibayesError, KeyError):
        return None  # a run reports that mistake where it belongs
    start = matrix.activity(parameters, NUMPY).undone(state, NUMPY)
    found = matrix.at(parameters | start, Timing(), NUMPY)
    if matrix is not system.next_generation:
        return next((reason for reason in found.faults if "proportional" in reason), None)
    if matrix.reason(found):  # unless that is only because a population starts empty
        found = matrix.basic(parameters, state, {}, Timing(), NUMPY)
    return matrix.reason(found)
