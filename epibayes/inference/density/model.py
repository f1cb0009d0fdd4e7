"""A study as a plain PyMC model."""

from __future__ import annotations

from typing import Any

import numpy as np

from epibayes import compat  # noqa: F401  (silences a notice that importing PyMC triggers)
from epibayes.dynamics.expressions.backends import tensors
from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError
from epibayes.simulation.labels import dims_of, series_dims
from epibayes.simulation.processes.table import process_of
from epibayes.simulation.queries import FORMS
from epibayes.simulation.runs import Run
from epibayes.specification.declaration import Declaration
from epibayes.specification.values import Values


def prior_model(study: Declaration) -> tuple[Any, Values]:
    """A model of the priors alone, and the parameters in terms of its variables."""
    import pymc as pm

    given: dict[str, Any] = {}
    values = Values(study.definitions, given, study.clock, tensors())
    with pm.Model(coords=study.dimensions) as model:
        for name in study.definitions.order:
            if name in study.definitions.priors:
                prior = study.definitions.priors[name]
                variable = prior.build(name, values.argument)
                if prior.dims:
                    shape = [len(study.dimensions[dim]) for dim in prior.dims]
                    variable = _with_shape(name, variable, shape)
                given[name] = variable.astype("float64")
    return model, values


def _with_shape(name: str, variable: Any, shape: list[int]) -> Any:
    import pytensor.tensor as pt

    try:
        return pt.specify_shape(variable, shape)
    except ValueError:
        raise EpibayesError(
            f"The arguments of the prior of {name} do not fit its dims, of shape {tuple(shape)}. "
            "Give one value, or one for each label."
        ) from None


def build_model(study: Declaration, steps: float, deterministics: bool = True) -> Any:
    """The model: priors, likelihood and, as deterministics, what needs no further simulation."""
    import pymc as pm

    model, values = prior_model(study)
    run = Run(
        study, process_of(study), values, study.fitted_index, steps, np.zeros(1, dtype=np.int64)
    )
    with model:
        dims = series_dims(study)
        for dim, labels in dims.values():
            model.add_coord(dim, labels)
        run.process.add_likelihood(run, {name: dim for name, (dim, _) in dims.items()})
        for name in study.reported if deterministics else ():
            if name not in model.named_vars and _is_symbolic(study, name):
                value = run[name]
                pm.Deterministic(name, value, dims=_known_dims(study, name, value))
    return model


def _is_symbolic(study: Declaration, name: str) -> bool:
    named = {**study.derived, **study.outcomes}
    inputs = study.inputs_of([parse(name)])
    path = {*study.system.compartments, *study.system.flows, *study.observe, *study.measures}
    queried = any(set(named[key].calls) & set(FORMS) for key in inputs if key in named)
    return not queried and not (path | {"t", "R_control", "R_effective"}) & set(inputs)


def _known_dims(study: Declaration, name: str, value: Any) -> tuple[str, ...] | None:
    if None in value.type.shape:
        return None
    dims = dims_of(study, parse(name), value.type.shape)
    return dims if all(dim in study.dimensions for dim in dims) else None


def draw_priors(study: Declaration, count: int, seed: Any) -> dict[str, np.ndarray] | None:
    """Draws of each prior, along the first axis; None if one of them is improper."""
    import pymc as pm

    model, _ = prior_model(study)
    try:
        drawn = pm.draw(model.free_RVs, count, random_seed=seed, mode="FAST_COMPILE")
    except NotImplementedError:
        return None
    except Exception:
        for variable in model.free_RVs:
            try:
                pm.draw(variable, 20, random_seed=0, mode="FAST_COMPILE")
            except Exception as error:
                raise EpibayesError(
                    f'The prior {variable.name} = "{study.definitions[variable.name]}" is not a '
                    f"valid distribution ({str(error).splitlines()[0]}). Check its arguments."
                ) from None
        raise
    shaped = (np.asarray(value)[None] if count == 1 else value for value in drawn)
    return dict(zip((variable.name for variable in model.free_RVs), shaped, strict=True))
