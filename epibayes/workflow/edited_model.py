"""What a user added to `study.model`, or set in it, carried into the study that is fitted."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.inference.density.model import SymbolicPath
from epibayes.workflow.changes import redefined
from epibayes.workflow.estimate import StudyT

if TYPE_CHECKING:
    import pymc as pm


TERM = "added_to_model"


class UserModel:
    """The model that a study hands out, and what it held then."""

    def __init__(self, model: pm.Model, path: SymbolicPath) -> None:
        self.model, self.path = model, path
        self._names = set(model.named_vars)
        self._data = {variable.name: variable.get_value() for variable in model.data_vars}

    def as_edited(self, study: StudyT) -> StudyT:
        """The study with the model's changed data, and with its new variables as one more term."""
        for name, before in self._data.items():
            now = self.model[name].get_value()
            if not np.array_equal(now, before, equal_nan=True):
                study = _with_value(study, name, now, before.shape)
        if self.model.named_vars.keys() - self._names:
            study = study.replace(terms={**study.terms, TERM: self._add_again})
        return study

    def _add_again(self, _: SymbolicPath) -> None:
        """Copy the new variables into the current model, on top of its own."""
        import pymc as pm
        import pytensor.tensor as pt
        from pytensor.graph.basic import clone_get_equiv

        old, new = self.model, pm.modelcontext(None)
        added = [variable for name, variable in old.named_vars.items() if name not in self._names]
        same = {old[k]: new[k] for k in self._names if k in new.named_vars}
        same |= {
            v: pt.as_tensor(v.get_value())
            for v in old.data_vars
            if v.name in self._names and v not in same
        }
        observed = {v: old.rvs_to_values[v] for v in old.observed_RVs if v in added}
        copies = clone_get_equiv(list(same), [*added, *observed.values()], False, False, same)
        new.add_coords({k: v for k, v in old.coords.items() if k not in new.coords and v})
        for variable in added:
            name, copy = variable.name, copies[variable]
            dims = old.named_vars_to_dims.get(name)
            if variable in observed:
                new.register_rv(copy, name, observed=copies[observed[variable]], dims=dims)
            elif variable in old.free_RVs:
                transform = old.rvs_to_transforms[variable]
                new.register_rv(copy, name, dims=dims, default_transform=transform)
            elif variable in old.potentials:
                pm.Potential(name, copy, dims=dims)
            elif variable in old.deterministics:
                pm.Deterministic(name, copy, dims=dims)
            else:
                new.register_data_var(copy, dims=dims)


def _with_value(study: StudyT, name: str, value: np.ndarray, shape: tuple[int, ...]) -> StudyT:
    if name in study.definitions:
        return study.replace(**redefined(study, {name: value}))
    for series in study.series.values():
        if series.data_name == name and value.shape == shape and not series.observation.cumulative:
            data = study.data.copy()
            rows = study.fitted_index[series.rows]
            data.loc[rows, series.observation.column or series.name] = value
            return study.replace(data=data, start=study.clock.start)
    raise EpibayesError(
        f"'{name}' was set in study.model in a way that the study cannot follow. Use "
        "study.with_data() for other data, or sample the model with PyMC."
    )
