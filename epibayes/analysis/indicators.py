"""What an epidemiologist asks first: where the epidemic stands in the last fitted row."""

from __future__ import annotations

import contextlib
import math

import numpy as np
import pandas as pd

from epibayes.analysis.decisions.counterfactuals import ready
from epibayes.analysis.rounding import interval
from epibayes.analysis.summary import ESTIMATES, estimates
from epibayes.arrays import Floats
from epibayes.dynamics.clock import plain
from epibayes.dynamics.next_generation import hosts, infection_flows
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.simulation.reproduction_notes import latest_effective
from epibayes.simulation.runs import Run
from epibayes.specification import units
from epibayes.specification.declaration import Declaration

_DRAWS = 1000


def indicators(draws: Draws) -> pd.DataFrame:
    """See `Fit.indicators`."""
    study = draws.study
    index, found = study.fitted_index, dict[str, Floats]()
    if not study.system.infected:
        raise EpibayesError("The system names no infected compartments. List them as `infected`.")
    people = _population(study)
    infected = [name for name in hosts(study.system) if name in people]
    infections = [
        k for k in infection_flows(study.system) if study.system.flows[k].target in people
    ]
    draws = ready(draws.thinned(_DRAWS), None, index)

    def path(names: list[str], run: Run) -> Floats:
        return sum((run.series(name) for name in names), np.zeros((len(index), 1)))

    columns = {"infected": infected, "infections": infections, "people": people}
    totals = draws.collect(lambda run: {k: path(v, run) for k, v in columns.items()}, index=index)
    with contextlib.suppress(EpibayesError):  # a model may have no reproduction number
        now = draws.collect(lambda run: {"x": latest_effective(run)}, index=index)["x"][..., -1]
        labels = [f"[{label}]" for label in units.labels(study)] if now.ndim > 1 else [""]
        found |= {f"R_now{k}": v for k, v in zip(labels, np.atleast_2d(now.T), strict=True)}
    with np.errstate(all="ignore"):
        if len(index) > 1:
            ratio = totals["infected"][:, -1] / totals["infected"][:, -2]
            found["growth_rate"] = np.log(ratio) / np.diff(study.clock.times(index[-2:]))
        found["attack_rate"] = totals["infections"].sum(axis=1) / totals["people"][:, 0]
    table = pd.DataFrame({name: estimates(v) for name, v in found.items()}, ESTIMATES).T
    thresholds = {name: float(name.startswith("R")) for name in found.keys() - {"attack_rate"}}
    table["growing"] = pd.Series({k: np.mean(found[k] > v) for k, v in thresholds.items()})
    table.attrs = {"date": plain(index[-1]), "dated": study.clock.dated}
    table.attrs["only"] = infections if _has_other_contacts(study, infections) else []
    return table.rename_axis("name")


def _has_other_contacts(study: Declaration, infections: list[str]) -> bool:
    """Whether the infected also draw people along a flow that is not counted, as in tracing."""
    system = study.system
    if system.strata:  # whose flat rates are slow to write out
        return False
    sources = {system.flows[name].source for name in infections} - {None}
    others = (f for k, f in system.flows.items() if k not in infections and f.source in sources)
    return any(set(system.infected) & set(system.inputs(flow.rate)) for flow in others)


def _population(study: Declaration) -> list[str]:
    """The compartments that people move between, leaving out vectors and reservoirs.

    They are those that flows join to an observed compartment or flow, or else all.
    """
    system = study.system
    observed = study.inputs_of(series.mean for series in study.series.values())
    pairs = {k: {f.source, f.target} - {None} for k, f in system.flows.items()}
    found = {side for name in observed for side in pairs.get(name, [name])} & {*system.compartments}
    while joined := {side for pair in pairs.values() if pair & found for side in pair} - found:
        found |= joined
    carries = found.intersection(hosts(system))
    return [name for name in system.compartments if name in found or not carries]


def sentences(table: pd.DataFrame) -> list[str]:
    """The indicators in words, with their 95% credible intervals."""
    dated, lines = table.attrs["dated"], []
    when, unit = ("On", "day") if dated else ("At time", "unit of time")
    if "R_now" in table.index:
        now = table.loc["R_now"]
        chance = now["growing"]
        likely = (
            f"{chance:.0%}"
            if 0.01 <= chance <= 0.99
            else ("over 99%" if chance > 0.5 else "under 1%")
        )
        lines.append(f"R is {interval(now)}, and above 1 with probability {likely}.")
    if "growth_rate" in table.index and np.isfinite(table.loc["growth_rate", ESTIMATES[2:]]).all():
        rate = table.loc["growth_rate"]
        line = f"The growth rate of infections is {interval(rate, 2)} per {unit}"
        if rate["q2.5"] * rate["q97.5"] > 0:
            times = sorted(math.log(2) / abs(rate[key]) for key in ESTIMATES[2:])
            change = "doubling" if rate["median"] > 0 else "halving"
            span = interval(dict(zip(ESTIMATES[2:], times, strict=True)))
            line += f", a {change} time of {span}{' days' * dated}"
        lines.append(f"{line}.")
    if np.isfinite((attack := table.loc["attack_rate"])["median"]):
        line = f"The attack rate is {interval(100 * attack)} infections per 100 people"
        only = ", ".join(map(repr, table.attrs["only"]))
        lines.append(f"{line}, counting only {only}." if only else f"{line}.")
    return [f"{when} {table.attrs['date']}, where the fitted data end:", *lines] if lines else []
