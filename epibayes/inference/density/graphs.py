"""What `Density` needs of a PyMC model: tapes where possible, and otherwise Numba's code."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import graph_inputs

from epibayes import compat
from epibayes.inference.density.tapes.recorder import Unsupported
from epibayes.inference.density.tapes.tracing import record
from epibayes.inference.density.targets import NoGradient
from epibayes.inference.density.transforms import Transforms

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


Shapes = Mapping[Any, tuple[int, ...]]
_POISSON = 1e10  # the size beyond which a negative binomial is a Poisson, to rounding


def log_density(model: pm.Model) -> tuple[Any, list[tuple[int, ...]], dict[str, np.ndarray]]:
    """The program, the shape of each unconstrained variable, and the program's data by name."""
    for variable in model.discrete_value_vars:
        raise NoGradient(
            f"'{variable.name}' is discrete, so it has no gradient. Use the smc sampler."
        )
    settings: dict[str, np.ndarray] = {}
    data = {}

    def declare(key: str, value: np.ndarray, variable: TensorVariable = None) -> TensorVariable:
        variable = pt.tensor(shape=value.shape, dtype="float64") if variable is None else variable
        settings[key], data[variable] = value, value.shape
        return variable

    terms = _terms(model)
    jacobian = declare("jacobian", np.ones(())) * _log_jacobian(model)
    total = pt.add(jacobian, *(term.sum() for term in terms.values()))
    for variable in model.data_vars:
        if isinstance(variable, SharedVariable):
            declare(f"data {variable.name}", np.asarray(variable.get_value()), variable)
    inputs = _unconstrained_shapes(model)
    try:
        program: Any = record([total], inputs, data)
    except Unsupported:
        program = _Compiled(total, inputs, data)
    return program, list(inputs.values()), settings


def _terms(model: pm.Model) -> dict[Any, Any]:
    """The log-density of each variable and potential, without Jacobians."""
    own = {rv: _negative_binomial(rv, model.rvs_to_values[rv]) for rv in model.observed_RVs}
    own = {rv: term for rv, term in own.items() if term is not None}
    rest = [v for v in (*model.free_RVs, *model.observed_RVs, *model.potentials) if v not in own]
    terms = [*model.logp(rest, False, False), *model.replace_rvs_by_values(list(own.values()))]
    return dict(zip([*rest, *own], terms, strict=True))


def _negative_binomial(rv: TensorVariable, y: TensorVariable) -> Any:
    """The log-density in terms of the mean, if `rv` is a negative binomial that was given one.

    PyMC goes by way of p = alpha / (mean + alpha), which takes several times the work.
    """

    def operands(variable: TensorVariable, name: str) -> list[Any]:
        op = getattr(variable.owner and variable.owner.op, "scalar_op", None)
        return list(map(bare, variable.owner.inputs)) if type(op).__name__ == name else []

    def bare(variable: TensorVariable) -> TensorVariable:
        padded = variable.owner and getattr(variable.owner.op, "is_left_expand_dims", False)
        return bare(variable.owner.inputs[0]) if padded else variable

    def same(a: Any, b: Any) -> bool:
        return a is b or (hasattr(a, "data") and hasattr(b, "data") and a.equals(b))

    if type(rv.owner.op).__name__ != "NegBinomialRV":
        return None
    alpha, p = map(bare, rv.owner.op.dist_params(rv.owner))
    # PyMC 5 writes p as alpha / (mean + alpha), and PyMC 6 as sigmoid(log(alpha) - log(mean)).
    if ratio := operands(p, "TrueDiv"):
        found = operands(ratio[1], "Add")[::-1] if same(ratio[0], alpha) else []
    else:
        logs = [log for odds in operands(p, "Sigmoid") for log in operands(odds, "Sub")]
        found = [value for log in logs for value in operands(log, "Log")]
    if len(found) != 2 or not same(found[0], alpha):
        return None
    mean, y = found[1].astype("float64"), y.astype("float64")
    size = pt.minimum(alpha.astype("float64"), _POISSON)
    term = pt.gammaln(y + size) - (y + size) * pt.log(mean + size) - pt.gammaln(y + 1)
    term += pt.switch(pt.eq(y, 0), 0, y * pt.log(mean)) + (size * pt.log(size) - pt.gammaln(size))
    return pt.switch(mean >= 0, term, -np.inf)


def _log_jacobian(model: pm.Model) -> TensorVariable:
    terms = [
        transform.log_jac_det(model.rvs_to_values[variable], *variable.owner.inputs).sum()
        for variable in model.free_RVs
        if (transform := model.rvs_to_transforms[variable])
    ]
    return model.replace_rvs_by_values([pt.add(pt.constant(0.0), pt.constant(0.0), *terms)])[0]


def _unconstrained(model: pm.Model, rv: TensorVariable) -> TensorVariable:
    transform = model.rvs_to_transforms[rv]
    return transform.forward(rv, *rv.owner.inputs) if transform else rv


def _shape(variable: TensorVariable) -> tuple[int, ...]:
    static = variable.type.shape
    return _evaluated(variable.shape) if None in static else tuple(static)


def _unconstrained_shapes(model: pm.Model) -> dict[Any, tuple[int, ...]]:
    return {model.rvs_to_values[rv]: _shape(_unconstrained(model, rv)) for rv in model.free_RVs}


def _evaluated(shape: Any) -> tuple[int, ...]:
    """Folding first infers a variable's shape, which would otherwise be found by drawing it."""
    with pytensor.config.change_flags(cxx=""):
        (folded,) = pm.pytensorf.constant_fold([shape], raise_not_constant=False)
        known = isinstance(folded, np.ndarray)
        return tuple(map(int, folded if known else folded.eval(mode="FAST_COMPILE")))


@functools.lru_cache(maxsize=16)
def transforms(model: pm.Model) -> Transforms:
    """The maps between the model's free variables and one unconstrained vector."""
    variables = {rv: _shape(rv) for rv in model.free_RVs}
    free = _unconstrained_shapes(model)
    plain = {rv: rv.type() for rv in variables}
    outputs = [_unconstrained(model, rv) + 0 for rv in variables]
    # On PyTensor 2, graph_replace fails where one replaced variable is an input of another.
    clones = clone_get_equiv(list(plain), outputs, False, False, dict(plain))
    forward = [clones[output] for output in outputs]
    return Transforms(
        {rv.name: shape for rv, shape in variables.items()},
        _by_rows(model.replace_rvs_by_values(list(variables)), free),
        _by_rows(forward, {plain[rv]: shape for rv, shape in variables.items()}),
    )


def _by_rows(outputs: list[Any], inputs: Shapes) -> Any:
    try:
        return record(outputs, inputs, {})
    except Unsupported:
        x, rows = pt.dvector(), pt.dmatrix()
    flat = pt.concatenate([output.ravel() for output in outputs])
    many = vectorize_graph(graph_replace(flat, _parts(x, inputs), strict=False), {x: rows})
    return pytensor.function([rows], many, mode="FAST_COMPILE")


def _parts(vector: TensorVariable, shapes: Shapes) -> dict[Any, Any]:
    parts, start = {}, 0
    for variable, shape in shapes.items():
        stop = start + math.prod(shape)
        part = vector[start:stop].reshape(shape) if shape else vector[start]
        parts[variable], start = part.astype(variable.dtype), stop
    return parts


class _Compiled:
    """A graph that no tape can hold, behind the same C entry point, by PyTensor's Numba backend."""

    def __init__(self, total: TensorVariable, inputs: Shapes, data: Shapes) -> None:
        import numba

        size, length = (sum(map(math.prod, part.values())) for part in (inputs, data))
        x, packed = pt.tensor(shape=(size,)), pt.tensor(shape=(length,))
        shared = (v for v in graph_inputs([total]) if isinstance(v, SharedVariable))
        swaps = {v: pt.as_tensor(v.get_value()) for v in shared if v not in data}
        total = graph_replace(total, swaps | _parts(x, inputs) | _parts(packed, data), strict=False)
        total = pm.pytensorf.rewrite_pregrad(total)
        outputs = [total, pt.grad(total, x, disconnected_inputs="ignore")]
        reals = numba.types.CPointer(numba.float64)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(Cannot cache|contiguous arrays)")
            options = {"mode": "NUMBA", "on_unused_input": "ignore"}
            inner = compat.numba_function(pm.pytensorf.compile([x, packed], outputs, **options))

            @numba.cfunc(numba.int64(reals, reals, reals, reals))
            def function(x: Any, gradient: Any, value: Any, data: Any) -> int:
                try:
                    logp, slopes = inner(numba.carray(x, size), numba.carray(data, length))
                except Exception:
                    return 1
                numba.carray(value, ())[()] = logp
                for i in range(size):
                    gradient[i] = slopes[i]
                return 0

        self.function = function

    def bind(self, data: np.ndarray) -> Any:
        return SimpleNamespace(function=self.function, context=data)
