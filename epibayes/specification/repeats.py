"""Observations that stand for several series: one for each stratum, unit or share of a total."""

from __future__ import annotations

import ast
import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.dynamics.expressions.parsing import NAME, Expression, from_tree, parse
from epibayes.dynamics.schedules import Schedule
from epibayes.dynamics.strata import suffix
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.likelihoods.beta_binomial import CONCENTRATION
from epibayes.specification.observations import FAMILY_KEYS, Observation
from epibayes.specification.parameters import MAX_CHAIN, define
from epibayes.specification.priors import Prior
from epibayes.specification.walks import with_dims

_SETTINGS = (*FAMILY_KEYS, "standard_error", "phi", "reporting")
_DELAYS = ("delay", "truncation")


@dataclass
class Repeats:
    """Writes observations out, and adds the priors that their series share to `parameters`.

    `names` are all those of the system, and `units` the axes of the study's units.
    """

    parameters: dict[str, Any]
    coords: Mapping[str, Sequence[Any]]
    names: Collection[str]
    units: Sequence[str]

    def written_out(self, name: str, observation: Observation) -> dict[str, Observation]:
        """One observation for each series that this one stands for."""
        if observation.group or not (observation.by or observation.family.joint):
            return {name: observation}
        if observation.family.joint and observation.family.noise and not observation.concentration:
            observation = dataclasses.replace(observation, concentration=CONCENTRATION.default)
        if observation.by:
            fields = self._by_label(name, observation, observation.by)
        else:
            shared = {key: self._shared(name, key, observation) for key in _SETTINGS}
            means: Any = observation.mean
            fields = {k: shared | {"mean": mean, "column": None} for k, mean in means.items()}
        if observation.family.joint:
            _as_shares(fields)
        return {
            key: dataclasses.replace(observation, by=None, vary=(), **own)
            for key, own in fields.items()
        }

    def _by_label(
        self, name: str, observation: Observation, axis: str
    ) -> dict[str, dict[str, Any]]:
        if axis not in self.coords:
            raise EpibayesError(
                f"by names '{axis}', which is not an axis. {nearest(axis, self.coords)}"
                if self.coords
                else f"by names '{axis}'. List its labels, as in coords={{'{axis}': [...]}}."
            )
        if not isinstance(observation.mean, str):
            raise EpibayesError("Give either `by` or a mean for each column, not both.")
        for key in (key for key in observation.vary if key not in _SETTINGS):
            raise EpibayesError(f"'{key}' cannot be in vary. {nearest(key, _SETTINGS)}")
        settings = {key: self._shared(name, key, observation) for key in _SETTINGS}
        settings |= {key: self._shared_delay(name, key, observation) for key in _DELAYS}
        fields = {}
        for position, label in enumerate(self.coords[axis]):
            own = {k: self._own(k, value, axis, position) for k, value in settings.items()}
            mean = observation.mean
            if axis in self.units and isinstance(share := settings["reporting"], str):
                mean, own["reporting"] = f"({share}) * ({mean})", None
            own["mean"] = self._own("mean", mean, axis, position)
            key, column = f"{name}_{suffix(str(label))}", observation.column or name
            column = (
                column.replace("{}", str(label))
                if "{}" in column
                else f"{column}_{suffix(str(label))}"
            )
            fields[key] = own | {"column": None if column == key else column}
        if len({own["mean"] for own in fields.values()}) < len(fields):
            raise EpibayesError(
                f'The mean "{observation.mean}" is the same for every {axis}. Use a flow or a '
                "compartment that has those strata."
            )
        return fields

    def _declare(self, name: str, value: object) -> str:
        name = re.sub(r"\W", "_", name)
        if name in self.parameters:
            raise EpibayesError(
                f"'{name}' is declared, and is also the name given to {value}. Rename the "
                "parameter, or use its name in place of that."
            )
        self.parameters[name] = value
        return name

    def _shared(self, name: str, key: str, observation: Observation) -> Any:
        """A setting, with a prior or a schedule moved to a parameter that every series can name."""
        value = getattr(observation, key)
        if key in observation.vary and value is None:
            default = next((s.default for s in observation.family.settings if s.name == key), None)
            value = default if isinstance(default, str) else None
        if value is None or _is_by_label(value) or key in ("trials", "standard_error"):
            return value
        definition = define(key, value)
        if isinstance(definition, Prior):
            axes = [str(observation.by)] * (key in observation.vary)
            return self._declare(f"{key}_{name}", with_dims(definition, axes))
        if isinstance(definition, Schedule) and key not in observation.vary:
            return self._declare(f"{key}_{name}", definition)
        return value

    def _shared_delay(self, name: str, key: str, observation: Observation) -> Any:
        """A delay with the priors of its arguments moved to parameters."""
        value = getattr(observation, key)
        if not isinstance(value, str | Prior) or not isinstance(delay := define(key, value), Prior):
            return value
        call: Any = delay.expression.tree
        written = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
        for argument, text in written.items():
            if Prior.is_written_in(text):
                written[argument] = self._declare(f"{key}_{argument}_{name}", Prior(text))
        return value if call.args else str(Prior(call.func.id, **written))

    def _own(self, key: str, value: Any, axis: str, position: int) -> Any:
        """A setting or a mean for one label."""
        labels = [str(label) for label in self.coords[axis]]
        label = labels[position]
        if _is_by_label(value) and (key not in _DELAYS or isinstance(value, Mapping)):
            given = {str(k): v for k, v in value.items()} if isinstance(value, Mapping) else None
            if (set(given) != set(labels)) if given is not None else len(value) != len(labels):
                raise EpibayesError(f"{key} needs one value for each of {', '.join(labels)}.")
            value = value[position] if given is None else given[label]
        if not isinstance(value, str):
            return value
        if "{}" in value:
            return value.replace("{}", label)
        known = value in self.names or value in self.parameters
        if key in ("trials", "standard_error") and NAME.fullmatch(value) and not known:
            return f"{value}_{suffix(label)}"  # a column for each label
        is_prior = Prior.is_written_in(value)
        if axis in self.units and not is_prior and key not in _DELAYS:
            return f"unit({value}, {label!r})"
        expression = Prior(value).expression if is_prior else parse(value)
        return self._in_stratum(expression, axis, position).text

    def _in_stratum(self, expression: Expression, axis: str, position: int) -> Expression:
        endings = [suffix(str(label)) for label in self.coords[axis]]
        own = {}
        for name in expression.names:
            if all(f"{name}_{ending}" in self.names for ending in endings):
                own[name] = f"{name}_{endings[position]}"
            elif self._lies_along(name, axis) and not re.search(rf"\b{name}\s*\[", expression.text):
                own[name] = f"{name}[{position}]"
        return from_tree(expression.substitute(own).tree)

    def _lies_along(self, name: str, axis: str, depth: int = 0) -> bool:
        """Whether a parameter is a vector with one element for each label."""
        value = self.parameters.get(name)
        if isinstance(value, list | tuple | np.ndarray):
            return np.shape(np.array(value, dtype=object)) == (len(self.coords[axis]),)
        value = define(name, value) if isinstance(value, str) else value
        if isinstance(value, Prior):
            return value.dims == (axis,)
        if not isinstance(value, Expression) or depth > MAX_CHAIN:
            return False
        if isinstance(value.tree, ast.List):
            return len(value.tree.elts) == len(self.coords[axis])
        whole = "[" not in value.text and "sum" not in value.calls
        return whole and any(self._lies_along(k, axis, depth + 1) for k in value.names)


def _is_by_label(value: object) -> bool:
    labelled = isinstance(value, Mapping) and "schedule" not in value
    return labelled or isinstance(value, list | tuple | np.ndarray)


def _as_shares(fields: dict[str, dict[str, Any]]) -> None:
    """Turn each column's mean into its share of all."""
    if len({str(own["concentration"]) for own in fields.values()}) > 1:
        raise EpibayesError("The columns of a row have one concentration. Give a single one.")
    weights = []
    for own in fields.values():
        share = own["reporting"]
        if share is not None and isinstance(define("reporting", share), Prior | Schedule):
            raise EpibayesError("Give each column's reporting a name, or list reporting in vary.")
        weights.append(own["mean"] if share is None else f"({share}) * ({own['mean']})")
    total = " + ".join(f"({weight})" for weight in weights)
    for own, weight in zip(fields.values(), weights, strict=True):
        own |= {"mean": f"({weight}) / ({total})", "reporting": None, "group": tuple(fields)}
