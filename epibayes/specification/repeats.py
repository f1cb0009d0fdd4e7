"""Observations that stand for several series: one for each stratum, unit or share of a total."""

from __future__ import annotations

import ast
import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.schedules import Schedule
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.likelihoods.beta_binomial import CONCENTRATION
from epibayes.specification.observations import FAMILY_KEYS, Observation
from epibayes.specification.parameters import define
from epibayes.specification.priors import Prior
from epibayes.specification.walks import with_dims

_SETTINGS = (*FAMILY_KEYS, "standard_error", "phi", "reporting")
_DELAYS = ("delay", "truncation")


def flat(label: object) -> str:
    """A label as it stands in a name: "65+" is 65_plus."""
    return re.sub(r"\W+", "_", str(label).replace("+", "_plus").replace("<", "under_")).strip("_")


def categories(share: str) -> int:
    """How many columns share a total, from one column's share as `Repeats` writes it."""
    match parse(share).tree:
        case ast.BinOp(right=ast.Call(func=ast.Name(id="sum"), args=[ast.List(elts=terms)])):
            return len(terms)
    raise EpibayesError("A study fills in `group`. Give the mean of each column instead.")


@dataclass
class Repeats:
    """Writes observations out, and adds the priors that their series share to `parameters`.

    `parts` are the system's stratified names, and `units` the axes of the study's units.
    """

    parameters: dict[str, Any]
    coords: Mapping[str, Sequence[Any]]
    parts: Mapping[str, Any]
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
            _as_shares(name, observation, fields)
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
            key, column = f"{name}_{flat(label)}", observation.column or name
            column = (
                column.replace("{}", str(label)) if "{}" in column else f"{column}_{flat(label)}"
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
        if Prior.is_written_in(value):
            if axis in self.units:
                return value
            return self._in_stratum(parse(value), axis, position).text
        if axis in self.units:
            return value if key in _DELAYS else f"unit({value}, {label!r})"
        return self._in_stratum(parse(value), axis, position).text

    def _in_stratum(self, expression: Expression, axis: str, position: int) -> Expression:
        labels = [flat(label) for label in self.coords[axis]]

        def chosen(name: str) -> str | None:
            parts = self.parts.get(name)
            if not isinstance(parts, Mapping):
                return None
            if [flat(label) for label in parts] == labels:
                return str(list(parts.values())[position])
            inner = [chosen(part) for part in parts.values()]
            return " + ".join(map(str, inner)) if all(inner) else None

        own = {name: found for name in expression.names if (found := chosen(name))}
        for name in (name for name in expression.names if name in self.parameters):
            value = self.parameters[name]
            prior = define(name, value) if isinstance(value, str | Prior) else None
            if isinstance(prior, Prior) and prior.dims == (axis,):
                own.setdefault(name, f"{name}[{position}]")
        return expression.substitute(own)


def _is_by_label(value: object) -> bool:
    labelled = isinstance(value, Mapping) and "schedule" not in value
    return labelled or isinstance(value, list | tuple | np.ndarray)


def _as_shares(name: str, observation: Observation, fields: dict[str, dict[str, Any]]) -> None:
    """Turn each column's mean into its share of all."""
    if len({str(own["concentration"]) for own in fields.values()}) > 1:
        raise EpibayesError("The columns of a row have one concentration. Give a single one.")
    weights = []
    for own in fields.values():
        share = own["reporting"]
        if share is not None and isinstance(define("reporting", share), Prior | Schedule):
            raise EpibayesError("Give each column's reporting a name, or list reporting in vary.")
        weights.append(own["mean"] if share is None else f"({share}) * ({own['mean']})")
    total = f"sum([{', '.join(weights)}])"
    for own, weight in zip(fields.values(), weights, strict=True):
        own |= {"mean": f"({weight}) / {total}", "reporting": None, "group": name}
