"""What a reader must know about a study's reproduction numbers, in sentences."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import parse
from epibayes.dynamics.grid import Points
from epibayes.dynamics.next_generation.equilibrium import Demography, Timing
from epibayes.errors import EpibayesError
from epibayes.simulation import reproduction
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes.units import split
from epibayes.simulation.reproduction_periods import cycle_at
from epibayes.simulation.reproduction_view import View
from epibayes.simulation.runs import Run
from epibayes.specification import units
from epibayes.specification.declaration import Declaration
from epibayes.specification.reproduction import typical

if TYPE_CHECKING:
    import xarray as xr

_DRAWS = 100
_MANY = 40  # infected compartments, above which a few draws and rows must do
_LISTED = 6
_SHOWN = 40  # compartments of the disease-free state
_REMEDY = "To choose the state yourself, give [disease_free]."


def _typical_run(study: Declaration) -> Run:
    """One draw at the priors' centres; of the first unit, if there are several."""
    given = typical(study.definitions, study.dimensions, study.clock).given
    values = {name: given[name][None, ..., 0, 0] for name in study.definitions.priors}
    return _first_unit(
        Draws.of(study, values, study.steps or study.process.default_steps or 1).run()
    )


def _first_unit(run: Run) -> Run:
    return split(run).run(0) if units.axes(run.study) else run


def _listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def disease_free(study: Declaration) -> dict[str, dict[str, str]]:
    """The state at which R0 holds, as text by heading and compartment; nothing without an R0."""
    if not study.system.infected or study.why_no_r0:
        return {}
    with contextlib.suppress(EpibayesError):  # a run reports the mistake where it belongs
        run = _typical_run(study)
        found, folding = reproduction.from_time(run, 0), View.of(run).folding
        rows = {}
        for name, own in found.state.items():
            size = folding.total(own) if folding else own
            ends = dict.fromkeys(
                f"{x:.7g}" if x < 1e7 else f"{x:.0f}" for x in (size.min(), size.max())
            )
            if size.any():
                rows[name] = " to ".join(ends) + " (given)" * (name in study.disease_free)
        if len(rows) > _SHOWN:
            rows = dict([*rows.items()][:_SHOWN]) | {"...": f"and {len(rows) - _SHOWN} more"}
        asides = [f"in {study.dimensions[axis][0]}" for axis in units.axes(study)]
        asides += ["summed over the strata"] * bool(folding)
        asides += ["at the priors' centres"] * bool(study.definitions.priors)
        title = "Disease-free state" + f" ({', '.join(asides)})" * bool(asides)
        return {title: rows}
    return {}


def of_study(study: Declaration) -> list[str]:
    """Why there is no R0, or else what was assumed in working it out."""
    if not study.system.infected:
        return []
    if study.why_no_r0:
        return [f"There is no R0. {study.why_no_r0}"]
    with contextlib.suppress(EpibayesError):
        run = _typical_run(study)
        return [*_about_state(run), *_about_time(run, bool(study.definitions.priors))]
    return []


def of_fit(draws: Draws) -> tuple[list[str], list[str]]:
    """Warnings of draws that have no number; and notes, with the posterior's ranges in time."""
    study = draws.study
    if not study.system.infected or study.why_no_r0:
        return [], of_study(study)
    run = _first_unit(draws.thinned(_DRAWS if len(study.system.infected) <= _MANY else 3).run())
    found = reproduction.from_time(run, 0)
    warnings = []
    if (share := np.mean(~np.isfinite(found.radius))) and "R0" not in study.definitions:
        reason = study.system.next_generation.reason(found) or "A rate is not a number there."
        warnings.append(f"R0 does not exist in about {share:.0%} of the draws. {reason}")
    return warnings, [*_about_state(run), *_about_time(run, False)]


def _about_state(run: Run) -> Iterator[str]:
    view = View.of(run)
    system, matrix = view.matrix.system, view.matrix
    if matrix.carriers:
        yield (
            f"Infection passes through {_listed(matrix.carriers)}, so reproduction numbers count "
            "that among the infected compartments. List it under `infected`."
        )
    times = sorted({0.0, *run.study.stage_times.values()})
    found = [reproduction.from_time(run, time) for time in times]
    points = Points.after(run.study.clock, times)
    parameters = view.parameters(points)
    activity, given = matrix.activity(parameters, NUMPY), view.given
    flows = activity.demography(given)

    def acting_on(names: Iterable[str]) -> str:
        chosen = set(names)
        return _listed(
            k for k in flows if {system.flows[k].source, system.flows[k].target} & chosen
        )

    if moved := [*dict.fromkeys(name for each in found for name in each.moved)]:
        yield (
            f"The initial state is not at the disease-free equilibrium. R0 and Rc hold where "
            f"{acting_on(moved)} would take {_listed(moved)} in the long run, so the first weeks "
            f"can differ from them. R_effective follows the actual state. {_REMEDY}"
        )
    if held := [*dict.fromkeys(name for each in found for name in each.held)]:
        yield (
            f"With nobody infected, {acting_on(held)} would empty {_listed(held)} or keep it "
            "changing, so the disease-free state cannot be settled. R0 and Rc use the initial "
            f"sizes, with all infections undone. {_REMEDY}"
        )
    if named := [name for name in activity.moving(flows) if name in activity.fixed(given)]:
        values = {**view.parameters(Points.after(run.study.clock, [0])), **found[0].state}
        values |= dict.fromkeys(matrix.infected, NUMPY.constant(0))
        demography = Demography(system, flows, named, reproduction.step_of(run))
        if not cycle_at(run, 0) and (restless := demography.unbalanced(values)):
            yield (
                f"The state in [disease_free] is not an equilibrium, as {acting_on(restless)} "
                f"would change {_listed(restless)}. R0 and Rc use it as given."
            )
    ill = set(matrix.infected)
    entering = (k for k in activity.unaided if system.flows[k].target in ill)
    if imports := [k for k in entering if system.flows[k].source not in ill]:
        yield (
            f"Some infections in {_listed(imports)} are caused by no case in the model. "
            "Reproduction numbers leave those out."
        )


def _about_time(run: Run, guessed: bool) -> Iterator[str]:
    """Which numbers are periodic thresholds, and which hold on one date only."""
    study, clock = run.study, run.study.clock
    if not any(map(run.values.varies, study.system.parameters)):
        return
    stages = {f"Rc[{k}]": time for k, time in study.stage_times.items()}
    if len(stages) < 2 or "Rc" in study.definitions or 0 not in stages.values():
        stages = {"R0": 0.0} | (stages if len(stages) > 1 else {})
    starts = sorted({*stages.values(), np.inf})
    every = 1 if len(study.system.infected) <= _MANY else -(len(run.index) // -30)
    points = Points.before(clock, run.points.time[::every])
    control = reproduction.found_at(run, points, Timing(reproduction.step_of(run))).radius
    control = np.median(control, axis=1) * np.ones(len(points.time))
    periodic, dated = {}, []
    for name, time in stages.items():
        if name.partition("[")[0] in study.definitions:
            continue
        name = f"R0 and {name}" if not time and name != "R0" else name
        rows = (points.side > time) & (points.side < starts[starts.index(time) + 1])
        if cycle := cycle_at(run, time):
            periodic[name] = cycle.period
        elif rows.any():
            first = np.median(reproduction.from_time(run, time).radius)
            low, high = np.min([*control[rows], first]), np.max([*control[rows], first])
            if high - low > 1e-3 * high:
                date = plain(clock.at(time))
                when = f"at the end of {date}" if isinstance(date, str) else f"at time {date:g}"
                span = f" (from {low:.3g} to {high:.3g})" * (not guessed and not units.axes(study))
                dated.append(f"{name} {when}{span}")
    if periodic:
        yield (
            f"The rates repeat with a period of {next(iter(periodic.values())):.6g}, so the "
            f"threshold over a whole period is reported for {_listed(periodic)}. R_control has "
            "each row's own value."
        )
    if dated:
        scope = "within a stage" if len(starts) > 2 else "over time"
        yield (
            f"The rates change {scope}, so these numbers hold at one moment only: "
            f"{'; '.join(dated)}. R_control has each row's own value."
        )


def latest_effective(run: Run) -> np.ndarray:
    """R_effective in the last row alone, as `run["R_effective"]` would give it."""
    last = slice(-1, None)
    if not units.axes(run.study):
        return reproduction.effective(run, last)
    each = (reproduction.effective(split(run).run(i), last) for i in range(units.count(run.study)))
    return np.stack(np.broadcast_arrays(*each))


def outdated(draws: Draws, posterior: Mapping[str, xr.DataArray]) -> list[str]:
    """A warning for each stored reproduction number that today's rules do not give.

    Parameters
    ----------
    draws
        Those of a saved fit.
    posterior
        Its stored values, which are left as they are.

    Returns
    -------
    list of str
        Empty if they all stand.
    """
    study = draws.study
    if not study.system.infected:
        return []
    numbers = {"R0", "Rc", "R_control", "R_effective"} - {*study.definitions, *study.derived}
    which = np.linspace(0, len(draws) - 1, min(len(draws), 5)).astype(int)
    found = []
    for name in map(str, posterior):
        if name not in {*numbers, *study.derived} or not numbers & {
            *study.inputs_of([parse(name)])
        }:
            continue
        stored = posterior[name].to_numpy().reshape(len(draws), -1)[which]
        opening = f"The stored {name} of this fit came from a rule that has since been corrected"
        try:
            fresh = draws[which].evaluate({name: name})[name].reshape(len(which), -1)
        except EpibayesError as error:
            found.append(f"{opening}, and should not be used. {error}")
            continue
        if fresh.shape != stored.shape:
            found.append(f'{opening}. Use evaluate("{name}") for the right values.')
        elif not (same := np.isclose(stored, fresh, rtol=1e-4, equal_nan=True)).all():
            found.append(
                f"{opening}: where it has {stored[~same][0]:.4g}, the right value is "
                f'{fresh[~same][0]:.4g}. The parameters\' draws stand. Use evaluate("{name}"), or '
                "fit again."
            )
    return found
