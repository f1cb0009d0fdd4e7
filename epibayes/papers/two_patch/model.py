"""The paper's chain, with the priors of the authors' script."""

from __future__ import annotations

from typing import Any

import pandas as pd

import epibayes as eb
from epibayes.errors import nearest
from epibayes.papers import shanghai
from epibayes.papers.two_patch import published
from epibayes.papers.two_patch.scenarios import (
    FIRST_DAY,
    PUDONG_LOCKDOWN,
    PUXI_LOCKDOWN,
    SCENARIOS,
    TESTING,
)

POPULATION = {"pudong": 8_283_100, "puxi": 16_588_000}
EAST_BANK = ["pudong", "fengxian", "jinshan", "chongming"]

# sigma, gamma and tau are daily probabilities. Only the share `_pool` of people can be infected.
SYSTEM = eb.System(
    infection="S -> E: mix(B, I) * max(1 - (N - S) / (_pool * N), 0)",
    onset="E -> I: sigma * E",
    recovery="I -> R: gamma * I",
    report="I -> T: tau * I",
    noise={"infection": "poisson"} | dict.fromkeys(["onset", "recovery", "report"], "probability"),
    infected=["E", "I"],
).stratify(
    list(POPULATION),
    vary=["N", "_pool"],
    mixing={"B": [["within_pudong", "across"], ["across", "within_puxi"]]},
)

STAGES = {
    "open": FIRST_DAY,
    "pudong-lockdown": PUDONG_LOCKDOWN,
    "both-lockdown": PUXI_LOCKDOWN,
    "testing": TESTING,
}
SCHEDULES = {
    "within_pudong": eb.stages(["beta11", "beta21"], [PUDONG_LOCKDOWN]),
    "within_puxi": eb.stages(["beta11", "beta21"], [PUXI_LOCKDOWN]),
    "across": eb.stages(["beta12", "leak * beta12"], [PUDONG_LOCKDOWN]),
    "tau": eb.stages(["tau1", "tau2"], [TESTING]),
    "leak": 0,
}
POOLS: dict[str, dict[str, Any]] = {
    "script": {"_pool_pudong": "q", "_pool_puxi": "q"},
    "text": {
        "_pool_pudong": eb.stages([1, "q"], [PUDONG_LOCKDOWN]),
        "_pool_puxi": eb.stages([1, "q"], [PUXI_LOCKDOWN]),
    },
}

# The script also forces beta21 < beta11, which Table 3 contradicts, so beta21 follows Table 2.
FLAT = {
    "beta11": "Uniform(lower=0, upper=10)",
    "beta12": "Uniform(lower=0, upper=5)",
    "beta21": "Uniform(lower=0, upper=10)",
    "sigma": "Uniform(lower=0.1, upper=1)",
    "gamma": "Uniform(lower=0.01, upper=1)",
    "tau1": "Uniform(lower=0, upper=1 - gamma)",
    "tau2": "Uniform(lower=tau1, upper=1 - gamma)",
    "q": "Uniform(lower=0, upper=1)",
    "E0_pudong": "Uniform(lower=0, upper=50000)",
    "E0_puxi": "Uniform(lower=0, upper=60000)",
    "I0_pudong": "Uniform(lower=0, upper=6000)",
    "I0_puxi": "Uniform(lower=0, upper=6000)",
}
# An illustration of what firmer priors do. They are not taken from the literature.
INFORMED = FLAT | {
    "sigma": "TruncatedNormal(mu=0.6, sigma=0.1, lower=0.1, upper=1)",
    "gamma": "TruncatedNormal(mu=0.25, sigma=0.05, lower=0.01, upper=1)",
    **dict.fromkeys(published.INITIAL, "LogNormal(mu=log(3000), sigma=1.5)"),
}
PRIORS = {"flat": FLAT, "informed": INFORMED}
DISPERSION = {"overdispersion": "HalfNormal(sigma=0.5)"}

DERIVED = {
    "infections": "sum(report + recovery)",
    "share_reported": "sum(report) / infections",
    # The paper's own formulas, whatever the process. Its chain's R0 and last Rc equal them.
    "R0_paper": "(beta11 + beta12) / (gamma + tau1)",
    "Rc_paper": "beta21 / (gamma + tau2)",
}
OUTCOMES = {
    "total_infections": "infections",
    "total_reports": "sum(report)",
    "peak_reports": "max(report)",
}

SIGMA_FIXED = (
    "sigma is fixed at 1: on Shanghai's data its posterior sits on that bound, as in the paper, "
    "and chains do not mix while it is free."
)
# What fits to Shanghai's data show under the flat priors. `compare` has the figures.
CHAIN_FINDINGS = (
    "R0 and the last Rc agree with the paper, as does Rc > 1 throughout; the two middle Rc are "
    "about a tenth higher. gamma, tau1, tau2, q and the 21% reported do not agree: Table 3 is not "
    "the posterior of the paper's model.",
    "The chain's intervals are far too narrow and fail on the held-out days, because reports "
    "scatter much more than binomial counts can. The likelihood negbin allows for that.",
)
OVERDISPERSED_FINDINGS = (
    "With overdispersed reports the data do not identify q, tau, gamma, sigma or the share "
    "reported. These follow the priors, and R0 moves with them. What holds under both sets of "
    "priors is that the last Rc is above 1 and that testing raised detection (tau2 / tau1).",
)


def reports() -> pd.DataFrame:
    """Daily positives on either bank of the Huangpu, summed as the authors do."""
    districts = shanghai.districts(conversions=True).loc[FIRST_DAY:"2022-06-26"]
    west = districts.drop(columns=EAST_BANK)
    return pd.DataFrame({"pudong": districts[EAST_BANK].sum(axis=1), "puxi": west.sum(axis=1)})


def _chosen(option: str, name: str, choices: dict[str, Any]) -> Any:
    if not isinstance(name, str) or name not in choices:
        raise eb.EpibayesError(f"{option} cannot be '{name}'. {nearest(name, choices)}")
    return choices[name]


def study(
    likelihood: str | None = None,
    data: Any = None,
    *,
    process: Any = None,
    pool: str = "script",
    priors: str = "flat",
    sigma: Any = None,
) -> eb.Study:
    """The study, fitted from 19 March to 21 April 2022. Later days are held out.

    Parameters
    ----------
    likelihood
        By default "paper": the reports are the chain's own binomial counts. Otherwise "negbin",
        "poisson", "normal" (least squares) or "chisq".
    data
        Daily "pudong" and "puxi"; by default Shanghai's.
    process
        By default "chain" for the paper's likelihood and "map" for the others. "chain" with
        another likelihood goes through the particle filter.
    pool
        "script": only the share q can be infected from the start, as in the authors' script.
        "text": everyone can until their region locks down, as in the paper's equations.
    priors
        "flat", the script's; or "informed", with firmer ones on sigma, gamma and the initial state.
    sigma
        A number or a prior. By default 1 under the paper's likelihood, and otherwise estimated.

    Returns
    -------
    Study
        Ready to fit.
    """
    exact = likelihood in (None, "paper", "exact")
    parameters = _chosen("priors", priors, PRIORS) | SCHEDULES | _chosen("pool", pool, POOLS)
    caveats: tuple[str, ...] = (SIGMA_FIXED,) if exact and sigma is None else ()
    if exact or sigma is not None:
        parameters["sigma"] = 1 if sigma is None else sigma
    family = "exact" if exact else eb.Observation("report", str(likelihood)).likelihood
    noise: dict[str, Any] = {"alpha": "1 / overdispersion^2"} if family == "negbin" else {}
    if data is None and family == "negbin":
        caveats = (*OVERDISPERSED_FINDINGS, *caveats)
    elif data is None and exact and (priors, sigma) == ("flat", None):
        caveats = (*CHAIN_FINDINGS, *caveats)
    sizes = {f"N_{region}": size for region, size in POPULATION.items()}
    everyone = {f"S_{region}": f"N_{region}" for region in POPULATION}
    observed = reports() if data is None else data
    return eb.Study(
        SYSTEM,
        name="two-patch",
        title="Lockdown and testing in Pudong and Puxi (Hu et al. 2023)",
        parameters=parameters | sizes | (DISPERSION if noise else {}),
        initial=everyone | {name.replace("0", ""): name for name in published.INITIAL},
        observe={k: eb.Observation(f"report_{k}", family, **noise) for k in POPULATION},
        data=observed,
        start="2022-03-18",
        fit_until="2022-04-21",
        end="2022-06-26",
        changes_at="start",
        process=process or ("chain" if exact else "map"),
        stages=STAGES,
        disease_free=everyone,
        derived=DERIVED,
        outcomes=OUTCOMES,
        scenarios=SCENARIOS,
        published=published.figures(observed) if data is None else (),
        published_values=published.ESTIMATES,
        caveats=caveats,
    )


def reproduce(pool: str = "script") -> pd.DataFrame:
    """The published results, from Table 3 on the map of expected flows, as the paper found them.

    Parameters
    ----------
    pool
        As in `study`.

    Returns
    -------
    DataFrame
        Each result as published and as computed, with a verdict and a note.
    """
    expected = study("poisson", pool=pool)
    move = SCENARIOS["both-early"].move
    moved = {
        name: value.with_dates(move[date] for date in value.dates)
        for name, value in expected.parameters.items()
        if isinstance(value, eb.stages)
    }
    early = expected.replace(
        parameters={**expected.parameters, **moved},
        scenarios={name: SCENARIOS[name] for name in SCENARIOS if name.startswith("leak")},
        published=published.leakage("both-early, "),
    )
    return pd.concat([expected.reproduce(), early.reproduce()], ignore_index=True)
