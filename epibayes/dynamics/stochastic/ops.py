"""The particle filter's estimate as a PyTensor Op."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from epibayes.compat import Differentiable
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.stochastic.filtering import SEED, FilterKernel
from epibayes.dynamics.stochastic.mechanism import Steps
from epibayes.dynamics.stochastic.weights import fingerprint


class Estimate(Differentiable, Op):
    """(initial, values, known, salt) -> the log-likelihood. The salt only moves the seed."""

    def __init__(self, kernel: FilterKernel, steps: Steps, particles: int, seed: int) -> None:
        self.kernel, self.steps, self.particles, self.seed = kernel, steps, particles, seed

    def __str__(self) -> str:
        return "ParticleFilter"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [pt.dscalar()])

    def total(self, initial: Any, values: Any, known: Any, salt: Any) -> float:
        """The estimate, from arrays."""
        seed = fingerprint(np.uint64(self.seed), np.array(salt, float))
        result = self.kernel.run(self.steps, initial, values, known, self.particles, seed)
        return float(result.terms.sum())

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        outputs[0][0] = np.asarray(self.total(*inputs))

    def gradients(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError("The particle filter has no gradient. Use Metropolis or SMC.")


@register_funcify_and_cache_key(Estimate)
def _in_numba(op: Estimate, node: Apply | None = None, **kwargs: Any) -> tuple[Any, None]:
    """The kernel holds addresses, so it is called through Python, and the caller is not cached."""
    total = op.total

    @numba_njit
    def estimate(initial: Any, values: Any, known: Any, salt: Any) -> Any:
        with numba.objmode(result="float64"):
            result = total(initial, values, known, salt)
        return np.array(result)

    return estimate, None


def flattened(
    kernel: FilterKernel,
    grid: Grid,
    initial: Sequence[TensorVariable],
    parameters: Sequence[TensorVariable],
    known: Sequence[TensorVariable],
) -> tuple[Steps, list[TensorVariable]]:
    """The steps, and the initial state, values and known parts as `FilterKernel.run` takes them."""
    points = len(grid.points.time)
    lengths = [1 if value.type.shape in ((), (1,)) else points for value in parameters]
    # The kernel does not check bounds, so the lengths are checked here.
    pieces = [pt.specify_shape(p.ravel(), (k,)) for p, k in zip(parameters, lengths, strict=True)]
    table = pt.stack(known, axis=1) if known else pt.zeros((len(grid.ends), 0))
    arrays = [pt.stack(initial), pt.concatenate([*pieces, pt.zeros(1)]), table]
    return kernel.generated.steps(grid, lengths), [array.astype("float64") for array in arrays]


def estimate(
    kernel: FilterKernel, steps: Steps, inputs: list[TensorVariable], particles: int, seed: int
) -> TensorVariable:
    """The log-likelihood. Its `tag.seeding` names the variables whose values move the seed."""
    variables = _seeding(inputs)
    salt = pt.concatenate([*(rv.ravel() for rv in variables), pt.zeros(0)])
    term = Estimate(kernel, steps, particles, seed)(*inputs, salt)
    term.tag.seeding = [rv.name for rv in variables]
    return term


def _seeding(inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
    """The current PyMC model's continuous variables behind `inputs`, to give each its own noise.

    If all are discrete, every value would keep one estimate for ever, and its error would never
    average out. The model then gets a variable for the purpose.
    """
    import pymc as pm

    model = pm.Model.get_context(error_if_none=False)
    above = set(ancestors(inputs))
    free = [rv for rv in (model.free_RVs if model else ()) if rv in above]
    continuous = [rv for rv in free if rv.dtype.startswith("float")]
    if free and not continuous:
        return [model[SEED] if model.name_for(SEED) in model.named_vars else pm.Normal(SEED)]
    return continuous
