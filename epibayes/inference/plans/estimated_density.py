"""A chain's log-posterior on the real line, with its likelihood from the particle filter."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from epibayes.inference.density.model import prior_model
from epibayes.simulation.processes.stochastic import filter_of
from epibayes.simulation.processes.table import process_of
from epibayes.simulation.runs import Run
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

        model, values = prior_model(study)
        run = Run(
            study, process_of(study), values, study.fitted_index, steps, np.zeros(1, np.int64)
        )
        self._kernel = filter_of(run).kernel
        self._steps, arrays = filter_of(run).in_pytensor(run.inputs(), run.series)
        self._names = [rv.name for rv in model.free_RVs]
        x, pieces, forward, whole = pt.dvector("x"), {}, [], []
        given = [rv.type() for rv in model.free_RVs]
        for rv, own, start in zip(
            model.free_RVs, given, model.initial_point().values(), strict=True
        ):
            piece = x[len(whole) : len(whole) + start.size].reshape(start.shape)
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            discrete = not rv.dtype.startswith("float")
            piece = pt.round(piece, mode="half_to_even").astype(rv.dtype) if discrete else piece
            pieces[value] = value.type.filter_variable(pt.specify_shape(piece, start.shape))
            forward.append((transform.forward(own, *rv.owner.inputs) if transform else own).ravel())
            whole += [discrete] * start.size
        self.whole, self.size = np.array(whole), len(whole)
        outputs = [model.logp(), *model.replace_rvs_by_values([*arrays, *model.free_RVs])]
        outputs = graph_replace(outputs, pieces, strict=False)
        self._inputs = compile([x], outputs[:4], mode="NUMBA", on_unused_input="ignore")
        self._inputs.trust_input = True
        self._backward = pytensor.function([x], outputs[4:], mode="FAST_COMPILE")
        joined = graph_replace(
            pt.concatenate(forward), dict(zip(model.free_RVs, given, strict=True)), strict=False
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
        return {name: np.array(column) for name, column in zip(self._names, columns, strict=True)}
