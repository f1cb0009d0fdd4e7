"""The checks that a study's parts fit together, made before anything compiles."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import Clock, index_of, moment, plain
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import dependency_order, parse
from epibayes.dynamics.schedules import KINDS, Schedule
from epibayes.errors import EpibayesError, nearest
from epibayes.specification import burn_in, inputs
from epibayes.specification.declaration import Declaration
from epibayes.specification.parameters import names_in, parts
from epibayes.specification.priors import Prior, distribution_like
from epibayes.specification.records import about
from epibayes.specification.scenarios import Scenario
from epibayes.specification.units import check_units
from epibayes.specification.vocabulary import QUERIES, REPRODUCTION_NUMBERS, names_of
from epibayes.tables.slips import year_hint

if TYPE_CHECKING:
    import xarray as xr


_SYNTAX = ("number", "list", "index")


def validate(study: Declaration) -> None:
    """Raise an error that names the first mistake."""
    dependency_order({k: v.names for k, v in {**study.derived, **study.outcomes}.items()})
    for check in (_settings, _columns, _parameters, _states, _expressions):
        check(study)
    for name, scenario in study.scenarios.items():
        with about("scenarios", name):
            try:
                check_scenario(study, scenario)
            except EpibayesError as error:
                raise EpibayesError(f"In the scenario '{name}': {error}") from None
    for figure in study.published:
        with about("published", figure.name):
            study.scenario(figure.scenario)
    for name, series in study.series.items():
        with about("observe", name):
            series.validate(study.process, study.definitions, study.steps)
            inputs.check_total(series, study.series, study.definitions)
    with about("process"):
        check_units(study)


def _settings(study: Declaration) -> None:
    steps = study.steps
    usable = isinstance(steps, numbers.Real) and not isinstance(steps, bool) and 0 < steps < np.inf
    if steps is not None and not usable:
        with about("steps"):
            raise EpibayesError(f"steps must be a positive number, such as 4, not {steps!r}.")
    with about("changes_at"):
        Clock(0.0, study.changes_at)
    with about("start"):
        first = study.start if study.data is None else study.data.index[0]
        if study.start is not None and isinstance(study.start, str) != isinstance(
            plain(first), str
        ):
            raise EpibayesError(
                f"The start is {study.start}, but the data begin at {plain(first)}. Give both as "
                "dates, or both as plain numbers."
            )
        clock = Clock.of(index_of([first or 0]), study.start)
    for key in ("end", "fit_until"):
        if getattr(study, key) is not None and (study.start is not None or study.data is not None):
            with about(key):
                if clock.time(getattr(study, key)) < 0:
                    rows = pd.Index([]) if study.data is None else study.data.index
                    hint = year_hint(moment(getattr(study, key)), rows) or " Give a later one."
                    raise EpibayesError(f"{key} is before the start.{hint}")
    if study.burn_in is not None:
        with about("burn_in"):
            burn_in.check(study.burn_in, study.clock)
    for label, date in study.stages.items():
        with about("stages", label):
            study.clock.time(date)


def _columns(study: Declaration) -> None:
    for name, observation in study.observe.items():
        column = observation.column or name
        with about("observe", name):
            if study.data is not None and column not in study.data:
                raise EpibayesError(f"The data have no '{column}'. {nearest(column, study.data)}")
            if not can_name_series(name):
                raise EpibayesError(
                    f"'{name}' cannot name an observation. Rename it, and give column=\"{name}\"."
                )


def can_name_series(name: str) -> bool:
    """Whether PyMC and a saved fit can hold a series under this name."""
    reserved = ("", "date", "time", "chain", "draw", "stage", "observation", "weekday")
    return name not in (*reserved, *REPRODUCTION_NUMBERS) and not set(name) & set("/:")


def _parameters(study: Declaration) -> None:
    system, definitions = study.system, study.definitions
    dependency_order({name: names_in(value) for name, value in definitions.items()})
    _distinct(
        {
            "compartment": system.compartments,
            "flow": system.flows,
            "term of the system": system.where,
            "parameter": definitions,
            "derived quantity": study.derived,
            "outcome": study.outcomes,
        }
    )
    _distinct(
        {
            "observation": study.observe,
            "parameter": definitions,
            "derived quantity": study.derived,
        }
    )
    missing = [name for name in system.parameters if name not in definitions and name != "t"]
    for name in missing[:1]:
        flow = next((k for k, f in system.flows.items() if name in f.rate.names), None)
        term = next((k for k, text in system.where.items() if name in text.names), None)
        place = f'The term {term} = "{system.where[term]}"' if term else "The system"
        place = f'The flow {flow} = "{system.flows[flow]}"' if flow else place
        with about(*(("flows", flow) if flow else ("where", term))):
            raise EpibayesError(
                f"{place} uses '{name}', which has no value or prior. Add it to the parameters. "
                + nearest(name, _visible([*definitions, *system.compartments]))
            )
    for name, value in definitions.items():
        with about("parameters", name):
            _functions(value, f'{name} = "{value}"')
            for schedule in (part for part in parts(value) if isinstance(part, Schedule)):
                _dates(study, schedule)
    for name in study.published_values:
        with about("published_values", name):
            _known([name], definitions, "published_values", "a parameter")
    for name, prior in definitions.priors.items():
        with about("parameters", name):
            _known(prior.dims, study.dimensions, f'The prior {name} = "{prior}"', "in coords")
    axes = {*study.dimensions, "date", "time", "chain", "draw"}
    for name in (name for name in study.reported if name in axes):
        with about("derived" if name in study.derived else "parameters", name):
            raise EpibayesError(f"'{name}' names an axis of the results. Rename it.")


def _dates(study: Declaration, schedule: Schedule) -> None:
    if (
        study.data is None
        and study.start is None
        and any(isinstance(d, str) for d in schedule.dates)
    ):
        raise EpibayesError("A dated schedule needs a dated `start`, or data. Give either.")
    schedule.check(study.clock)


def _states(study: Declaration) -> None:
    system = study.system
    compartments = [*system.compartments, *(name for name in system.parts if name in system.where)]
    for role in ("initial", "disease_free"):
        for name in getattr(study, role):
            with about(role, name):
                _known([name], compartments, role, "a compartment")
    if not study.initial and all(flow.source for flow in system.flows.values()):
        raise EpibayesError("Every compartment would stay empty. Give the `initial` state.")
    if system.infected and "R0" in study.parameters:
        rates = study.inputs_of(map(parse, system.parameters))
        if "R0" not in rates and "R0" in study.inputs_of(study.initial_state.values()):
            with about("parameters", "R0"):
                raise EpibayesError(
                    "R0 is an initial number here, and would hide the reproduction number of that "
                    "name. Rename it, say to R_start."
                )
    valid = [*study.definitions, *system.compartments]
    for role, state in (("initial", study.initial_state), ("disease_free", study.disease_free)):
        for name, value in state.items():
            place = f'The {role.replace("_", "-")} {name} = "{value}"'
            with about(role, name):
                for term in (key for key in names_in(value) if key in system.where):
                    raise EpibayesError(
                        f"{place} uses '{term}', which is worked out from the state. Give the "
                        "number a parameter of its own, and use that."
                    )
                _known(names_in(value), valid, place, "a parameter")
                _functions(value, place)
                if isinstance(value, Schedule) or getattr(value, "size", 1) > 1:
                    raise EpibayesError(f"{place} is not a single number. Give one.")
                if isinstance(value, np.ndarray) and value < 0 and name not in system.signed:
                    raise EpibayesError(
                        f"{place} is negative. Correct it, or list {name} under `signed`."
                    )


def _expressions(study: Declaration) -> None:
    vocabulary, own = dict.fromkeys(names_of(study)), dict.fromkeys(names_of(study, series=False))
    texts = [("observe", k, text) for k, s in study.series.items() for text in s.expressions]
    texts += [
        (key, k, v) for key in ("derived", "outcomes") for k, v in getattr(study, key).items()
    ]
    for figure in study.published:
        with about("published", figure.name):
            texts.append(("published", figure.name, parse(figure.formula)))
    opening = {"observe": "The observation ", "published": "The published "}
    for key, name, text in texts:
        place = f'{opening.get(key, "")}{name} = "{text}"'
        with about(key, name):
            _known(text.names, own if key == "observe" else vocabulary, place, "defined")
            _functions(text, place)


def _functions(definition: Any, place: str) -> None:
    """Refuse a call that nothing answers to."""
    known = [key for key in NUMPY.functions if key.isidentifier() and key not in _SYNTAX]
    known += [*QUERIES, "baseline", "date", "unit", "each"]
    for part in parts(definition):
        if isinstance(part, Prior):
            calls = [call for call in part.expression.calls if not call[0].isupper()]
        else:
            calls = list(getattr(part, "calls", ()))
        for call in (call for call in calls if call not in known):
            remedy = nearest(call, known)
            if call in KINDS:
                remedy = f'Write a schedule as a table: {{schedule = "{call}", ...}}.'
            elif call[0].isupper():
                remedy = "Give a prior a name of its own, and use that name here."
            elif spelled := distribution_like(call):
                remedy = f"For a prior, write '{spelled}' as PyMC does."
            raise EpibayesError(f"{place} calls '{call}', which is not a function. {remedy}")


def check_scenario(study: Declaration, scenario: Scenario) -> None:
    """Refuse a change that is misspelt, or that would silently do nothing."""
    changed = scenario.apply(study.definitions, study.clock)
    running = [*map(parse, study.system.parameters), *study.measures.values()]
    running += [text for series in study.series.values() for text in series.expressions]
    running += study.derived.values()
    for step in scenario.steps():
        for name, value in {**step.set, **step.scale, **step.initial}.items():
            _functions(value, f'{name} = "{value}"')
        _known(step.initial, study.system.compartments, "initial", "a compartment")
        for name, value in step.initial.items():
            _known(
                names_in(value), [*changed, name], f'The initial {name} = "{value}"', "a parameter"
            )
        used = running if step.start is not None else [*running, *study.initial_state.values()]
        live = {*changed.closure(study.inputs_of(used, frozen=False), frozen=False)}
        for name in (name for name in (*step.set, *step.scale) if name not in live):
            when = "after the start" if step.start is not None else "in the model"
            raise EpibayesError(
                f"Changing '{name}' would have no effect, as nothing {when} depends on it. "
                "Change a parameter of the rates, or the initial state."
            )


def _visible(names: Iterable[str]) -> list[str]:
    return [name for name in names if not name.startswith("_")]


def _known(names: Iterable[str], valid: Collection[str], place: str, role: str) -> None:
    for name in (name for name in names if name not in valid):
        hint = nearest(name, _visible(valid))
        raise EpibayesError(f"{place} uses '{name}', which is not {role}. {hint}")


def _distinct(groups: Mapping[str, xr.Dataset]) -> None:
    fields = {"parameter": "parameters", "derived quantity": "derived", "outcome": "outcomes"}
    roles: dict[str, str] = {}
    for role, names in groups.items():
        for name in names:
            if roles.setdefault(name, role) != role:
                first, second = (f"a{'n' * (r[0] == 'o')} {r}" for r in (roles[name], role))
                with about(fields.get(role), name):
                    raise EpibayesError(f"'{name}' names {first} and {second}. Rename one.")
