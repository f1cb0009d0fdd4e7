"""The system of a model file: its flows, terms, stages and strata."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from epibayes.dynamics.expressions.parsing import Expression, check_name, parse
from epibayes.dynamics.flows import Flow
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError
from epibayes.specification.parameters import define
from epibayes.specification.priors import Prior
from epibayes.specification.records import about
from epibayes.specification.walks import with_dims
from epibayes.workflow.model_files import keys
from epibayes.workflow.model_files.keys import checked, of_kind, reading


def system_of(
    file: dict[str, Any], settings: dict[str, Any]
) -> tuple[System, dict[str, Any], dict[str, Any]]:
    """The system, and the parameters and coords that go with it."""
    if not file["flows"]:
        raise EpibayesError(
            'There are no flows. Under [flows], write each like infection = "S -> I: beta * S * '
            'I / N".'
        )
    states: set[str | None] = set(file["where"])
    for name, written in file["flows"].items():
        with about("flows", name):
            flow = Flow.parse(check_name(name, "flow"), written)
            states |= {flow.source, flow.target}
    where = {k: of_kind(v, "str", "where", k) for k, v in file["where"].items()}
    for name, written in where.items():
        with about("where", name):
            check_name(name, "term")
            parse(written)
    parameters = dict(file["parameters"])
    # A "parameter" such as N = "S + I + R" is a term of the system.
    texts = {k: define(k, v) for k, v in parameters.items() if isinstance(v, str)}
    needs = {k: v.names for k, v in texts.items() if isinstance(v, Expression) and k not in states}
    while terms := [k for k in needs if k not in states and states.intersection(needs[k])]:
        states.update(terms)
        where |= {name: parameters.pop(name) for name in terms}
    lists = ("infected", "new_infections", "signed", "noise")
    try:
        with reading("system"):
            system = System(
                file["flows"], where=where, **{k: settings[k] for k in lists if k in settings}
            )
    except EpibayesError as error:
        vars(error)["key"] = _culprit(str(error), file, settings)
        raise
    with reading("system", "erlang"):
        system = system.erlang(settings.get("erlang", {}), competing=settings.get("competing", ()))
    coords, axes = dict(file["coords"]), dict[str, list[str]]()
    for axis, table in file["strata"].items():
        stratum = checked(table, keys.STRATA, "strata", axis)
        labels, vary = stratum.get("labels", []), stratum.get("vary", [])
        with reading("strata", axis):
            # A parameter that only observations use needs no copy in the system.
            rates = [
                k for k in vary if k not in parameters or k in {*system.parameters, *system.parts}
            ]
            flat = [part for name in rates for part in _elements(system, name)]
            system = system.stratify(labels, vary=flat, mixing=_mixing(stratum, parameters))
        coords.setdefault(axis, labels)
        for name in vary:
            axes.setdefault(name, []).append(axis)
    parameters |= {k: _by_stratum(parameters[k], axes[k]) for k in axes if k in parameters}
    file["initial"] = {
        k: _by_stratum(v, list(file["strata"])) if k in states else v
        for k, v in file["initial"].items()
    }
    return system, parameters, coords


def _culprit(message: str, file: dict[str, Any], settings: dict[str, Any]) -> tuple[str, ...]:
    """The key whose text a message of `System` quotes."""
    for table in ("flows", "where", "parameters"):
        for name, written in file[table].items():
            rate = " ".join(str(written).rpartition(":")[2].split())
            if f'"{rate}"' in message or message.startswith(f"'{name}' names two"):
                return (table, name)
    return next((("system", key) for key in settings if key in message), ())


def _elements(system: System, name: str) -> list[str]:
    parts = system.parts.get(name)
    if not isinstance(parts, Mapping):
        return [name]
    return [flat for part in parts.values() for flat in _elements(system, part)]


def _mixing(stratum: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any] | None:
    """`C = "C"` leaves the matrix C a parameter."""
    if "mixing" not in stratum:
        return None
    return {k: None if v == k and k in parameters else v for k, v in stratum["mixing"].items()}


def _by_stratum(value: Any, axes: list[str]) -> Any:
    """A prior without a shape is repeated, independently, for each stratum."""
    if not (axes and isinstance(value, str) and Prior.is_written_in(value)):
        return value
    return str(with_dims(Prior(value), axes))
