"""The paper's equations, with our priors and observations."""

from __future__ import annotations

from typing import Any

import pandas as pd

import epibayes as eb
from epibayes.papers import shanghai
from epibayes.papers.fangcang.published import BETAS, ESTIMATES, FIGURES, WEAK, figures
from epibayes.papers.fangcang.scenarios import SCENARIOS

SYSTEM = eb.System(
    infection="S -> E: S * (rho * beta1 * (loose + k * (H1 + H2)) + (1 - rho) * beta2 * loose) / N",
    to_asymptomatic="E -> A: eta * detection * E",
    to_symptomatic="E -> I: (1 - eta) * detection * E",
    conversion="A -> I: omega * A",
    sheltering="A -> H1: delta * A",
    self_healing="A -> R: lambda * A",
    admission="I -> H2: gamma * I",
    mild_sheltering="I -> H1: mu * theta * I",
    mild_recovery="I -> R: mu * (1 - theta) * I",
    referral="H1 -> H2: omega * H1",
    shelter_discharge="H1 -> R: alpha1 * H1",
    hospital_discharge="H2 -> R: alpha2 * H2",
    death="H2 -> : d * H2",
    where={
        "N": "S + E + A + I + H1 + H2 + R",
        "loose": "A + q * I",
        "detection": "xi * sigma / (xi + sigma)",
    },
    infected=["E", "A", "I", "H1", "H2"],
)

STAGES = {
    "early": "2022-02-24",
    "shortage": "2022-04-02",
    "tight": "2022-04-09",
    "hospitals-tight": "2022-04-17",
    "sufficient": "2022-04-30",
}
BREAKS = list(STAGES.values())[1:]

FIXED = {
    "rho": 0.9091,
    "sigma": "1 / 1.52",
    "d": 2.3142e-5,
    "xi1": 0.6,
    "xi2": 1,
    "lambda": 0.1,
}

PRIORS = {
    "Rc": "LogNormal(mu=log([2, 2, 1, 0.7, 0.7]), sigma=0.5, dims='stage')",
    "delta1": "LogNormal(mu=log(0.8312), sigma=0.3)",
    "delta2": "LogNormal(mu=log(0.181), sigma=0.3)",
    "delta3": "LogNormal(mu=log(0.6636), sigma=0.3)",
    "E0": "LogNormal(mu=log(64), sigma=1)",
    "xi3": "LogNormal(mu=log(0.45), sigma=0.3)",
    "eta": "LogitNormal(mu=logit(0.9159), sigma=0.5)",
    "alpha2a": "LogNormal(mu=log(0.0946), sigma=0.5)",
    "alpha2b": "LogNormal(mu=log(0.1292), sigma=0.5)",
}

# The paper's 23. Rc then follows from them.
PAPERS_PRIORS = {
    **{name: prior for name, prior in PRIORS.items() if name != "Rc"},
    **{name: f"LogNormal(mu=log({value}), sigma=0.3)" for name, value in (BETAS | WEAK).items()},
    "theta": "LogitNormal(mu=logit(0.8187), sigma=0.5)",
}

BY_STAGE = {
    "_xi": "[xi3, xi2, xi1, xi1, xi1]",
    "_delta": "[delta1, delta2, delta3, delta1, delta1]",
    "_gamma": "[gamma1, gamma1, gamma1, gamma2, gamma1]",
    "_alpha2": "[alpha2a, alpha2a, alpha2a, alpha2a, alpha2b]",
}
PAPERS_TRANSMISSION = {
    "_beta1": "[beta1a, beta1b, beta1c, beta1d, beta1e]",
    "_beta2": "[beta2a, beta2a, beta2b, beta2b, beta2b]",
    "_factor": 1,
}

# The data cannot tell beta1 from beta2, so both are the published values times the one factor that
# gives each stage its Rc. The factor is fixed at its fitted value when a scenario changes a rate.
TRANSMISSION = {
    "_beta1": [BETAS[f"beta1{stage}"] for stage in "abcde"],
    "_beta2": [BETAS[f"beta2{stage}"] for stage in "aabbb"],
    "_time_A": "eta / (_delta + lambda + omega)",
    "_time_I": "(1 - eta + omega * _time_A) / (_gamma + mu)",
    "_time_H1": "(_delta * _time_A + mu * theta * _time_I) / (alpha1 + omega)",
    "_time_H2": "(omega * _time_H1 + _gamma * _time_I) / (_alpha2 + d)",
    "_R": "(rho * _beta1 + (1 - rho) * _beta2) * (_time_A + q * _time_I)"
    " + rho * _beta1 * k * (_time_H1 + _time_H2)",
    "_factor": "Rc / baseline(_R)",
}

SCHEDULES = {
    "beta1": eb.stages("_factor * _beta1", BREAKS),
    "beta2": eb.stages("_factor * _beta2", BREAKS),
    **{name: eb.stages(f"_{name}", BREAKS) for name in ("xi", "delta", "gamma", "alpha2")},
}

# The paper's H counts conversions from A but not from H1, although both reach hospital.
DAILY = {
    "asymptomatic": eb.Observation("to_asymptomatic"),
    "confirmed": eb.Observation("to_symptomatic + conversion"),
    "in_hospital": eb.Observation("H2", every=7),
}
CHI_SQUARE = {
    "asymptomatic": eb.Observation("1 + cumsum(to_asymptomatic)", "chisq"),
    "confirmed": eb.Observation("cumsum(to_symptomatic + conversion)", "chisq"),
    "in_hospital": eb.Observation("H2", "chisq"),
}
OUTCOMES = {
    "total_asymptomatic": "1 + sum(to_asymptomatic)",
    "total_confirmed": "sum(to_symptomatic + conversion)",
    "beds": "max(A + H1)",
}
CAVEATS = (
    "The data fix each stage's growth, not its split into transmission and sheltering. The "
    "shelter scenarios therefore follow the priors on delta1, delta2 and delta3.",
    "The priors of those and of the other rates are centred on the published values. That a "
    "published value lies inside such an interval does not confirm it.",
    "Bed demand (A + H1) is not fitted, and falls well short of the announced number under "
    "observation, so the bed requirements are probably too low.",
)
PERSISTENT = (
    "Errors persist from day to day, so modelled totals are far less certain than the reported "
    "ones. Read scenarios as shares averted."
)


def study(
    likelihood: str | None = None, data: Any = None, *, estimated: str = "identified"
) -> eb.Study:
    """The study.

    Parameters
    ----------
    likelihood
        Any likelihood, by default "negbin-ar", on daily counts and weekly inpatients to 31 May;
        or "paper", the chi-square on running totals and daily inpatients to 15 June.
    data
        Daily "asymptomatic", "confirmed" and "in_hospital"; by default Shanghai's.
    estimated
        "identified", each stage's Rc and eight other quantities; or "paper", the paper's 23.

    Returns
    -------
    Study
        Ready to fit.
    """
    if estimated not in ("identified", "paper"):
        raise eb.EpibayesError(f"estimated must be 'identified' or 'paper', not {estimated!r}.")
    every = estimated == "paper"
    rates = PAPERS_PRIORS | PAPERS_TRANSMISSION if every else WEAK | PRIORS | TRANSMISSION
    declared = eb.Study(
        SYSTEM,
        name="fangcang",
        title="Shelter-hospital beds in Shanghai (Wang et al. 2022)",
        parameters={"S0": 24_890_000, **FIXED, **rates, **BY_STAGE, **SCHEDULES},
        initial={"S": "S0", "E": "E0", "A": 1, "H1": 4},
        observe=DAILY,
        data=shanghai.city() if data is None else data,
        start="2022-02-24",
        fit_until="2022-05-31",
        end="2022-06-15",
        stages=STAGES,
        outcomes=OUTCOMES,
        scenarios=SCENARIOS,
        published=figures(every) if every else FIGURES,
        published_values=ESTIMATES | (WEAK | BETAS if every else {"_factor": 1}),
        caveats=CAVEATS,
    )
    if likelihood == "paper":
        counts = declared.data[["asymptomatic", "confirmed"]]
        totals = declared.data.assign(**counts.cumsum())
        return declared.replace(observe=CHI_SQUARE, data=totals, fit_until="2022-06-15")
    chosen = declared.with_likelihood(likelihood or "negbin-ar")
    persistent = chosen.observe["asymptomatic"].likelihood.endswith("-ar")
    return chosen.replace(caveats=(*CAVEATS, PERSISTENT)) if persistent else chosen


def reproduce() -> pd.DataFrame:
    """The published results, recomputed from the published parameters.

    Returns
    -------
    DataFrame
        Each result as published and as computed, with a verdict and a note.
    """
    return study().reproduce()
