"""Commented model files to start from, each with the values that its example data come from."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epibayes.errors import EpibayesError, nearest

if TYPE_CHECKING:
    from epibayes.specification.declaration import Declaration

RESPIRATORY = Path(__file__).with_name("respiratory.toml")

# By name: the definition, its comment, and the value in the example data.
_PARAMETERS: dict[str, tuple[str, str, float | None]] = {
    "N": ("100_000", "the population", None),
    "R0": ('"LogNormal(mu=log(2), sigma=0.4)"', "95% between 0.9 and 4.4", 2.2),
    "infectious_days": ('"LogNormal(mu=log(5), sigma=0.1)"', "the mean stay in I", 5),
    "latent_days": ("3", "the mean stay in E", None),
    "immune_days": ('"LogNormal(mu=log(90), sigma=0.5)"', "the mean stay in R", 80),
    "fatality": ('"Beta(alpha=2, beta=100)"', "the share of infections that kill", 0.015),
    "I0": ('"LogNormal(mu=log(10), sigma=1)"', "infectious at the start", 12),
    "reported": ('"Beta(alpha=4, beta=8)"', "the share of cases that is counted", 0.3),
    "inv_phi": ('"Exponential(lam=5)"', "overdispersion of the counts", 0.05),
    "gamma": ('"1 / infectious_days"', "", None),
    "beta": ('"R0 * gamma"', "", None),
}
_COMMON = {"N", "R0", "infectious_days", "I0", "reported", "inv_phi", "gamma", "beta"}
_INFECTION = "beta * S * I / N"
_SIR = {"infection": f"S -> I: {_INFECTION}", "recovery": "I -> R: gamma * I"}
_SEIR = {
    "infection": f"S -> E: {_INFECTION}",
    "onset": "E -> I: E / latent_days",
    "recovery": _SIR["recovery"],
}
_WANING = {"waning": "R -> S: R / immune_days"}
_DEATH = {"recovery": "I -> R: (1 - fatality) * gamma * I", "death": "I -> D: fatality * gamma * I"}


@dataclass(frozen=True)
class Starter:
    """A model, with the mean of each of its series."""

    title: str
    flows: dict[str, str]
    days: int = 100
    series: dict[str, str] = field(default_factory=dict)
    start = "2023-12-31"  # of the example data

    @property
    def _used(self) -> dict[str, tuple[str, str, float | None]]:
        rates = " ".join(self.flows.values())
        return {k: v for k, v in _PARAMETERS.items() if k in _COMMON or k in rates}

    @property
    def values(self) -> dict[str, float]:
        """The parameters that the example data are simulated from."""
        return {name: value for name, (_, _, value) in self._used.items() if value is not None}

    def values_for(self, study: Declaration) -> dict[str, Any]:
        """A value for every prior of the starter's study."""
        return dict(self.values)

    def text(self, name: str, data: str | None) -> str:
        """The model file called `name`, which names `data` as its example data."""
        latent = "onset" in self.flows
        means = {"cases": f"reported * {'onset' if latent else 'infection'}", **self.series}
        parameters = (
            f"{f'{key} = {value}':<52} # {comment}" if comment else f"{key} = {value}"
            for key, (value, comment, _) in self._used.items()
        )
        values = ", ".join(f"{key} = {value}" for key, value in self.values.items())
        example = (
            f"# Not real data: they are simulated from this model, with\n# {values}\nfile = {data}"
        )
        return _TEMPLATE.format(
            title=self.title,
            name=name,
            infected='["E", "I"]' if latent else '["I"]',
            flows="\n".join(f'{key} = "{flow}"' for key, flow in self.flows.items()),
            parameters="\n".join(parameters),
            data=example if data else '# file = "cases.csv"',
            series="\n\n".join(_SERIES.format(name=k, mean=v) for k, v in means.items()),
        )


@dataclass(frozen=True)
class SeasonalStarter(Starter):
    """A model file that ships beside this module, and whose example data are one season's."""

    start = "2023-08-26"

    @property
    def values(self) -> dict[str, float]:
        """The priors' medians, with a drift that stays at its mean."""
        named = {"first_rate": 3e-6, "saturation": 13, "drift_mean": 1.12, "alpha_admissions": 150}
        return named | {"drift_steps": 0}

    def values_for(self, study: Declaration) -> dict[str, Any]:
        """The same, with as many steps as the study's drift takes."""
        steps = re.search(r"shape=(\d+)", str(study.definitions["drift_steps"]))
        return {**self.values, "drift_steps": [0] * int(steps[1] if steps else 0)}

    def text(self, name: str, data: str | None) -> str:
        """The model file called `name`, which names `data` as its example data."""
        text = RESPIRATORY.read_text(encoding="utf-8").replace(RESPIRATORY.name, name)
        example = f"# Not real data: they are simulated from this model.\nfile = {data}"
        return text.replace('# file = "admissions.csv"', example) if data else text


STARTERS = {
    "sir": Starter("Susceptible, infectious, recovered", _SIR),
    "seir": Starter("SIR with a latent period", _SEIR, 140),
    "sis": Starter("Recovery without immunity", _SIR | {"recovery": "I -> S: gamma * I"}),
    "sirs": Starter("SIR with waning immunity", _SIR | _WANING, 250),
    "seirs": Starter("SEIR with waning immunity", _SEIR | _WANING, 300),
    "sird": Starter("SIR with deaths", _SIR | _DEATH, 100, {"deaths": "death"}),
    "seird": Starter("SEIR with deaths", _SEIR | _DEATH, 140, {"deaths": "death"}),
    "respiratory": SeasonalStarter("A season of weekly hospital admissions", {}, 22 * 7),
}


def starter(name: str) -> Starter:
    """The starter called `name`."""
    if name.lower() not in STARTERS:
        raise EpibayesError(f"There is no starter '{name}'. {nearest(name, STARTERS)}")
    return STARTERS[name.lower()]


_SERIES = """\
[observe.{name}]
mean = "{mean}"
likelihood = "negbin"
alpha = "1 / inv_phi\""""

_TEMPLATE = """\
# The equations and priors:  epibayes show {name}
# Data that they imply:      epibayes simulate {name} --seed 1
# The posterior:             epibayes fit {name} --data YOURS.csv --out run
# If your counts have another name, add --columns cases=THAT_NAME.

format = 1
title = "{title}"

[system]
infected = {infected}  # these give R0, by the next-generation matrix
process = "ode"  # or "chain", for random counts in small outbreaks

# "source -> target: total rate", per day. An empty side is an inflow or an outflow.
[flows]
{flows}

# Numbers, expressions or priors. Compartments left out start at 0.
[initial]
S = "N - I0"
I = "I0"

# A number is fixed. Text is an expression, or a PyMC distribution with PyMC's arguments.
# Change N and the priors to fit your disease: one curve of cases cannot settle them all.
[parameters]
{parameters}
# For a change on a known date:
# beta = {{ schedule = "stages", values = ["R0 * gamma", "gamma"], breaks = [2024-03-01] }}

[time]
# column = "date"  # of dates or plain numbers; found by itself if there is only one
# start = 2024-01-01  # when [initial] holds; by default one row before the data

# The data, unless --data is given. Any option of `epibayes data` can stand here too.
[data]
{data}

# A table for each column of data. In a mean, a compartment is its size, and a flow its total
# since the previous row. Other likelihoods: poisson; and normal or lognormal, which take sigma.
{series}

# More to report beside the parameters.
[derived]
peak_infectious = "max(I)"

# epibayes scenario run
[scenarios.fewer-contacts]
description = "Transmission is 30% lower throughout"
scale = {{ beta = 0.7 }}  # add start = DATE for a change part-way
"""
