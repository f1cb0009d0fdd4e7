"""The paper's district results. The parameters behind them are in a supplement that we lack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from epibayes import Published
from epibayes.papers.tracing_districts.scenarios import release

UNDER_5 = "stays(cases < 5)"
_EARLIER = release(0.9, "2022-05-15")
_AS_SAFE = "The paper says that at 90% of normal contact the release can come two days earlier."


def dates(
    boundary: Sequence[str], centre: Sequence[str], day: Mapping[str, str]
) -> list[Published]:
    """When the groups fall under 5 cases a day. `day` is each district's time, as an expression."""

    def in_may(template: str, names: Sequence[str], joint: str) -> str:
        return f"{template.format(joint.join(day[name] for name in names))} - date('2022-04-30')"

    figures = {
        "boundary under 5: earliest day of May": (11, in_may("min({})", boundary, ", ")),
        "boundary under 5: mean day of May": (17, in_may("({}) / 6", boundary, " + ")),
        "boundary under 5: latest day of May": (24, in_may("max({})", boundary, ", ")),
        "centre under 5: mean day of June": (5, in_may("({}) / 10 - 31", centre, " + ")),
    }
    first = in_may("min({})", centre, ", ")
    return [
        *(Published(name, value, text, "Results") for name, (value, text) in figures.items()),
        Published("centre under 5: earliest day of May", 25, first, "Results", relation=">"),
    ]


RELEASES = (
    Published("june_cases", 37, source="Results"),
    *(
        Published(f"{name}: june_cases", n, "june_cases", "Fig. 6", interval=ends, scenario=name)
        for name, n, ends in (
            ("one-at-a-time", 187, (176, 199)),
            ("linked-11-may", 355, (330, 379)),
            ("linked-17-may", 156, (146, 167)),
            ("linked-24-may", 66, (62, 70)),
        )
    ),
    Published(
        "one-at-a-time: further cases in June",
        150,
        "june_cases - baseline(june_cases)",
        "Fig. 6",
        scenario="one-at-a-time",
    ),
    *(
        Published(f"{name}: resurgence", risk, "resurgence", "Fig. 6", scenario=name)
        for name, risk in (("one-at-a-time", "0.00"), ("linked-17-may", "0.06"))
    ),
    Published(
        "90% on 15 May: resurgence",
        "0.00",
        "resurgence",
        "Fig. 6",
        scenario=_EARLIER,
        note=_AS_SAFE,
    ),
)
