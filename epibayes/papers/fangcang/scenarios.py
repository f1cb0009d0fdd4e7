"""The paper's scenarios. Beds never enter its equations: a scenario is a new list of breaks."""

from __future__ import annotations

import dataclasses

import epibayes as eb

NEVER_SHORT = eb.Scenario(
    "Shelter beds never run short", set={"delta2": "delta1", "delta3": "delta1"}
)

# Moving a break moves transmission and testing with it, so these also reschedule the lockdown.
_AS_PUBLISHED = {
    "no-necc": eb.Scenario(
        "No shelter in the convention centre (NECC)",
        move={"2022-04-09": "2022-04-19", "2022-04-17": "2022-04-19"},
    ),
    "no-necc-conclusion": eb.Scenario(
        "No NECC shelter, on breaks that give the conclusion's figure",
        move={"2022-04-09": "2022-04-17", "2022-04-17": "2022-04-19"},
    ),
    "necc-early": eb.Scenario(
        "The NECC shelter opens on 5 April",
        move={"2022-04-09": "2022-04-06"},
        set={"delta2": "delta1"},
    ),
    "necc-late": eb.Scenario(
        "The NECC shelter opens on 13 April", move={"2022-04-09": "2022-04-13"}
    ),
    "permanent-50000": eb.Scenario("50,000 permanent beds", move={"2022-04-02": "2022-04-07"}),
}
_SHELTER_ONLY = {
    f"{name}-shelter-only": dataclasses.replace(
        scenario, description=f"{scenario.description}; only sheltering moves", only=["delta"]
    )
    for name, scenario in _AS_PUBLISHED.items()
}

CITY_SIZES = (1, 5, 10, 20, 50, 70, 90)  # millions
_CITIES = {
    f"city-{size}m": eb.Scenario(
        f"A city of {size} million where beds never run short",
        set=NEVER_SHORT.set,
        initial={"S": size * 1e6, "E": f"E0 * {size}e6 / S0"},
    )
    for size in CITY_SIZES
}

SCENARIOS = {**_AS_PUBLISHED, **_SHELTER_ONLY, "never-short": NEVER_SHORT, **_CITIES}
