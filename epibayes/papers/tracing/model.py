"""The paper's equations, with our priors and observations."""

from __future__ import annotations

from typing import Any

import pandas as pd

import epibayes as eb
from epibayes.papers import shanghai
from epibayes.papers.tracing.published import ESTIMATES, FIGURES
from epibayes.papers.tracing.scenarios import SCENARIOS

# Quarantine infects nobody outside it, so the next-generation matrix is block triangular. Rc is
# the community's block, on E and I, and Rq is the other.
SYSTEM = eb.System(
    infection="S -> E: c * beta * (1 - q) * S * I / N",
    traced_susceptible="S -> Sq: c * (1 - beta) * q * S * I / N",
    traced_infected="S -> Eq: c * beta * q * S * I / N",
    onset="E -> I: sigma * E",
    recovery="I -> R: gamma * I",
    diagnosis="I -> H: delta * I",
    release="Sq -> S: lambda * Sq",
    quarantine_infection="Sq -> Eq: beta_q * Sq * Iq / Nq",
    quarantine_onset="Eq -> Iq: sigma * Eq",
    quarantine_diagnosis="Iq -> H: delta_q * Iq",
    discharge="H -> R: gamma_H * H",
    death="H -> D: d * H",
    where={
        "N": "S + E + I + R",
        "Nq": "Sq + Eq + Iq + 1e-20",  # quarantine empties in the end
        "Rq": "beta_q / delta_q * Sq / Nq",
        "cases": "diagnosis + quarantine_diagnosis",
    },
    infected=["E", "I"],
)

FIXED = {
    "S0": 24_900_000,
    "lambda": "1 / 14",
    "sigma": "1 / 3",
    "gamma": "1 / 7",
    "gamma_H": "1 / 7",
    "d": 2.995e-5,  # estimated in the paper, but no fitted series depends on it
}

PRIORS = {
    "growth": "LogNormal(mu=log(0.15), sigma=0.75)",  # a day, in the community, at first
    "Rc2": "LogNormal(mu=0, sigma=0.75)",  # from 3 to 9 April
    "activity3": "LogNormal(mu=log(0.3), sigma=0.75)",  # c3 / c1
    "activity4": "LogNormal(mu=log(0.3), sigma=0.75)",
    "easing": "LogNormal(mu=log(1.3), sigma=0.5)",  # contact on 31 May over that on 28 April
    "beta": "LogitNormal(mu=logit(0.08), sigma=0.5)",
    "Rq0": "LogNormal(mu=0, sigma=0.5)",  # Rq with everyone in quarantine susceptible
    **dict.fromkeys(("q1", "q2", "q3"), "LogitNormal(mu=logit(0.7), sigma=0.75)"),
    **dict.fromkeys(("delta1", "delta2", "delta3"), "LogNormal(mu=log(0.3), sigma=0.5)"),
    "delta_q": "LogNormal(mu=log(0.6), sigma=0.5)",
    "E0": "LogNormal(mu=log(10), sigma=1.25)",
}

# The priors are on combinations that the data inform. These are the paper's parameters.
PAPERS = {
    "c1": "baseline((1 + growth / sigma) * (growth + gamma + delta1) / (beta * (1 - q1)))",
    "c2": "Rc2 * baseline((gamma + delta2) / (beta * (1 - q2)))",
    "c3": "activity3 * baseline(c1)",
    "c4": "activity4 * baseline(c1)",
    "k": "(easing - 1) * baseline(c4) / 33",
    "beta_q": "Rq0 * baseline(delta_q)",
}

# Each change acts from the start of its day: at the printed t1 to t5, less one.
_EASING = eb.linear(["c4 / c1", "(c4 + 33 * k) / c1"], at=["2022-04-28", "2022-05-31"])
SCHEDULES = {
    "activity": eb.stages(
        [1, "c2 / c1", "c3 / c1", _EASING], ["2022-04-02", "2022-04-10", "2022-04-18"]
    ),
    "c": "activity * c1",
    "q": eb.stages(["q1", "q2", "q3"], ["2022-03-28", "2022-04-14"]),
    "delta": eb.stages(["delta1", "delta2", "delta3"], ["2022-04-03", "2022-04-14"]),
}
_CHANGES = ("03-01", "03-28", "04-02", "04-03", "04-10", "04-14", "04-18", "05-31")
STAGES = {f"2022-{day}": f"2022-{day}" for day in _CHANGES}

SERIES = {"found_in_community": "diagnosis", "found_in_quarantine": "quarantine_diagnosis"}
DAILY = {name: eb.Observation(flow) for name, flow in SERIES.items()}
LEAST_SQUARES = {
    name: eb.Observation(flow, "normal", sigma="error") for name, flow in SERIES.items()
}
OUTCOMES = {
    "final_size": "sum(cases)",
    "peak_cases": "max(cases)",
    "june_cases": "total(cases, '2022-06-01', '2022-06-30')",
    "zero_cases": "stays(cases < 0.5)",
    "resurgence": "at(cases, '2022-06-30') > at(cases, '2022-06-16')",
}
CAVEATS = (
    "The data say little about contact, tracing and diagnosis after mid-April one by one, so the "
    "risk of a full reopening follows the priors on easing, q3 and delta3.",
    "Errors persist from day to day. Allowing for that makes modelled totals far less certain than "
    "the reported ones, so read scenarios as shares averted; ignoring it is overconfident.",
    "Nothing keeps contact under lockdown below normal. Draws in which peak c / c1 is above 1 are "
    "not credible, and in them a release lowers contact.",
    "Resurgence means more expected cases on 30 June than on 16 June. The paper defines none.",
)
ABOVE_NORMAL = (
    "On Shanghai's data, least squares puts contact under lockdown above normal in most draws (see "
    "peak c / c1). That is not credible, so do not interpret its rates or its scenarios."
)


def study(likelihood: str | None = None, data: Any = None) -> eb.Study:
    """The study.

    Parameters
    ----------
    likelihood
        Any likelihood, by default "negbin-ar", on daily counts to 31 May; or "paper", least
        squares with one error size for both series.
    data
        Daily "found_in_community" and "found_in_quarantine"; by default Shanghai's.

    Returns
    -------
    Study
        Ready to fit.
    """
    declared = eb.Study(
        SYSTEM,
        name="tracing",
        title="Contact tracing and quarantine in Shanghai (Wang et al. 2023)",
        parameters={**FIXED, **PRIORS, **PAPERS, **SCHEDULES},
        initial={"S": "S0", "E": "E0", "I": 1, "Sq": 277, "Iq": 1},
        observe=DAILY,
        data=shanghai.city().loc["2022-03-01":] if data is None else data,
        start="2022-02-28",
        fit_until="2022-05-31",
        end="2022-08-31",
        changes_at="start",
        stages=STAGES,
        derived={"Rc_reopened": "c1 * beta * (1 - q3) / (gamma + delta3)"},
        outcomes=OUTCOMES,
        scenarios=SCENARIOS,
        published=FIGURES,
        published_values=ESTIMATES,
        caveats=CAVEATS,
    )
    if likelihood == "paper":
        error = {"error": "HalfNormal(sigma=2000)"}
        parameters, caveats = {**declared.parameters, **error}, (ABOVE_NORMAL, *CAVEATS)
        return declared.replace(observe=LEAST_SQUARES, parameters=parameters, caveats=caveats)
    return declared.with_likelihood(likelihood or "negbin-ar")


def reproduce() -> pd.DataFrame:
    """The published results, recomputed from the published parameters.

    Returns
    -------
    DataFrame
        Each result as published and as computed, with a verdict and a note.
    """
    return study().reproduce()
