"""A study as it stood on an earlier date, without what only the later data could tell."""

from __future__ import annotations

import dataclasses
from typing import Any

from epibayes.analysis.forecasting import forecasts
from epibayes.arrays import Moment
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Schedule, Stages
from epibayes.simulation.runs import Run
from epibayes.specification import inputs, walks
from epibayes.specification.declaration import Declaration
from epibayes.specification.observations import Observation
from epibayes.specification.parameters import Parameters, parts
from epibayes.specification.series import Series
from epibayes.specification.values import Values


def as_known_at(study: Declaration, date: Moment, foresight: bool = False) -> Declaration:
    """The study fitted up to `date`. Default priors are scaled by those rows alone.

    Without `foresight` its covariates end there too, unless they are known ahead.
    """
    parameters, clock = study.parameters, study.clock
    if not foresight:
        parameters = inputs.as_known_at(parameters, study.data, clock, clock.time(date))
    return study.replace(fit_until=date, observe=as_declared(study), parameters=parameters)


def as_declared(study: Declaration) -> dict[str, Observation]:
    """Its observations without the default priors, which are scaled to the data at hand."""
    return {name: _without_defaults(series) for name, series in study.series.items()}


def _without_defaults(series: Series) -> Observation:
    key, observation = series.family.noise, series.observation
    if key and str(getattr(observation, key)) == series.family.default_noise(series.values):
        unset: dict[str, Any] = {key: None}
        return dataclasses.replace(observation, **unset)
    return observation


def without_foresight(run: Run) -> Run:
    """The same draws, with no schedule going on to a change dated after the fitted rows.

    Stages stay in the one that they had reached, and a curve keeps the value that it had reached.
    """
    study, clock, now = run.study, run.study.clock, forecasts.origin(run.study)
    never = clock.at(clock.time(run.index[-1]) + 2)

    def ahead(part: Any) -> bool:
        dated = isinstance(part, Schedule) and not walks.is_walk(part)
        return dated and part.known_at(clock, now) is None

    definitions: dict[str, Any] = dict(run.values.parameters)
    given = dict(run.values.given)
    for name, definition in run.values.parameters.items():
        changing = [part for part in parts(definition) if ahead(part)]
        if len(changing) == 1 and changing[0] is definition and isinstance(definition, Stages):
            dates = (d if clock.change_time(d) < now else never for d in definition.dates)
            definitions[name] = definition.with_dates(dates)
        elif changing:
            free, held = f"_free_{name}", f"_held_{name}"
            given[held] = run.values(name, Points.before(clock, [now]))
            switch = Stages([free, held], [forecasts.first_change(study)])
            definitions |= {free: definition, held: 0, name: switch}
    values = Values(Parameters(definitions), given, clock)
    return dataclasses.replace(run, values=values)
