"""The city's equations in every district, with partially pooled or separate priors."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.papers import shanghai
from epibayes.papers.tracing import model as city
from epibayes.papers.tracing.published import ESTIMATES
from epibayes.papers.tracing_districts import data as tables
from epibayes.papers.tracing_districts import published
from epibayes.papers.tracing_districts.scenarios import SCENARIOS

FIXED = {
    **{name: value for name, value in city.FIXED.items() if name != "S0"},
    # Counts do not tell diagnosis from contact, even for the whole city. These are Table 1's.
    **{name: ESTIMATES[name] for name in ("delta1", "delta2", "delta3", "delta_q")},
}
MECHANISM = {name: city.PRIORS[name] for name in ("beta", "Rq0")}
# Totals cannot tell tracing from contact either: if q is free, contact under lockdown comes out
# above normal. So it is estimated only from data that are split by where cases were found.
TRACING = ("q1", "q2", "q3")

# What differs by district, on scales that move the logarithm of cases almost in a straight line:
# the mean's prior centre and sd, the prior sd of the slope on density, and the typical spread.
EFFECTS = {
    "seed": (-1, 1.5, 1, 1),  # the log of those exposed on 1 March, per million
    "growth": (0.2, 0.1, 0.03, 0.04),  # per day, in March
    "log_size": (2.3, 1, 0, 0.5),  # of the negative binomial
    "tracing": (0, 0, 0.3, 0.4),  # added to logit(q)
}
# The square root of Rc in each later phase, and the centre of its prior.
PHASES = {"lockdown": 1.0, "mid_april": 0.65, "late_april": 0.65, "end_of_may": 0.7}
_PHASE_SD, _PHASE_SLOPE, _PHASE_SPREAD = 0.25, 0.1, 0.12


def _contact(phase: str, stage: int) -> str:
    root = f"log1p(exp(10 * {phase})) / 10"  # the phase's effect, kept above zero
    return f"({root})^2 * baseline((gamma + delta{stage}) / (beta * (1 - _q{stage})))"


RATES = {
    **{f"_q{i}": f"expit(logit(q{i}) + tracing)" for i in (1, 2, 3)},
    "E0": "exp(seed) * population / 1e6",
    "beta_q": "Rq0 * baseline(delta_q)",
    "c1": "baseline((1 + growth / sigma) * (growth + gamma + delta1) / (beta * (1 - _q1)))",
    "_c2": _contact("lockdown", 2),
    "_c3": _contact("mid_april", 3),
    "_c4": _contact("late_april", 3),
    "_c5": _contact("end_of_may", 3),
    "_easing": eb.linear(["_c4", "_c5"], at=["2022-04-28", "2022-05-31"]),
    "c": eb.stages(["c1", "_c2", "_c3", "_easing"], ["2022-04-02", "2022-04-10", "2022-04-18"]),
    "q": eb.stages(["_q1", "_q2", "_q3"], ["2022-03-28", "2022-04-14"]),
    "delta": city.SCHEDULES["delta"],
    "Rc_reopened": "c1 * beta * (1 - _q3) / (gamma + delta3)",
}
# The city's initial state, in proportion to each district's seed.
INITIAL = {
    "S": "population",
    "E": "E0",
    **{k: f"{n} * E0 / {ESTIMATES['E0']}" for k, n in {"I": 1, "Sq": 277, "Iq": 1}.items()},
}
STAGES = {f"2022-{day}": f"2022-{day}" for day in ("03-01", "04-03", "04-14", "04-18", "05-31")}
CAVEATS = (
    "june_cases and resurgence are the boundary group's. Resurgence means more expected cases on "
    "30 June than on 16 June; the paper does not define it.",
    "Nobody moves between districts, and a fraction of a person can restart an epidemic.",
    "Diagnosis rates are fixed at the paper's values for the city, and daily errors are taken as "
    "independent, so the intervals are too narrow.",
)
TRACING_FIXED = (
    "District totals do not tell tracing from contact, so q is fixed at the paper's values too. "
    "The releases rest on that, and where they resemble the paper's, that does not confirm them."
)


def _pooled(mechanism: Mapping[str, str], effects: Sequence[str]) -> dict[str, str]:
    priors = {**mechanism, "phase_spread": f"LogNormal(mu=log({_PHASE_SPREAD}), sigma=0.5)"}

    def regression(name: str, centre: float, sd: float, slope: float) -> str:
        terms = {"mean": (centre, sd, ""), "slope": (0, slope, " * density")}
        used = {f"{name}_{role}": term for role, term in terms.items() if term[1]}
        priors.update({key: f"Normal(mu={mu}, sigma={s})" for key, (mu, s, _) in used.items()})
        return " + ".join(key + factor for key, (_, _, factor) in used.items())

    for name in effects:
        line = regression(name, *EFFECTS[name][:3])
        priors[f"{name}_spread"] = f"LogNormal(mu=log({EFFECTS[name][3]}), sigma=0.5)"
        priors[name] = f"Normal(mu={line}, sigma={name}_spread, dims='district')"
    # The data inform a district's phases only in part, so their effects are half centred: the same
    # prior as Normal(line, phase_spread), without a funnel at either end.
    for name, centre in PHASES.items():
        line = regression(name, centre, _PHASE_SD, _PHASE_SLOPE)
        priors[f"{name}_offset"] = "Normal(mu=0, sigma=sqrt(phase_spread), dims='district')"
        priors[name] = f"{line} + sqrt(phase_spread) * {name}_offset"
    return priors


def _separate(mechanism: Mapping[str, str], effects: Sequence[str]) -> dict[str, str]:
    """Each district's own priors, about as wide as the pooled ones are for one district."""
    phases = {name: (mu, _PHASE_SD, _PHASE_SLOPE, _PHASE_SPREAD) for name, mu in PHASES.items()}
    priors = {name: f"{text[:-1]}, dims='district')" for name, text in mechanism.items()}
    for name, (mu, *sds) in ({name: EFFECTS[name] for name in effects} | phases).items():
        priors[name] = f"Normal(mu={mu}, sigma={np.linalg.norm(sds):.2g}, dims='district')"
    return priors


def _observations(table: pd.DataFrame, names: Sequence[str], split: bool) -> dict[str, Any]:
    flows = dict(zip(tables.PLACES, ("diagnosis", "quarantine_diagnosis"), strict=True))
    series = {f"_{place}": flow for place, flow in flows.items()} if split else {"": "cases"}
    if missing := [name + end for name in names for end in series if name + end not in table]:
        raise eb.EpibayesError(
            f"The data have no column {', '.join(missing[:4])}. Give one for each district, or "
            "DISTRICT_community and DISTRICT_quarantine for each, or choose `districts`."
        )
    size = {"_community": "exp(log_size + log_size_community)"}
    return {
        name + end: eb.Observation(
            f"unit({flow}, '{name}')", alpha=f"unit({size.get(end, 'exp(log_size)')}, '{name}')"
        )
        for end, flow in series.items()
        for name in names
    }


def study(
    likelihood: str | None = None,
    data: Any = None,
    pooled: bool = True,
    districts: str | Sequence[str] | None = None,
) -> eb.Study:
    """The study.

    Parameters
    ----------
    likelihood
        Any likelihood, by default "negbin", on daily counts to 31 May; or "paper", least squares.
    data
        Daily cases in a column for each district; or the columns DISTRICT_community and
        DISTRICT_quarantine; or the authors' workbook. By default Shanghai's announced totals.
    pooled
        False fits each district on its own, as the paper did, in a batch.
    districts
        Some of the 16, by name.

    Returns
    -------
    Study
        Ready to fit.
    """
    info, table = tables.districts(), tables.table(data)
    names = districts.split(",") if isinstance(districts, str) else districts
    names = list(info.index if names is None else dict.fromkeys(names))
    if not names or not set(names) <= set(info.index):
        raise eb.EpibayesError(f"Choose districts from {', '.join(info.index)}, not {districts!r}.")
    split = any(f"{name}_{place}" in table for name in names for place in tables.PLACES)
    observe = _observations(table, names, split)
    effects = [name for name in EFFECTS if name != "tracing" or (split and pooled)]
    mechanism = MECHANISM | {name: city.PRIORS[name] for name in TRACING if split}
    priors: dict[str, Any] = {"tracing": 0, **{name: ESTIMATES[name] for name in TRACING}}
    priors |= (_pooled if pooled else _separate)(mechanism, effects)
    if split:
        dims = "" if pooled else ", dims='district'"
        priors["log_size_community"] = f"Normal(mu=0, sigma=1{dims})"
    if likelihood not in (None, "negbin"):
        priors = {k: v for k, v in priors.items() if not k.startswith("log_size")}
        observe = _relabelled(observe, str(likelihood), table, names, priors)
    density = np.log(info["density"])
    known = {
        "population": info["population"],
        "density": (density - density.mean()) / density.std(),
        "boundary": 1.0 * (info["group"] == "boundary"),
    }
    boundary = [name for name in names if name in tables.BOUNDARY]
    return eb.Study(
        city.SYSTEM,
        name="tracing-districts",
        title="Tracing and quarantine in Shanghai's districts (Wang et al. 2023)",
        process={"kind": "units", "over": "district", "separately": not pooled},
        coords={"district": names},
        parameters={**{k: v[names].tolist() for k, v in known.items()}, **FIXED, **priors, **RATES},
        initial=INITIAL,
        observe=observe,
        data=table,
        start="2022-02-28",
        fit_until="2022-05-31",
        end="2022-07-31",
        changes_at="start",
        steps=2,
        stages=STAGES,
        outcomes=_outcomes(boundary or names),
        scenarios=SCENARIOS if boundary else {},
        published=_figures(names) if len(names) == len(info) else (),
        caveats=(*CAVEATS[not boundary :], *[TRACING_FIXED] * (not split)),
    )


def _relabelled(
    observe: dict[str, Any], likelihood: str, table: Any, names: Sequence[str], priors: Any
) -> dict[str, Any]:
    """The series under another likelihood. Each district gets its own errors, in `priors`."""
    changed = {}
    for key, old in observe.items():
        changed[key] = new = old.with_likelihood("normal" if likelihood == "paper" else likelihood)
        name = key.split("_")[0]
        own: dict[str, Any] = {}
        if new.family.noise:
            priors["error"] = new.family.default_noise(np.ones(1))[:-1] + ", dims='district')"
            if new.family.name == "normal":
                sds = (table.filter(regex=f"^{name}").std().max() for name in names)
                priors["_error_scale"] = [float(f"{sd or 1:.1g}") for sd in sds]
                priors["error"] = "HalfNormal(sigma=_error_scale, dims='district')"
            own[new.family.noise] = f"unit(error, '{name}')"
        if new.autoregressive:
            priors["phi"] = "Uniform(lower=0, upper=1, dims='district')"
            own["phi"] = f"unit(phi, '{name}')"
        if own:
            changed[key] = eb.Observation(new.mean, new.likelihood, **own)
    return changed


def _outcomes(names: Sequence[str]) -> dict[str, str]:
    cases = f"unit(cases, {', '.join(map(repr, names))})"
    return {
        "june_cases": f"total({cases}, '2022-06-01', '2022-06-30')",
        "resurgence": f"at({cases}, '2022-06-30') > at({cases}, '2022-06-16')",
    }


def _figures(names: Sequence[str]) -> list[eb.Published]:
    centre = [name for name in names if name not in tables.BOUNDARY]
    day = {name: f"unit({published.UNDER_5}, '{name}')" for name in names}
    return [*published.dates(tables.BOUNDARY, centre, day), *published.RELEASES]


def reproduce() -> pd.DataFrame:
    """The paper's statements about the districts, checked against the announced counts.

    Its district parameters are not in the article, so no model is run here. `Fit.compare` sets its
    model results beside a posterior.

    Returns
    -------
    DataFrame
        Each statement as published and as computed, with a verdict and a note.
    """
    info, counts = tables.districts(), shanghai.districts()
    weekly = counts[info.index].rolling(7, center=True, min_periods=4).mean()
    under = (weekly < 5) & (weekly.index.to_numpy()[:, None] > weekly.idxmax().to_numpy())
    day = {name: f"date('{when:%Y-%m-%d}')" for name, when in under.idxmax().items()}
    note = (
        "From the announced counts: the first day after the peak with a centred weekly mean under "
        "5. The paper reads its fitted curves, whose parameters the article does not give."
    )
    centre = list(info.index[info["group"] == "centre"])
    figures = [
        dataclasses.replace(figure, note=note)
        for figure in published.dates(tables.BOUNDARY, centre, day)
    ]
    sparse = str((info["density"] < 2000).sum())
    why = "Jiading and Songjiang are denser by the 2020 census; the six are still the least dense."
    figures.append(eb.Published("districts under 2,000 per km2", 6, sparse, "Results", note=why))
    return city.study().replace(published=figures).reproduce()
