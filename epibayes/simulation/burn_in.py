"""An initial state that is reached by running the system first: a burn-in, or its equilibrium.

The prelude is an ordinary run on a clock that starts earlier. In it `t` is negative, and a schedule
has the values that it has before the start. For the equilibrium, they stay at the last of those.

A first epidemic can leave so few infected that a solver loses them, and its waves die down slowly.
So on the way to the equilibrium every compartment is also drawn toward its declared value, at a
rate that fades to nothing. That keeps every conserved total, and it damps the waves.
"""

from __future__ import annotations

import copy
import math
import re
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from epibayes.arrays import Array
from epibayes.dynamics.clock import index_of
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Schedule
from epibayes.dynamics.stochastic.noise import kinds_of
from epibayes.dynamics.system import System
from epibayes.simulation import branches
from epibayes.simulation.initial import InitialState
from epibayes.simulation.runs import Run
from epibayes.specification.burn_in import EQUILIBRIUM
from epibayes.specification.declaration import Declaration
from epibayes.specification.parameters import Parameters, define
from epibayes.specification.processes import Ode
from epibayes.specification.timeline import Timeline
from epibayes.specification.values import Values

_FOREVER = 1e8  # days or units of time, which an implicit solver crosses in a few steps at rest
_PULL = f"10 / (t + 1) * exp(-t / {_FOREVER / 60!r})"
_AT_REST = 1e-3  # the relative change, over the second half of that time, that counts as none
_AS_WRITTEN = ("poisson", "probability", "none")  # a step of these flows is rate * time
_DATE = re.compile(r"""\bdate\(\s*['"]([^'"]*)['"]\s*\)""")
_PRELUDES: weakref.WeakKeyDictionary[Declaration, Declaration] = weakref.WeakKeyDictionary()


def reached(run: Run, changes: Sequence[Mapping[str, object]]) -> InitialState:
    """The state at the end of the prelude, and then a scenario's `changes`.

    A stochastic process follows its expected flows there. The state is NaN for a draw that has no
    equilibrium, so that its solve fails.
    """
    study, xp = run.study, run.backend.xp
    if study not in _PRELUDES:
        _PRELUDES[study] = _prelude(study)
    early, still = _PRELUDES[study], study.burn_in == EQUILIBRIUM
    declared = InitialState(study, run.values, ())
    values = _earlier(run.values, study, early)
    if still:
        values = _with_given(values, {f"_declared_{k}": declared[k] for k in _moving(study)}, {})
    prelude = Run(early, run.process, values, early.timeline.index, run.steps, run.seeds)
    vars(prelude)["initial"] = declared
    if still:
        vars(prelude)["path"] = branches.path(prelude)
    else:
        prelude = run.process.on_average(prelude)

    def at(name: str, row: int) -> Array:
        return prelude[name][row][None] if run.backend is NUMPY else prelude[name][row]

    system = study.system
    state = {name: at(name, -1) for name in (_moving(study) if still else system.compartments)}
    if still:
        total = sum(abs(value) for value in state.values())
        moved = (abs(v - at(k, -2)) > _AT_REST * (abs(v) + 1e-8 * total) for k, v in state.items())
        restless = sum(flag.astype("float64") for flag in moved) > 0
        state = {name: xp.where(restless, np.nan, value) for name, value in state.items()}
    state = {k: v if k in system.signed else xp.maximum(v, 0) for k, v in state.items()}
    if study.process.random:
        state = {name: xp.round(value) for name, value in state.items()}
    given = {f"_reached_{name}": state.get(name, declared[name]) for name in system.compartments}
    settled = copy.copy(study)
    vars(settled)["initial_state"] = dict(zip(system.compartments, map(parse, given), strict=True))
    return InitialState(settled, _with_given(run.values, given, {}), changes)


def _prelude(study: Declaration) -> Declaration:
    """The study on the rows of its prelude."""
    early, system = copy.copy(study), study.system
    still, times = study.burn_in == EQUILIBRIUM, study.clock.times(study.timeline.index)
    width = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    span = _FOREVER if still else float(study.burn_in or 0)
    if "t" in system.parameters:
        record = _with_rates(system.to_dict(), lambda text: _in_prelude(text, study, span))
        system = System.from_dict(record)
    if still:
        timeline = Timeline(index_of([span / 2, span]), 0, None, study.changes_at)
        steps = study.process.default_steps and (study.steps or study.process.default_steps)
        step = width / math.ceil(width * steps - 1e-9) if steps else None
        system = _settling(system, _moving(study), step)
        vars(early).update(solver="auto", process=Ode())
    else:
        rows = [study.clock.at(-k * width) for k in range(math.ceil(span / width - 1e-9))]
        timeline = Timeline(index_of(rows[::-1]), study.clock.at(-span), None, study.changes_at)
    vars(early).update(system=system, timeline=timeline, burn_in=None)
    return early


def _moving(study: Declaration) -> list[str]:
    """The compartments that a rate uses. Any other only counts, and has no equilibrium."""
    system = study.system
    used = {name for flow in system.flows.values() for name in system.inputs(flow.rate)}
    return [name for name in system.compartments if name in used]


def _settling(system: System, moving: Sequence[str], step: float | None) -> System:
    """An ODE that comes to rest at the equilibrium of the system, or of its discrete steps."""
    flows = {name: str(flow) for name, flow in system.flows.items()}
    where = {name: str(term) for name, term in system.where.items()}
    kinds = zip(system.flows.items(), kinds_of(system), strict=True) if step else ()
    exits = {name: flow for (name, flow), kind in kinds if kind not in _AS_WRITTEN}
    for name, flow in exits.items():
        total = " + ".join(f"({f.rate})" for f in exits.values() if f.source == flow.source)
        hazard = f"_hazard_{flow.source}"
        where[hazard] = f"{step!r} * ({total}) / sqrt({flow.source}^2 + 1e-18) + 1e-12"
        rate = f"({flow.rate}) * -expm1(-{hazard}) / {hazard}"
        flows[name] = f"{flow.source} -> {flow.target or ''}: {rate}"
    flows |= {f"_pull_{k}": f"-> {k}: {_PULL} * (_declared_{k} - {k})" for k in moving}
    return System(flows, where=where, signed=system.signed)


def _in_prelude(text: str, study: Declaration, span: float) -> str:
    """An expression with its times counted from the study's start, which lies `span` ahead."""
    text = _DATE.sub(lambda found: f"({study.clock.time(found[1])!r})", text)
    text = re.sub(r"\bpulse\(", f"pulse({2 * span!r} + ", text)  # none comes before the start
    now = "0" if study.burn_in == EQUILIBRIUM else f"t - {span!r}"
    return parse(text).substitute({"t": now}).text


def _with_rates(record: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """A system's record with `change` applied to each rate and term."""
    result = dict(record)
    if "flows" in record:
        split = {name: text.partition(":") for name, text in record["flows"].items()}
        result["flows"] = {k: f"{sides}: {change(rate)}" for k, (sides, _, rate) in split.items()}
        result["where"] = {name: change(text) for name, text in record["where"].items()}
    if strata := record.get("strata"):
        result["strata"] = strata | {"base": _with_rates(strata["base"], change)}
    return result


def _earlier(values: Values, study: Declaration, early: Declaration) -> Values:
    """The same values on the prelude's clock."""
    span, still = early.clock.time(early.timeline.index[-1]), study.burn_in == EQUILIBRIUM
    just_before = Points(study.clock, np.zeros(1), np.full(1, -1e-9))

    def moved(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [moved(item) for item in value]
        value = define("a schedule", value) if isinstance(value, str | Mapping) else value
        if isinstance(value, Schedule):
            return value.anchored(study.clock).with_operands(moved)
        timed = isinstance(value, Expression) and ("t" in value.names or "date" in value.calls)
        return _in_prelude(value.text, study, span) if timed else value

    held, changed = {}, {}
    for name in values.parameters.closure(study.system.parameters):
        definition = values.parameters.get(name)
        if name in values.given or not isinstance(definition, Expression | Schedule):
            continue
        if still and isinstance(definition, Schedule):
            value = values(name, just_before)
            held[name] = value[..., 0] if values.backend is not NUMPY and value.ndim else value
        else:
            changed[name] = moved(definition)
    own = _with_given(values, held, changed)
    baseline = None if values.baseline is values else _earlier(values.baseline, study, early)
    return Values(own.parameters, own.given, early.clock, own.backend, baseline)


def _with_given(values: Values, given: dict[str, Array], changed: dict[str, Any]) -> Values:
    """Declared as priors, the `given` values are not taken for fixed numbers."""
    parameters = Parameters({**values.parameters, **changed, **dict.fromkeys(given, "Flat()")})
    baseline = None if values.baseline is values else values.baseline
    return Values(parameters, {**values.given, **given}, values.clock, values.backend, baseline)
