"""The names and functions that an expression about a study may use."""

from __future__ import annotations

from epibayes.specification.declaration import Declaration

REPRODUCTION_NUMBERS = ("R0", "Rc", "R_control", "R_effective")
# Functions of a whole run, which `simulation.queries` evaluates.
QUERIES = ("at", "total", "first", "last", "stays", "argmax", "elasticity", "crossing")


def names_of(study: Declaration, series: bool = True) -> list[str]:
    """Every name that an expression about a run of the study can use.

    Without `series`, those open to an observation: no series, and no default outcome.
    """
    system = study.system
    return [
        *system.compartments,
        *system.flows,
        *system.where,
        *study.definitions,
        *study.derived,
        *(study.measures if series else study.outcomes),
        *(study.observe if series else ()),
        *(REPRODUCTION_NUMBERS if system.infected else ()),
        "t",
    ]
