"""A study as a plain PyMC model."""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes import compat  # noqa: F401  (silences a notice that importing PyMC triggers)
from epibayes.arrays import Moment, Seed
from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.backends import tensors
from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError
from epibayes.simulation.labels import dims_of, series_dims
from epibayes.simulation.processes import hidden_counts
from epibayes.simulation.processes.table import process_of
from epibayes.simulation.queries import FORMS
from epibayes.simulation.reproduction_view import has_symbolic_form
from epibayes.simulation.runs import Run
from epibayes.specification.custom import missing_code
from epibayes.specification.declaration import Declaration
from epibayes.specification.parameters import Parameters, names_in
from epibayes.specification.priors import Prior
from epibayes.specification.values import Values, bare

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable


class SymbolicPath:
    """A study's run in PyTensor, for terms that are written in PyMC.

    ``path["R / N"]`` is any expression about the study, with a value for each of `index` if it
    changes in time.

    Attributes
    ----------
    index
        The dates or times of the fitted rows.
    """

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def index(self) -> pd.Index:
        """The dates or times of the fitted rows."""
        return self._run.index

    def __getitem__(self, expression: str) -> TensorVariable:
        return self._run.evaluate(expression)

    def at(self, expression: str, when: Moment) -> TensorVariable:
        """An expression in one row.

        Parameters
        ----------
        expression
            Such as "R / N".
        when
            One of `index`.

        Returns
        -------
        TensorVariable
            A scalar.
        """
        clock = self._run.study.clock
        for row in np.flatnonzero(abs(clock.times(self.index) - clock.time(when)) < 1e-6):
            return self._run.series(expression)[int(row)]
        raise EpibayesError(
            f"There is no fitted row for {when}. Choose one from {plain(self.index[0])} to "
            f"{plain(self.index[-1])}, or add an empty row to the data."
        )


def prior_model(study: Declaration, named: Collection[str] = ()) -> tuple[Any, Values]:
    """A model of the priors alone, and the parameters in terms of its variables.

    The parameters in `named` have no prior, and become variables that `pm.do` can replace.
    """
    import pymc as pm

    definitions = study.definitions
    given: dict[str, Any] = {}
    # Declared as priors, they are not folded into constants as fixed numbers would be.
    opaque = Parameters({**definitions, **dict.fromkeys(named, Prior("Flat"))})
    values = Values(opaque if named else definitions, given, study.clock, tensors())
    with pm.Model(coords=study.dimensions, model=None) as model:
        for name in definitions.order:
            if name in definitions.priors:
                prior = definitions.priors[name]
                variable = prior.build(name, values.argument)
                if prior.dims:
                    shape = [len(study.dimensions[dim]) for dim in prior.dims]
                    variable = _with_shape(name, variable, shape)
                given[name] = variable.astype("float64")
            elif name in named:
                given[name] = _add_named(study, name, values)
    return model, values


def _add_named(study: Declaration, name: str, values: Values) -> TensorVariable:
    import pymc as pm

    definitions = study.definitions
    if not names_in(definitions[name]):
        fixed = bare(Values(definitions, {}, study.clock)(name))
        return pm.Data(name, fixed, shape=fixed.shape)
    value: TensorVariable = values.evaluate(definitions[name])
    if definitions.is_random(name):
        return pm.Deterministic(name, value, dims=_known_dims(study, name, value))
    value = value.copy(name)
    pm.modelcontext(None).add_named_variable(value)  # a constant has no place among the draws
    return value


def _replaceable(study: Declaration) -> list[str]:
    """The numbers and vectors that are constant in time, unless a prior's shape rests on them."""
    definitions = study.definitions
    shaped = (prior for prior in definitions.priors.values() if "shape" in str(prior))
    kept = {*definitions.closure(name for prior in shaped for name in prior.names)}
    kept |= {*definitions.priors, *study.stratum_elements, *study.dimensions, "date", "time"}
    return [
        name
        for name, value in definitions.items()
        if not (name in kept or name[0] == "_" or definitions.varies(name))
        and getattr(value, "ndim", 0) < 2
    ]


def _with_shape(name: str, variable: TensorVariable, shape: list[int]) -> TensorVariable:
    import pytensor.tensor as pt

    try:
        return pt.specify_shape(variable, shape)
    except ValueError:
        raise EpibayesError(
            f"The arguments of the prior of {name} do not fit its dims, of shape {tuple(shape)}. "
            "Give one value, or one for each label."
        ) from None


def build_model(study: Declaration, steps: float, deterministics: bool = True) -> pm.Model:
    """The model: priors, likelihood and, if asked, the named values that users can read and set."""
    return model_and_path(study, steps, deterministics)[0]


def model_and_path(study: Declaration, steps: float, for_users: bool) -> tuple[Any, SymbolicPath]:
    """See `build_model`."""
    import pymc as pm

    model, values = prior_model(study, _replaceable(study) if for_users else ())
    reported = study.reported if for_users else []
    seen = copy.copy(study)
    vars(seen)["definitions"] = values.parameters
    run = Run(seen, process_of(study), values, study.fitted_index, steps, np.zeros(1, np.int64))
    path = SymbolicPath(run)
    with model:
        dims = series_dims(study)
        for dim, labels in dims.values():
            model.add_coord(dim, labels)
        run.process.add_likelihood(run, {name: dim for name, (dim, _) in dims.items()})
        for name, term in study.terms.items():
            if term is None:
                raise missing_code(f"term '{name}'", f"with_terms({name}=function)")
            term(path)
        for name in reported:
            if name not in model.named_vars and _is_symbolic(study, name):
                value = run[name]
                pm.Deterministic(name, value, dims=_known_dims(study, name, value))
    return model, path


def _is_symbolic(study: Declaration, name: str) -> bool:
    named = {**study.derived, **study.outcomes}
    inputs = study.inputs_of([parse(name)])
    path = {*study.system.compartments, *study.system.flows, *study.observe, *study.measures}
    queried = any(set(named[key].calls) & set(FORMS) for key in inputs if key in named)
    path |= set() if has_symbolic_form(study.system) else {"R0", "Rc"} - {*study.definitions}
    return not queried and not (path | {"t", "R_control", "R_effective"}) & set(inputs)


def _known_dims(study: Declaration, name: str, value: Any) -> tuple[str, ...] | None:
    if None in value.type.shape:
        return None
    dims = dims_of(study, parse(name), value.type.shape)
    return dims if all(dim in study.dimensions for dim in dims) else None


def draw_priors(study: Declaration, count: int, seed: Seed) -> dict[str, np.ndarray] | None:
    """Draws of each prior, along the first axis; None if one of them is improper."""
    import pymc as pm

    whole = study.terms and study.can_build  # a term may have priors of its own
    model = build_model(study, study.steps or 1, False) if whole else prior_model(study)[0]
    variables = [*model.free_RVs, *(model[name] for name in study.definitions.custom)]
    variables = [v for v in dict.fromkeys(variables) if v.name != hidden_counts.NAME]
    try:
        drawn = pm.draw(variables, count, random_seed=seed, mode="FAST_COMPILE")
    except NotImplementedError:
        return None
    except Exception:
        for variable in model.free_RVs:
            try:
                pm.draw(variable, 20, random_seed=0, mode="FAST_COMPILE")
            except Exception as error:
                written = study.definitions.get(variable.name, variable.owner.op)
                raise EpibayesError(
                    f'The prior {variable.name} = "{written}" is not a '
                    f"valid distribution ({str(error).splitlines()[0]}). Check its arguments."
                ) from None
        raise
    shaped = (np.asarray(value)[None] if count == 1 else value for value in drawn)
    return dict(zip((variable.name for variable in variables), shaped, strict=True))
