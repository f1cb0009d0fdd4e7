"""A PyMC model's graphs, interpreted for many draws at once. Nothing here is compiled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epibayes.arrays import ByName, Floats

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable


def batched(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Any:
    """An interpreted function with a leading axis of draws on each input and output."""
    import pytensor
    import pytensor.tensor as pt
    from pymc.logprob.utils import local_remove_check_parameter
    from pytensor.compile.mode import Mode
    from pytensor.graph.replace import clone_replace, vectorize_graph
    from pytensor.graph.rewriting.basic import in2out
    from pytensor.graph.rewriting.utils import rewrite_graph

    single = [variable.type() for variable in inputs]
    graph = clone_replace(list(outputs), dict(zip(inputs, single, strict=True)))
    # Checks of arguments have no batched form, and would run once for each draw.
    graph = rewrite_graph(graph, include=(), custom_rewrite=in2out(local_remove_check_parameter))
    many = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in single]
    results = vectorize_graph(graph, dict(zip(single, many, strict=True)))
    return pytensor.function(many, results, mode=Mode("py", None), on_unused_input="ignore")


def at_draws(model: pm.Model, outputs: Mapping[str, Any], values: ByName) -> dict[str, Floats]:
    """Graphs of a model's free variables, for draws of those along the first axis."""
    given = [np.asarray(values[v.name], dtype=v.dtype) for v in model.free_RVs]
    with np.errstate(all="ignore"):
        found = batched(model.free_RVs, list(outputs.values()))(*given)
    return {
        name: np.broadcast_to(value, (len(given[0]), *value.shape[value.ndim - graph.ndim :]))
        for (name, graph), value in zip(outputs.items(), found, strict=True)
    }


def log_priors(model: pm.Model, values: ByName) -> dict[str, Floats]:
    """The log-density of each free variable, on the scale on which it was declared."""
    import pymc as pm

    return at_draws(model, {v.name: pm.logp(v, v, False).sum() for v in model.free_RVs}, values)
