"""A PyMC model compiled once, for optimisation, for NUTS in any basis, and for other data."""

from __future__ import annotations

import copy
import ctypes
import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from epibayes import compat
from epibayes.errors import EpibayesError

# Above this many parameters, a dense change of basis costs more than it saves.
MAX_DENSE = 400
_POINTER = ctypes.POINTER(ctypes.c_double)


class Density:
    """The log-posterior of a model as a function of one unconstrained vector.

    Its compiled form takes z, with x = shift + scale z. The basis, the model's `pm.Data`, a weight
    for each observation and one for the Jacobian all sit in one shared vector, so changing any of
    them compiles nothing.
    """

    def __init__(self, model: Any) -> None:
        import nutpie
        import pymc as pm
        import pytensor.tensor as pt
        from pytensor.compile import SharedVariable
        from pytensor.graph.replace import graph_replace
        from pytensor.graph.traversal import graph_inputs

        for variable in model.discrete_value_vars:
            raise EpibayesError(
                f"'{variable.name}' is discrete, so it has no gradient. Use the smc sampler."
            )
        self.model = model
        self.shapes = [_shape(model.rvs_to_values[rv], rv, model) for rv in model.free_RVs]
        self.size = sum(map(math.prod, self.shapes))
        self.dense = self.size <= MAX_DENSE
        terms = model.logp(model.free_RVs + model.observed_RVs + model.potentials, False, False)
        jacobian = _log_jacobian(model)
        shared = [v for v in graph_inputs([*terms, jacobian]) if isinstance(v, SharedVariable)]
        data = [v for v in shared if v.name in model.named_vars]
        self._settings: dict[Any, np.ndarray] = {
            "shift": np.zeros(self.size),
            "scale": np.eye(self.size) if self.dense else np.ones(self.size),
            "jacobian": np.array(1.0),
            **{("data", v.name): v.get_value() for v in data},
            **{("weight", rv.name): np.ones(_evaluated(rv.shape)) for rv in model.observed_RVs},
        }
        with pm.Model(model=None) as wrapper:
            z = pm.Flat("z", shape=self.size)
            packed = pm.Data("settings", self._packed(), shape=self._packed().shape)
            shapes = [np.shape(value) for value in self._settings.values()]
            part = dict(zip(self._settings, _split(packed, shapes), strict=True))
            x = part["shift"] + (pt.dot(part["scale"], z) if self.dense else part["scale"] * z)
            swaps = dict(zip(model.value_vars, _split(x, self.shapes), strict=True))
            for v in shared:
                swaps[v] = part["data", v.name].astype(v.dtype) if v in data else v.get_value()
            first = len(model.free_RVs)
            for i, rv in enumerate(model.observed_RVs, first):
                if terms[i].ndim == rv.ndim:
                    terms[i] = terms[i] * part["weight", rv.name]
            total = pt.add(part["jacobian"] * jacobian, *(term.sum() for term in terms))
            swaps = {old: pt.as_tensor(new) for old, new in swaps.items()}
            pm.Potential("logp", graph_replace(total, swaps, strict=False))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(Cannot cache|contiguous arrays)")
            self._compiled = nutpie.compile_pymc_model(wrapper, freeze_model=False)

    def _packed(self) -> np.ndarray:
        return np.concatenate([np.ravel(value) for value in self._settings.values()]).astype(float)

    def _with(self, changes: Mapping[Any, Any]) -> Density:
        other = copy.copy(self)
        other._settings = dict(self._settings)
        for key, value in changes.items():
            other._settings[key] = np.broadcast_to(value, np.shape(self._settings[key]))
        other._compiled = self._compiled.with_data(settings=other._packed())
        return other

    def with_data(self, data: Mapping[str, Any]) -> Density:
        """The same with other values, of the same shapes, in its `pm.Data`."""
        return self._with({("data", name): value for name, value in data.items()})

    def with_weights(self, weights: Mapping[str, Any]) -> Density:
        """The same with each observation's log-density weighted. A weight of 0 leaves it out."""
        return self._with({("weight", name): value for name, value in weights.items()})

    def without_jacobian(self) -> Density:
        """The density of the parameters as declared, whose maximum is the usual MAP estimate."""
        return self._with({"jacobian": 0.0})

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density and its gradient; -inf and zeros where either is not finite."""
        x, gradient, value = np.ascontiguousarray(x, float), np.zeros(self.size), np.zeros(1)
        pointers = (array.ctypes.data_as(_POINTER) for array in (x, gradient, value))
        function = self._compiled.compiled_logp_func.ctypes
        if function(self.size, *pointers, self._compiled.user_data.ctypes.data):
            return -np.inf, np.zeros(self.size)
        return float(value[0]), gradient

    def nuts(self, shift: np.ndarray, scale: np.ndarray, **options: Any) -> tuple[np.ndarray, Any]:
        """Run nutpie on z, from points within one unit of 0: x (chain, draw, size), and statistics.

        `scale` is a square root of the covariance, or the standard deviations if not `dense`.
        """
        import nutpie

        compiled = self._with({"shift": shift, "scale": scale})._compiled
        options = {"save_warmup": False, **compat.low_rank_options(), **options}
        # A blocking run would swallow Ctrl-C and return its draws so far as if they were all.
        sampler = nutpie.sample(compiled, blocking=False, **options)
        try:
            groups = compat.groups_of(sampler.wait())
        except KeyboardInterrupt:
            sampler.cancel()
            raise
        z = groups["posterior"]["z"].to_numpy()
        return shift + (z @ scale.T if self.dense else z * scale), groups["sample_stats"]

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The model's free variables for each row of `x`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        blocks = zip(np.split(x, ends, axis=1), self.shapes, strict=True)
        values = self._transforms[0](*(block.reshape(len(x), *shape) for block, shape in blocks))
        return {rv.name: value for rv, value in zip(self.model.free_RVs, values, strict=True)}

    def unconstrain(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The inverse of `constrain`."""
        with np.errstate(all="ignore"):
            blocks = self._transforms[1](*(values[rv.name] for rv in self.model.free_RVs))
        return np.concatenate([block.reshape(len(block), -1) for block in blocks], axis=1)

    @property
    def _transforms(self) -> tuple[Any, Any]:
        return _transforms(self.model)


@functools.lru_cache(maxsize=16)
def _transforms(model: Any) -> tuple[Any, Any]:
    """Both directions for many draws at once. They are cheap, so they are not compiled."""
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph.replace import vectorize_graph

    def batched(inputs: list[Any], outputs: list[Any]) -> Any:
        many = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
        results = vectorize_graph(outputs, dict(zip(inputs, many, strict=True)))
        return pytensor.function(many, results, mode="FAST_COMPILE", on_unused_input="ignore")

    variables, transforms = model.free_RVs, model.rvs_to_transforms
    forward = [transforms[v].forward(v, *v.owner.inputs) if transforms[v] else v for v in variables]
    backward = model.replace_rvs_by_values(variables)
    return batched(model.value_vars, backward), batched(variables, forward)


def _evaluated(shape: Any) -> tuple[int, ...]:
    from pymc.pytensorf import constant_fold

    (folded,) = constant_fold([shape], raise_not_constant=False)
    return tuple(
        map(int, folded if isinstance(folded, np.ndarray) else folded.eval(mode="FAST_COMPILE"))
    )


def _shape(value: Any, variable: Any, model: Any) -> tuple[int, ...]:
    if None not in value.type.shape:
        return tuple(value.type.shape)
    transform = model.rvs_to_transforms[variable]
    free = transform.forward(variable, *variable.owner.inputs) if transform else variable
    return _evaluated(free.shape)


def _log_jacobian(model: Any) -> Any:
    import pytensor.tensor as pt

    terms = [
        transform.log_jac_det(model.rvs_to_values[variable], *variable.owner.inputs).sum()
        for variable in model.free_RVs
        if (transform := model.rvs_to_transforms[variable])
    ]
    return model.replace_rvs_by_values([pt.add(pt.constant(0.0), pt.constant(0.0), *terms)])[0]


def _split(vector: Any, shapes: list[Any]) -> list[Any]:
    parts, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(vector[start:stop].reshape(shape) if shape else vector[start])
        start = stop
    return parts
