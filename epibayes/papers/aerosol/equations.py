"""The paper's system and schedules, and the three places where we correct them."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import epibayes as eb

# A final s is unvaccinated, and a final v vaccinated. F is a shelter, H a hospital, Hc its ICU.
SYSTEM = eb.System(
    infection_s="S -> Es: force * S",
    infection_v="V -> Ev: (1 - phi) * force * V",
    asymptomatic_s="Es -> As: (sigma + d) * (1 - p) * Es",
    asymptomatic_v="Ev -> Av: (sigma + d) * (1 - eta * p) * Ev",
    symptomatic_s="Es -> Is: (sigma + d) * p * Es",
    symptomatic_v="Ev -> Iv: (sigma + d) * eta * p * Ev",
    conversion_s="As -> Is: delta * As",
    conversion_v="Av -> Iv: delta * Av",
    sheltering_s="As -> Fs: a * As",
    sheltering_v="Av -> Fv: a * Av",
    admission_s="Is -> Hs: b * Is",
    admission_v="Iv -> Hv: b * Iv",
    intensive_s="Hs -> Hc: omega * gamma_H * Hs",
    intensive_v="Hv -> Hc: kappa * omega * gamma_H * Hv",
    death_s="Hs -> D: mu * gamma_D * Hs",
    death_v="Hv -> D: epsilon * mu * gamma_D * Hv",
    death_c="Hc -> D: pi_c * gamma_cD * Hc",
    recovery_As="As -> R: gamma_A * As",
    recovery_Av="Av -> R: gamma_A * Av",
    recovery_Is="Is -> R: gamma_I * Is",
    recovery_Iv="Iv -> R: gamma_I * Iv",
    recovery_Fs="Fs -> R: gamma_F * Fs",
    recovery_Fv="Fv -> R: gamma_F * Fv",
    recovery_Hs="Hs -> R: gamma_H * (1 - mu - omega) * Hs",
    recovery_Hv="Hv -> R: gamma_H * (1 - epsilon * mu - kappa * omega) * Hv",
    recovery_Hc="Hc -> R: gamma_c * (1 - pi_c) * Hc",
    where={
        "N": "S + V + Es + Ev + As + Av + Is + Iv",
        "force": "(beta + f * xi) * (theta * (As + Av) + Is + Iv) / N",
        "in_shelter": "Fs + Fv",
        "in_hospital": "Hs + Hv + Hc",
    },
    infected=["Es", "Ev", "As", "Av", "Is", "Iv"],
)

STAGES = {"before": "2022-02-26", "lockdown": "2022-03-28", "easing": "2022-04-30"}
_BREAKS = list(STAGES.values())[1:]
_DAY_0 = "2022-03-27"  # of the lockdown's own clock, x

ERRATA = ("ramp", "sheltering", "conversions")


def schedules(printed: Collection[str]) -> dict[str, Any]:
    """The rates that change in time. The errata in `printed` are left uncorrected."""
    lowest = "2 * beta1 - beta_min" if "ramp" in printed else "beta_min"
    sheltering = "a1 - (a1 - 0.2) * (x - 1) * (34 - x) / 266"
    if "sheltering" in printed:
        sheltering = "0.001128 * x^2 - 0.03947 * x + 0.5383"
    by_stage = {
        "beta": ["beta1", eb.tanh("beta1", lowest, _DAY_0, "T", "t_star"), "beta3"],
        "xi": [0, "xi2", "xi3"],
        "d": ["d1", eb.logistic("d1", "d_min", _DAY_0, "1 / r0", "t0"), "d3"],
        "a": ["a1", sheltering, "a1"],
        "b": ["b1", "0.001172 * x^2 - 0.04101 * x + 0.4944", "b1"],
        "p": ["p1", "p2", "p3"],
        "delta": ["delta1", "delta2", "delta3"],
    }
    return {
        "x": eb.linear([1, 34], at=_BREAKS),
        **{name: eb.stages(values, _BREAKS) for name, values in by_stage.items()},
    }
