"""Every difference between the two supported stacks.

Python 3.11 has PyMC 5, PyTensor 2 and ArviZ 0; later Pythons have PyMC 6, PyTensor 3 and ArviZ 1.
"""

from __future__ import annotations

import importlib.metadata
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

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


def low_rank_options() -> dict[str, Any]:
    """The argument of `nutpie.sample` that chooses the low-rank mass matrix."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def arviz() -> Any:
    """ArviZ's statistics, without its plots where the two can be imported apart."""
    old = importlib.metadata.version("arviz").startswith("0.")
    return importlib.import_module("arviz" if old else "arviz_stats")


def diagonal_options() -> dict[str, Any]:
    """The same argument, set to choose the diagonal mass matrix."""
    return {key: key == "adaptation" and "diag" for key in low_rank_options()}


def to_idata(groups: Mapping[str, Any], attrs: Mapping[str, Any]) -> Any:
    """Datasets by group name, as the container that the installed ArviZ works on."""
    import arviz
    import xarray

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=dict(attrs), **groups)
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
