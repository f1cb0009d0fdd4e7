"""The paper's five counterfactuals, and its sweep over vaccine coverage."""

from __future__ import annotations

import epibayes as eb

_FIRST_STAGE = {name: f"{name}1" for name in ("beta", "d", "a", "b", "p", "delta")}

SCENARIOS = {
    "no-lockdown": eb.Scenario("The first stage's rates throughout", set={**_FIRST_STAGE, "xi": 0}),
    "no-aerosol": eb.Scenario("No aerosol transmission", set={"xi": 0}, given="share"),
    "no-shelters": eb.Scenario(
        "Nobody enters a shelter from the lockdown on", set={"a": 0}, start="2022-03-28"
    ),
    "adequate-resources": eb.Scenario(
        "Testing, shelters and hospitals keep their first stage's pace through the lockdown",
        set={name: _FIRST_STAGE[name] for name in ("a", "b", "d")},
        start="2022-03-28",
        end="2022-04-30",
    ),
    "full-vaccination": eb.Scenario("Everyone is vaccinated", set={"coverage": 1}),
    **{
        f"coverage-{percent}": eb.Scenario(
            f"{percent}% are vaccinated", set={"coverage": percent / 100}
        )
        for percent in (60, 70, 80, 90)
    },
}
