"""The paper's release strategies and retrospective analyses. `activity` is contact over c1."""

from __future__ import annotations

from typing import Any

import pandas as pd

import epibayes as eb
from epibayes.arrays import Moment


def release(level: float, date: Moment = "2022-06-01", days: float = 0) -> eb.Scenario:
    """A release of the whole city.

    Parameters
    ----------
    level
        The share of normal contact that it reaches.
    date
        The day on which it starts.
    days
        How long contact takes to get there.

    Returns
    -------
    Scenario
        The release.
    """
    if not level >= 0 or not days >= 0:
        raise eb.EpibayesError("A release needs a level and a number of days that are 0 or more.")
    at_once = eb.Scenario(set={"activity": level}, start=date)
    if not isinstance(at_once.start, str):
        raise eb.EpibayesError(f"{date!r} is not a date. Write it as 2022-06-01.")
    first = pd.Timestamp(at_once.start)
    ramp = eb.linear(["activity", level], at=[first, first + pd.Timedelta(days=days)])
    when = f"over {days:g} days from" if days else "on"
    text = f"Contact goes to {level:.0%} of normal {when} {first.day} {first:%B}"
    return eb.Scenario(text, set={"activity": ramp if days else level}, start=first)


def _easing(text: str, level: Any, until: str) -> eb.Scenario:
    ramp = eb.linear(["c4 / c1", level], at=["2022-04-28", until])
    return eb.Scenario(text, set={"activity": ramp}, start="2022-04-28")


def _faster(multiple: int, days: int, until: str) -> eb.Scenario:
    """Set by the level that it reaches at Table 1's values, as a fitted k may be negative."""
    level = round((8.212 + multiple * 0.150 * days) / 31.895, 5)
    return _easing(f"Easing from 28 April reaches {level:.0%} of normal", level, until)


# Strategies 13 to 16: the multiple of the slope k, and the days and the date until which it acts.
_FASTER = (*((multiple, 33, "2022-05-31") for multiple in (2, 3, 4)), (5, 32, "2022-05-30"))
FASTER_AS_PRINTED = {
    f"strategy-{number}": _easing("", f"(c4 + {multiple * days} * k) / c1", until)
    for number, (multiple, days, until) in enumerate(_FASTER, 13)
}

_STRATEGIES = (
    eb.Scenario("No easing after 28 April", set={"activity": "c4 / c1"}, start="2022-04-28"),
    _easing("Easing stops on 16 May", "(c4 + 18 * k) / c1", "2022-05-16"),
    eb.Scenario("Easing as fitted, and no more after 31 May"),
    *(release(level, days=days) for days in (0, 14, 28) for level in (0.6, 0.8, 1)),
    *(_faster(*how) for how in _FASTER),
)

_STRICT = eb.Scenario(
    "The final diagnosis and tracing rates and normal contact, throughout",
    set={"delta": "delta3", "q": "q3", "activity": 1},
)

SCENARIOS = {
    **{f"strategy-{number}": strategy for number, strategy in enumerate(_STRATEGIES, 1)},
    **{
        f"earlier-{days}": eb.Scenario(f"Every measure comes {days} days earlier", shift=-days)
        for days in (3, 5, 7, 10, 14)
    },
    "slow-diagnosis": eb.Scenario(
        "Half the final diagnosis rate and 70% of normal contact, throughout",
        set={"delta": "0.5 * delta3", "activity": 0.7},
        until="2023-08-31",
    ),
    "fast-diagnosis": eb.Scenario(
        "The final diagnosis rate and normal contact, throughout",
        set={"delta": "delta3", "activity": 1},
        until="2023-08-31",
    ),
    "strict-from-the-start": eb.Scenario(
        "The final diagnosis and tracing rates throughout, with contact as fitted",
        set={"delta": "delta3", "q": "q3"},
    ),
    # The paper's thresholds and levels are in its supplement. These are ours.
    "on-off": _STRICT
    + eb.Scenario(
        "contact is halved from over 100 cases a day until under 10",
        scale={"activity": 0.5},
        on="cases > 100",
        off="cases < 10",
        until="2023-02-28",
    ),
}
