"""Every difference between the two supported stacks.

Python 3.11 has PyMC 5, PyTensor 2 and ArviZ 0; later Pythons have PyMC 6, PyTensor 3 and ArviZ 1.
"""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.metadata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


# ArviZ 0.23 announces its successor whenever PyMC imports it.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)


class Differentiable:
    """For an Op that states its reverse-mode derivative once, in `gradients`."""

    def gradients(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """The cotangents of the inputs, given those of the outputs."""
        raise NotImplementedError(f"{self} has no gradient: second derivatives are not available.")

    if importlib.metadata.version("pytensor").startswith("2."):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.gradients(inputs, outputs, cotangents)

    else:

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.gradients(inputs, outputs, cotangents)


def vectorize_with(kind: type, rule: Callable[..., Any]) -> None:
    """Tell `vectorize_graph` how to batch an Op. PyTensor keeps that table under a private name."""
    from pytensor.graph.replace import _vectorize_node

    _vectorize_node.register(kind, rule)


def arviz() -> Any:
    """ArviZ's statistics, without its plots where the two can be imported apart."""
    old = importlib.metadata.version("arviz").startswith("0.")
    return importlib.import_module("arviz" if old else "arviz_stats")


def to_idata(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    """Datasets by group name, as the container that the installed ArviZ works on."""
    import xarray

    if arviz().__name__ == "arviz":
        return arviz().InferenceData(attrs=dict(attrs), **groups)
    tree = xarray.DataTree.from_dict(dict(groups))
    tree.attrs.update(attrs)
    return tree


def groups_of(idata: Any) -> dict[str, Any]:
    """The inverse of `to_idata`: plain datasets by group name."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def power_scaling(draws: Any, log_density: Any) -> Any:
    """ArviZ's sensitivity of each column of `draws` to a power of one factor of the posterior."""
    import xarray

    az = arviz()
    posterior = xarray.Dataset({"x": (("chain", "draw", "column"), draws[None])})
    factor = xarray.Dataset({"factor": (("chain", "draw"), log_density[None])})
    data = to_idata({"posterior": posterior, "log_prior": factor}, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = az.psens(data, component="prior") if hasattr(az, "psens") else az.psense(data)
    return found["x"].to_numpy()


def loo(idata: Any) -> tuple[Any, Any, float, float]:
    """ArviZ's PSIS-LOO: each observation's elpd and Pareto k, the limit for k, and p_loo."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = arviz().loo(idata, pointwise=True)
    terms, p = (found.elpd_i, found.p) if hasattr(found, "elpd_i") else (found.loo_i, found.p_loo)
    return terms.to_numpy().ravel(), found.pareto_k.to_numpy().ravel(), found.good_k, float(p)


def numba_function(compiled: Any) -> Any:
    """The Numba function inside one that PyTensor compiled, which has no public way to it."""
    return compiled.vm.jit_fn


def run_nutpie(
    functions: tuple[object, object],
    chains: Sequence[tuple[np.ndarray, np.ndarray, int]],
    draws: int,
    step: float,
    depth: int,
    cores: int,
    statistics: Sequence[str],
) -> dict[str, np.ndarray]:
    """NUTS on C functions, with a fixed step and a unit mass matrix: "z" and `statistics` by chain.

    `functions` are the log-density and the expansion, and each chain is their argument, a start
    and a seed. Two things here are not public in nutpie. It takes C functions only inside its
    `CompiledPyMCModel`. And it cannot be given a mass matrix, but makes one from the first gradient
    that it asks for, so the log-density must answer its first call with ones.
    """
    import nutpie
    import pyarrow
    from nutpie.compile_pymc import CompiledPyMCModel

    size = len(chains[0][1])
    shared = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel)) | {
        "compiled_logp_func": functions[0],
        "compiled_expand_func": functions[1],
        "n_expanded": size,
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"z": (size,)},
    }
    # nutpie insists on one draw of tuning, in which nothing changes. A blocking run would swallow
    # Ctrl-C and return its draws so far as if they were all.
    options = {"tune": 1, "draws": max(draws - 1, 1), "chains": 1, "cores": 1, "maxdepth": depth}
    options |= {"blocking": False, "return_raw_trace": True, "progress_bar": False}
    running: list[Any] = []
    traces = []
    try:
        for number, (argument, start, seed) in enumerate(chains, 1):
            own = {"user_data": argument, "initial_point_func": lambda _, z=start: z.copy()}
            model = CompiledPyMCModel(**shared | own)
            fixed = repr(float(step))
            running.append(nutpie.sample(model, seed=seed, step_size_adapt_method=fixed, **options))
            while running and (len(running) == cores or number == len(chains)):
                traces.append(running[0].wait().get_arrow_trace())
                del running[0]
    except BaseException:
        for sampler in running:
            with contextlib.suppress(Exception):  # it may have ended by itself
                sampler.cancel()
        raise
    z = [np.asarray(pyarrow.array(trace[0][0].column("z")).flatten()) for trace in traces]
    return {"z": np.reshape(z, (len(chains), -1, size))[:, :draws]} | {
        name: np.array([np.asarray(pyarrow.array(t[1][0].column(name)))[:draws] for t in traces])
        for name in statistics
    }
