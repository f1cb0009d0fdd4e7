"""A fit made of draws that another sampler took."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from epibayes import compat
from epibayes.arrays import Floats
from epibayes.dynamics.expressions.parsing import NAME
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError
from epibayes.inference import steps
from epibayes.inference.density.model import draw_priors
from epibayes.inference.pipeline import PRIOR_DRAWS, versions
from epibayes.inference.results import assemble
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.simulation.draws import Draws
from epibayes.specification.custom import CUSTOM
from epibayes.specification.records import from_record
from epibayes.workflow.fit import Fit
from epibayes.workflow.study import Study

# Other samplers' names for PyMC's statistics.
_STATISTICS = {"maxdepth_reached": "reached_max_treedepth", "depth": "tree_depth", "logp": "lp"}


def from_idata(study: Study | System, idata: Any, *, seed: int = 0, **fields: Any) -> Fit[Study]:
    """Make a `Fit` of any sampler's draws, with its checks, scenarios and report.

    Parameters
    ----------
    study
        The study whose `model` was sampled. Or, for a model of your own around `System.solve`, the
        system: each of its parameters is then the posterior's variable of that name.
    idata
        What `pm.sample` or another sampler returned. Parameters that `pm.do` or `pm.observe` set in
        a study's model are taken as they were set.
    seed
        For the predictions.
    **fields
        With a system, the other arguments of `Study`: `initial` and `start` as they were solved,
        `parameters` that the posterior lacks, and `data` and `observe` for predictive checks.
        Expressions may use any variable of the posterior.

    Returns
    -------
    Fit
        Its verdict is that of the draws as they are.

    Examples
    --------
    >>> import epibayes as eb, numpy as np, xarray as xr
    >>> draws = np.random.default_rng(1).lognormal(np.log(0.5), 0.1, (4, 500))
    >>> idata = xr.DataTree.from_dict({"posterior": xr.Dataset({"b": (("chain", "draw"), draws)})})
    >>> sir = eb.System(on="S -> I: b * S * I / 1000", off="I -> R: I / 4", infected=["I"])
    >>> fit = eb.from_idata(sir, idata, initial={"S": 999, "I": 1}, end=30)
    >>> round(float(fit.evaluate("R0").median()), 1)
    2.0
    """
    groups = compat.groups_of(idata) if hasattr(idata, "posterior") else {}
    if not groups:
        raise EpibayesError("These draws have no group 'posterior'. Give what pm.sample returned.")
    posterior = groups["posterior"].transpose("chain", "draw", ...)
    values = {str(k): v.to_numpy().reshape(-1, *v.shape[2:]) for k, v in posterior.items()}
    if isinstance(study, System):
        study = _around(study, values, fields)
    elif fields:
        raise EpibayesError(f"The study has its own {', '.join(fields)}. Use its replace() first.")
    study = _as_sampled(study._as_edited(), groups, values)
    for name in (name for name in study.definitions.priors if name not in values):
        raise EpibayesError(
            f"The draws have no '{name}'. Keep that variable when sampling, or fix it with "
            "study.with_parameters()."
        )
    settings, chains = Settings(seed, progressbar=False), posterior.sizes["chain"]
    own = {name: values[name] for name in study.definitions.priors}
    solved = Draws.of(study, own, steps.coarsest(study)).settled(1e-4, index=study.fitted_index)
    record = {"sampler": "external", "draws": posterior.sizes["draw"], "chains": chains}
    record |= {"seed": seed, "steps": solved.steps, "versions": versions()}
    kept = {"sample_stats": _statistics(groups["sample_stats"])} if "sample_stats" in groups else {}
    prior = draw_priors(study, PRIOR_DRAWS, settings.rng("prior")) if study.can_build else None
    made = assemble(study, Samples(values, chains, record, kept), prior, solved.steps, settings)
    others = {k: v.drop_vars(["chain", "draw"], errors="ignore") for k, v in posterior.items()}
    others = {k: v for k, v in others.items() if k not in made["posterior"] and k[-2:] != "__"}
    made["posterior"] = made["posterior"].assign(others)
    lent = {k: groups[k] for k in ("log_likelihood", "log_prior") if k in groups and k not in made}
    fit = Fit(study, made | lent, record)
    fit._warn()
    return fit


def _around(system: System, values: Mapping[str, Floats], fields: dict[str, Any]) -> Study:
    """The study of a system, with the posterior's variables as the parameters that it lacks."""
    given = fields.get("parameters", {})
    written = repr({key: value for key, value in fields.items() if key != "data"})
    used = {*system.parameters, *system.parts, *NAME.findall(written)}
    used -= {*given, *system.compartments, *system.flows, *fields.get("derived", ())}
    drawn = {name: f"{CUSTOM}()" for name in values if name in used}
    return from_record(
        Study, {"system": system, "initial": {}, **fields, "parameters": drawn | given}
    )


def _as_sampled(
    study: Study, groups: Mapping[str, xr.Dataset], values: Mapping[str, Floats]
) -> Study:
    """The study with the values that the sampled model had in place of its own."""
    constants = {**groups.get("constant_data", {}), **groups.get("observed_data", {})}
    changes: dict[str, Any] = {}
    for name, definition in study.definitions.items():
        if name in constants:
            value = constants[name].to_numpy()
            value = value.squeeze() if value.size == 1 else value
            if not (isinstance(definition, np.ndarray) and np.array_equal(definition, value)):
                changes[name] = value
        elif name in values and isinstance(definition, np.ndarray):
            changes[name] = f"{CUSTOM}()" if np.ptp(values[name], axis=0).any() else values[name][0]
    return study.with_parameters(changes) if changes else study


def _statistics(found: xr.Dataset) -> xr.Dataset:
    """Those that have a number for each draw, which netCDF can hold."""
    kept = [k for k, v in found.items() if v.dims == ("chain", "draw") and v.dtype != object]
    names = {old: new for old, new in _STATISTICS.items() if old in kept and new not in kept}
    return found[kept].rename(names).drop_attrs()
