"""The units of a study, such as districts, which share priors but no people."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import Any

from epibayes.dynamics.expressions.parsing import Expression, from_tree
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.declaration import Declaration
from epibayes.specification.processes import Units


def of_one_unit(expression: Expression) -> tuple[Expression, str] | None:
    """The x and the label of an expression that is just `unit(x, 'label')`."""
    match expression.tree:
        case ast.Call(func=ast.Name(id="unit"), args=[inner, ast.Constant(value=label)]):
            return from_tree(inner), str(label)
    return None


def axes(study: Declaration) -> list[str]:
    """The coordinate that a study is repeated over, if there is one."""
    return study.process.axes


def labels(study: Declaration) -> list[str]:
    """The names of a study's units."""
    if not axes(study):
        raise EpibayesError(
            f"The study '{study.name}' has one population. To repeat it over districts or other "
            'units, give it coords and process={"kind": "units", "over": "district"}.'
        )
    (over,) = axes(study)
    if over not in study.coords:
        raise EpibayesError(f"The units' '{over}' is not in coords. {nearest(over, study.coords)}")
    return [str(label) for label in study.coords[over]]


def count(study: Declaration) -> int:
    """How many times a study's system is solved for one draw."""
    return len(labels(study)) if axes(study) else 1


def positions(study: Declaration, names: Sequence[Any]) -> list[int]:
    """Where these units stand among the study's."""
    known = labels(study)
    for name in (name for name in names if str(name) not in known):
        raise EpibayesError(f"There is no {axes(study)[0]} '{name}'. {nearest(name, known)}")
    return [known.index(str(name)) for name in names]


def check_units(study: Declaration) -> None:
    """Refuse a coordinate or a label that the study does not have."""
    if not isinstance(study.process, Units):
        return
    names = labels(study)
    if len(set(names)) < len(names):
        raise EpibayesError(f"Two units of '{study.process.over}' have the same label. Rename one.")
    for series in study.series.values():
        if found := of_one_unit(series.mean):
            positions(study, [found[1]])
    if study.process.separately:
        _check_separable(study)


def _check_separable(study: Declaration) -> None:
    """Refuse a prior or a series that ties units together."""
    (over,) = axes(study)
    for name, prior in study.definitions.priors.items():
        if prior.dims[-1:] != (over,):
            raise EpibayesError(
                f"The units share '{name}', so they cannot be fitted separately. Give its prior "
                f"dims='{over}', or fix it."
            )
    for name, series in study.series.items():
        if not of_one_unit(series.mean):
            raise EpibayesError(
                f"The series '{name}' is not that of one unit, so the units cannot be fitted "
                "separately. Write its mean as unit(x, 'label'), or leave it out."
            )
