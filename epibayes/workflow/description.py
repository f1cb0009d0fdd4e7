"""A study in words: its equations, its data and every prior."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.parsing import parse
from epibayes.simulation import reproduction_notes
from epibayes.specification import burn_in, inputs, walks
from epibayes.specification.declaration import Declaration
from epibayes.specification.priors import Prior
from epibayes.tables.slips import year_hint


def sections(study: Declaration) -> dict[str, dict[str, str]]:
    """Everything but the system, as text by heading and name."""
    definitions = study.definitions
    fixed = {k: v for k, v in definitions.items() if isinstance(v, np.ndarray)}
    built = {k: v for k, v in definitions.items() if not isinstance(v, np.ndarray | Prior)}
    built = {k: v for k, v in built.items() if k not in study.stratum_elements}
    observed = {}
    for name, series in study.series.items():
        noise = "".join(f", {key}={text}" for key, text in series.settings.items())
        mean = f"running total of {series.mean}" if series.observation.cumulative else series.mean
        rows = study.fitted_index[series.rows]
        span = (
            f"{len(rows)} values, {plain(rows[0])} to {plain(rows[-1])}" if len(rows) else "no data"
        )
        span += f", {(~np.isnan(series.low)).sum()} of them censored" * series.censored
        parts = (f"{series.observation.likelihood}({mean}{noise})", series.describe(), span)
        observed[name] = "; ".join(filter(None, parts))
    stages = study.stage_times if len(study.stage_times) > 1 else {}
    found: dict[str, Mapping[str, Any]] = {
        f"Initial state ({plain(study.clock.start)})": study.initial,
        **reproduction_notes.disease_free(study),
        "Priors": definitions.priors,
        "Fixed": fixed,
        "Defined": built,
        "Stages": {label: f"from {plain(study.clock.at(time))}" for label, time in stages.items()},
        "Observations": observed,
        "Derived": study.derived,
        "Outcomes": study.outcomes,
        "Scenarios": {name: s.description or repr(s) for name, s in study.scenarios.items()},
    }
    return {title: {k: _shown(v) for k, v in rows.items()} for title, rows in found.items() if rows}


def _shown(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return str(value)
    text = np.array2string(value, separator=", ", formatter={"all": "{:.10g}".format})
    return " ".join(text.split())


def notes(study: Declaration) -> list[str]:
    """What was assumed about the data, and what was declared to no effect."""
    found = list(study.data.attrs.get("notes", ())) if study.data is not None else []
    if study.data is not None and (hint := year_hint(study.clock.start, study.data.index)):
        found.append(f"The study starts long before its first row.{hint}")
    flows = [name for name, series in study.series.items() if study.counts_flow(series.mean)]
    if study.data is not None and flows:
        first = study.data.index[0]
        if study.timeline.padded:
            before = study.timeline.index[study.timeline.padded - 1]
            found.append(
                f"The first row, {plain(first)}, counts from {plain(before)}, like the rows after "
                "it, and not from the start."
            )
        if study.clock.time(first) == 0:
            found.append(
                f"The row at the start, {plain(first)}, covers no time, so it is left out of "
                f"{', '.join(flows)}."
            )
    used: list[Any] = [*map(parse, study.system.parameters), *study.initial_state.values()]
    used += [text for series in study.series.values() for text in series.expressions]
    used += [*study.derived.values(), *study.measures.values(), *study.disease_free.values()]
    used += [parse(figure.formula) for figure in study.published]
    for step in (step for scenario in study.scenarios.values() for step in scenario.steps()):
        used += [*step.set.values(), *step.scale.values(), *step.initial.values()]
    needed = set(study.inputs_of(used))
    if idle := [name for name in study.definitions.priors if name not in needed]:
        found.append(f"Nothing depends on {', '.join(idle)}, so the data cannot move the prior.")
    found += burn_in.notes(study.burn_in) + walks.notes(study.definitions)
    found += inputs.notes(study.definitions)
    return found + reproduction_notes.of_study(study)


def describe(study: Declaration) -> str:
    """The text that printing a study shows."""
    process = "" if study.process.kind == "ode" else f"Process: {study.process}"
    process = f"Solver: {study.solver}" if study.solver not in (None, "rk4") else process
    lines = [
        f"{study.name}: {study.title}" if study.title else study.name,
        process,
        repr(study.system),
    ]
    for title, rows in sections(study).items():
        width = max(map(len, rows))
        lines += [title, *(f"  {name:{width}}  {text}" for name, text in rows.items())]
    remarks: Iterable[str] = (*notes(study), *study.caveats)
    return "\n".join(filter(None, [*lines, *(f"Note: {remark}" for remark in remarks)]))
