"""The study: the paper's equations with our priors and observations, or with its own."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import pandas as pd

import epibayes as eb
from epibayes.papers import shanghai
from epibayes.papers.aerosol.equations import ERRATA, STAGES, SYSTEM, schedules
from epibayes.papers.aerosol.published import ASSUMED, CENTRED, ESTIMATES, INFERRED, figures
from epibayes.papers.aerosol.scenarios import SCENARIOS

# Table 2. Its rows labelled 1/sigma and 1/gamma hold the rates themselves.
FIXED = {
    "population": 24_871_100,
    "coverage": "18064219 / 24871100",
    "f": 0.73,
    "theta": 0.75,
    "phi": 0.15,
    "eta": 0.5,
    "sigma": "1 / 1.52",
    "gamma_A": "1 / 5.64",
    "gamma_I": "1 / 10",
    "gamma_F": "1 / 7",
    "gamma_H": "1 / 8",
    "gamma_c": "1 / 10",
    "gamma_cD": "1 / 10",
    "gamma_D": "1 / 10",
    "mu": 0.00654,
    "omega": 0.019,
    "epsilon": 0.3,
    "kappa": 0.3,
    "pi_c": 0.233,
    "b1": "1 / 2.2",
    "delta1": 0.0009,
}

# The data inform beta + f * xi, and hardly its two parts.
OUR_PARAMETERS = {
    # Estimated in the paper, but the data leave their priors as they were, or trade them off.
    **{name: ESTIMATES[name] for name in ("d1", "a1", "d_min", "r0", "t0", "d3", "xi3")},
    "E0": "LogNormal(mu=log(40), sigma=1)",
    "beta1": "LogNormal(mu=log(1.6), sigma=0.5)",
    "T": "LogNormal(mu=log(14), sigma=0.5)",
    "floor": "LogitNormal(mu=logit(0.4), sigma=0.8)",  # where transmission tends under lockdown
    "t_half": "Normal(mu=10, sigma=5)",  # the day on which it is halfway there from beta1
    "share": "LogitNormal(mu=0, sigma=1.5)",  # of the floor, by aerosol
    "transmission3": "LogNormal(mu=log(0.9), sigma=0.5)",
    "p1": "LogitNormal(mu=logit(0.04), sigma=0.5)",
    "p2": "LogitNormal(mu=logit(0.1), sigma=0.5)",
    "p3": "LogitNormal(mu=logit(0.08), sigma=0.5)",
    "delta2": "LogNormal(mu=log(0.01), sigma=1)",
    "delta3": "LogNormal(mu=log(0.05), sigma=1)",
    "t_star": "t_half - baseline(T / 2 * log(1 + 2 * share * floor / max(beta1 - floor, 0.01)))",
    "beta_min": "floor * (1 - share)",
    "xi2": "floor * share / baseline(f)",
    "beta3": "transmission3 - baseline(f * xi3)",
}
PAPERS_PARAMETERS = {
    **ASSUMED,
    **{name: f"LogNormal(mu=log({value}), sigma=0.5)" for name, value in ESTIMATES.items()},
    "E0": OUR_PARAMETERS["E0"],
    "share": "f * xi2 / (beta_min + f * xi2)",
}
# The same 14, with one prior for each kind of quantity. None is taken from the paper's estimates.
NEUTRAL_PARAMETERS = {
    **PAPERS_PARAMETERS,
    **dict.fromkeys(("beta1", "transmission3"), "LogNormal(mu=0, sigma=1)"),
    # Waits of about three days, and of under a day to two weeks.
    **dict.fromkeys(("d1", "d3", "a1", "r0"), "LogNormal(mu=log(1 / 3), sigma=0.75)"),
    **dict.fromkeys(("xi2", "d_left", "share3"), "Beta(alpha=2, beta=2)"),  # shares
    **dict.fromkeys(("t_star", "t0"), "Normal(mu=17, sigma=8)"),  # the lockdown has 34 days
    "T": "LogNormal(mu=log(7), sigma=0.75)",  # a week
    **dict.fromkeys(("delta2", "delta3"), "LogNormal(mu=log(1 / 7), sigma=1.5)"),
    "E0": "LogNormal(mu=log(10), sigma=2)",
    "d_min": "d_left * baseline(d1)",  # the paper's d falls in the lockdown
    "beta3": "transmission3 * (1 - share3)",
    "xi3": "transmission3 * share3 / baseline(f)",
}
INITIAL = {
    "S": "population * (1 - coverage)",
    "V": "population * coverage",
    "Es": "E0 * (1 - coverage)",
    "Ev": "E0 * coverage",
}

ASYMPTOMATIC = "asymptomatic_s + asymptomatic_v"
SYMPTOMATIC = "symptomatic_s + symptomatic_v"
CONVERTED = "conversion_s + conversion_v"
CAVEATS = (
    "The data do not identify the aerosol effect. It follows the aerosol share of transmission "
    "under lockdown, which the paper fixes by assuming beta_min = 0.1: read it given that share.",
    "Hospital, ICU and death figures follow from the paper's fixed rates, and are not fitted. "
    "Deaths fall well short of the 588 announced.",
    "Errors persist from day to day. Allowing for that makes modelled totals far less certain than "
    "the reported ones, so read scenarios as shares averted; ignoring it is overconfident.",
)


def study(
    likelihood: str | None = None,
    data: Any = None,
    *,
    printed: bool | str | Collection[str] = False,
    estimated: str | None = None,
    priors: str = "centred",
) -> eb.Study:
    """The study, with its three stages fitted jointly.

    Parameters
    ----------
    likelihood
        Any likelihood, by default "negbin-ar", on daily asymptomatic, symptomatic and converted
        cases; or "paper", least squares on the running totals of asymptomatic and confirmed cases.
    data
        Daily "asymptomatic", "confirmed" and "converted"; by default Shanghai's. "confirmed"
        includes "converted", which the paper's objective does not need.
    printed
        True for the equations as printed, or some of "ramp", "sheltering" and "conversions" to
        leave only those uncorrected.
    estimated
        "identified", the parameters that the data inform; or "paper", the 14 of Tables 3 to 5,
        with beta_min fixed at 0.1. By default "paper" only under the paper's objective.
    priors
        "centred" on the published values; or "neutral", which do not use them. The latter
        estimates all 14, since fixing some at their published values would use them too.

    Returns
    -------
    Study
        Ready to fit.
    """
    errata = _errata(printed)
    sets = {"identified": OUR_PARAMETERS, "paper": PAPERS_PARAMETERS}
    if priors not in ("centred", "neutral"):
        raise eb.EpibayesError(f"priors must be 'centred' or 'neutral', not {priors!r}.")
    centred, inferred = priors == "centred", "sheltering" not in errata
    estimated = estimated or ("identified" if centred and likelihood != "paper" else "paper")
    if estimated not in list(sets):
        raise eb.EpibayesError(f"estimated must be 'identified' or 'paper', not {estimated!r}.")
    if not centred and estimated == "identified":
        raise eb.EpibayesError(
            "estimated='identified' fixes seven parameters at their published values, which "
            "neutral priors must not use. Leave out one of the two options."
        )
    chosen = sets[estimated] if centred else NEUTRAL_PARAMETERS
    parameters = {**FIXED, **chosen, **schedules(errata)}
    built_in = " ".join([*[CENTRED] * centred, *[INFERRED] * inferred])
    remedy = " The option priors=neutral does not use the published values." * centred
    agreement = [f"Agreement with the paper is partly built in. {built_in}{remedy}"] * bool(
        built_in
    )
    confirmed = SYMPTOMATIC if "conversions" in errata else f"{SYMPTOMATIC} + {CONVERTED}"
    apart = likelihood != "paper" and "conversions" not in errata
    columns = ["asymptomatic", "confirmed", *["converted"] * apart]
    source = shanghai.city().loc["2022-02-26":"2022-05-31"] if data is None else data
    table = eb.read_table(source, columns=columns)
    observe: dict[str, Any] = {"asymptomatic": ASYMPTOMATIC, "confirmed": confirmed}
    if apart:
        table = table.assign(symptomatic=table["confirmed"] - table["converted"])
        observe = {"asymptomatic": ASYMPTOMATIC, "symptomatic": SYMPTOMATIC, "converted": CONVERTED}
    elif likelihood == "paper":
        table, parameters["error"] = table.cumsum(), "LogNormal(mu=log(1000), sigma=2)"
        totals = {
            "asymptomatic": f"1 + cumsum({ASYMPTOMATIC})",
            "confirmed": f"cumsum({confirmed})",
        }
        observe = {k: eb.Observation(v, "normal", sigma="error") for k, v in totals.items()}
    declared = eb.Study(
        SYSTEM,
        name="aerosol",
        title="Aerosol transmission in Shanghai (Sun et al. 2022)",
        parameters=parameters,
        initial=INITIAL,
        observe=observe,
        data=table,
        start="2022-02-26",
        fit_until="2022-05-31",
        end="2022-05-31",
        stages=STAGES,
        outcomes={
            "total_asymptomatic": f"1 + sum({ASYMPTOMATIC})",
            "total_confirmed": f"sum({confirmed})",
            "peak_in_shelter": "max(in_shelter)",
            "peak_in_hospital": "max(in_hospital)",
            "peak_in_icu": "max(Hc)",
            "deaths": "D[-1]",
        },
        scenarios=SCENARIOS,
        published=figures(centred, inferred),
        # The paper gives no initial infections. 40 is the least-squares fit to its first stage.
        published_values={**ESTIMATES, **ASSUMED, "E0": 40},
        caveats=(CAVEATS[0], *agreement, *CAVEATS[1:]),
    )
    return (
        declared if likelihood == "paper" else declared.with_likelihood(likelihood or "negbin-ar")
    )


def _errata(printed: Any) -> Collection[str]:
    if isinstance(printed, bool):
        return ERRATA * printed
    names = list(printed) if isinstance(printed, list | tuple | set) else str(printed).split(",")
    for name in (name for name in names if name not in ERRATA):
        raise eb.EpibayesError(
            f"There is no erratum '{name}'. Give printed as true, or some of {', '.join(ERRATA)}."
        )
    return names


def reproduce(printed: bool | str | Collection[str] = False) -> pd.DataFrame:
    """The published results, recomputed from the published parameters.

    Parameters
    ----------
    printed
        The errata to leave uncorrected, as in `study`.

    Returns
    -------
    DataFrame
        Each result as published and as computed, with a verdict and a note.
    """
    return study(printed=printed, priors="neutral").reproduce()  # no prior plays a part
