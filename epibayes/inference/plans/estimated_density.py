"""A chain's log-posterior on the real line, with its likelihood from the particle filter."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from epibayes.dynamics.stochastic.filtering import SEED
from epibayes.inference.density.model import build_model
from epibayes.specification.declaration import Declaration


class EstimatedDensity:
    """The priors on PyMC's unconstrained scale, times an unbiased estimate of the likelihood.

    A whole-number parameter is the rounding of a real coordinate, whose density is flat over each
    unit interval. So one sampler moves both kinds.
    """

    def __init__(self, study: Declaration, steps: float) -> None:
        import pytensor
        import pytensor.tensor as pt
        from pymc.pytensorf import compile
        from pytensor.graph.replace import graph_replace

        # The filter is taken out of the model, so that each call can give it a seed of its own.
        model = build_model(study, steps, False)
        estimate = model["particle_filter"].owner
        self._kernel, self._steps, arrays = (
            estimate.op.kernel,
            estimate.op.steps,
            estimate.inputs[:3],
        )
        free = [rv for rv in model.free_RVs if rv.name != SEED]
        others = [*model.observed_RVs, *(p for p in model.potentials if p.owner is not estimate)]
        kept = list(dict.fromkeys([*free, *(model[name] for name in study.definitions.custom)]))
        self._names, self._kept = [rv.name for rv in free], [value.name for value in kept]
        point = model.initial_point()
        x, pieces, forward, whole = pt.dvector("x"), {}, [], list[bool]()
        given = [rv.type() for rv in free]
        for rv, own in zip(free, given, strict=True):
            start = point[model.rvs_to_values[rv].name]
            piece = x[len(whole) : len(whole) + start.size].reshape(start.shape)
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            discrete = not rv.dtype.startswith("float")
            piece = pt.round(piece, mode="half_to_even").astype(rv.dtype) if discrete else piece
            pieces[value] = value.type.filter_variable(pt.specify_shape(piece, start.shape))
            forward.append((transform.forward(own, *rv.owner.inputs) if transform else own).ravel())
            whole += [discrete] * start.size
        self.whole, self.size = np.array(whole), len(whole)
        outputs = [model.logp([*free, *others]), *model.replace_rvs_by_values([*arrays, *kept])]
        outputs = graph_replace(outputs, pieces, strict=False)
        self._inputs = compile([x], outputs[:4], mode="NUMBA", on_unused_input="ignore")
        self._inputs.trust_input = True
        self._backward = pytensor.function([x], outputs[4:], mode="FAST_COMPILE")
        joined = graph_replace(
            pt.concatenate(forward), dict(zip(free, given, strict=True)), strict=False
        )
        self._forward = pytensor.function(
            given, joined, mode="FAST_COMPILE", allow_input_downcast=True
        )

    def __call__(self, x: np.ndarray, seed: int, particles: int) -> float:
        """The estimate from one pass of the filter."""
        prior, *arrays = self._inputs(np.ascontiguousarray(x))
        if not math.isfinite(prior):
            return -math.inf
        return float(prior + self._kernel.run(self._steps, *arrays, particles, seed).terms.sum())

    def unconstrain(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Draws as (draw, coordinate), without any that lie on a bound."""
        draws = zip(*(values[name] for name in self._names), strict=True)
        with np.errstate(all="ignore"):
            x = np.array([self._forward(*draw) for draw in draws], dtype=float)
        x += self.whole * rng.uniform(-0.5, 0.5, x.shape)
        return x[np.isfinite(x).all(axis=1)]

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `unconstrain`."""
        with np.errstate(all="ignore"):
            columns = zip(
                *([np.array(v, float) for v in self._backward(row)] for row in x), strict=True
            )
        return {name: np.array(column) for name, column in zip(self._kept, columns, strict=True)}
