"""The checks that a study's parts fit together, made before anything compiles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from epibayes.dynamics.expressions import parse
from epibayes.dynamics.system import dependency_order
from epibayes.errors import EpibayesError, nearest
from epibayes.inference.parameters import names_in

if TYPE_CHECKING:
    from epibayes.inference.declaration import Declaration
    from epibayes.inference.scenarios import Scenario

REPRODUCTION_NUMBERS = ("R0", "Rc", "R_control", "R_effective")


def validate(study: Declaration) -> None:
    """Raise an error that names the first mistake."""
    system = study.system
    dependency_order({k: v.names for k, v in {**study.derived, **study.outcomes}.items()})
    for name, observation in study.observe.items():
        column = observation.column or name
        if study.data is not None and column not in study.data:
            raise EpibayesError(f"The data have no '{column}'. {nearest(column, study.data)}")
        if "/" in name or ":" in name or name in ("date", "time", "chain", "draw", "stage"):
            raise EpibayesError(
                f"'{name}' cannot name an observation. Rename it, and give column=\"{name}\"."
            )
    definitions = study.definitions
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
    _distinct({"observation": study.observe, "parameter": definitions, "quantity": study.derived})
    for name in system.parameters:
        if name not in definitions and name != "t":
            flow = next((k for k, f in system.flows.items() if name in f.rate.names), None)
            place = f'The flow {flow} = "{system.flows[flow]}"' if flow else "The system"
            raise EpibayesError(
                f"{place} uses '{name}', which has no value or prior. Add it to the parameters. "
                + nearest(name, [*definitions, *system.compartments])
            )
    for role, state in (("initial", study.initial), ("disease_free", study.disease_free)):
        _known(state, system.compartments, role, "a compartment")
    for name, value in {**study.initial_state, **study.disease_free}.items():
        where = f'The initial {name} = "{value}"'
        _known(names_in(value), [*definitions, *system.compartments], where, "a parameter")
    _known(study.published_values, definitions, "published_values", "a parameter")
    for name, prior in definitions.priors.items():
        _known(prior.dims, study.dimensions, f'The prior {name} = "{prior}"', "in coords")

    vocabulary = names_of(study)
    texts = [(f"The observation {k}", e) for k, s in study.series.items() for e in s.expressions]
    texts += [*study.derived.items(), *study.outcomes.items()]
    texts += [(f"The published {figure.name}", parse(figure.formula)) for figure in study.published]
    for place, text in texts:
        own = study.observe if place.startswith("The observation") else ()
        valid = names_of(study, series=False) if own else vocabulary
        _known(text.names, valid, f'{place} = "{text}"', "defined")
    for name, scenario in study.scenarios.items():
        try:
            check_scenario(study, scenario)
        except EpibayesError as error:
            raise EpibayesError(f"In the scenario '{name}': {error}") from None
    for figure in study.published:
        study.scenario(figure.scenario)


def names_of(study: Declaration, series: bool = True) -> list[str]:
    """Every name that an expression about a run of the study can use."""
    system = study.system
    return [
        *system.compartments,
        *system.flows,
        *system.where,
        *study.definitions,
        *study.derived,
        *study.measures,
        *(study.observe if series else ()),
        *(REPRODUCTION_NUMBERS if system.infected else ()),
        "t",
    ]


def check_scenario(study: Declaration, scenario: Scenario) -> None:
    """Refuse a change that is misspelt, or that would silently do nothing."""
    changed = scenario.apply(study.definitions, study.clock)
    running = [*map(parse, study.system.parameters), *study.measures.values()]
    running += [text for series in study.series.values() for text in series.expressions]
    running += study.derived.values()
    for step in scenario.steps():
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


def _known(names: Iterable[str], valid: Iterable[str], place: str, role: str) -> None:
    choices = list(valid)
    for name in (name for name in names if name not in choices):
        visible = [choice for choice in choices if not choice.startswith("_")]
        raise EpibayesError(f"{place} uses '{name}', which is not {role}. {nearest(name, visible)}")


def _distinct(groups: Mapping[str, Any]) -> None:
    roles: dict[str, str] = {}
    for role, names in groups.items():
        for name in names:
            if roles.setdefault(name, role) != role:
                raise EpibayesError(f"'{name}' names a {roles[name]} and a {role}. Rename one.")
