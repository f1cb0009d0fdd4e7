"""The release of the boundary group (Fig. 6)."""

from __future__ import annotations

import pandas as pd

import epibayes as eb
from epibayes.arrays import Moment


def release(level: float = 1, date: Moment = "2022-05-17") -> eb.Scenario:
    """The boundary districts' linked release.

    Parameters
    ----------
    level
        The share of normal contact to which they return together.
    date
        The day on which they do.

    Returns
    -------
    Scenario
        The release.
    """
    if not level >= 0:
        raise eb.EpibayesError(f"A release needs a level of 0 or more, not {level}.")
    change = {"c": f"where(boundary, {float(level)!r} * c1, c)"}
    start = eb.Scenario(set=change, start=date).start
    if not isinstance(start, str):
        raise eb.EpibayesError(f"{date!r} is not a date. Write it as 2022-05-17.")
    day = pd.Timestamp(start)
    text = f"The boundary group returns to {level:.0%} of normal contact on {day.day} {day:%B}"
    return eb.Scenario(text, set=change, start=start)


SCENARIOS = {
    "one-at-a-time": eb.Scenario(
        "Each boundary district returns to normal contact once it is under 5 cases a day",
        set={"c": "c1"},
        on="unit(boundary * (cases < 5) * (t > date('2022-04-18')))",
        off="unit(0)",
    ),
    **{f"linked-{day}-may": release(1, f"2022-05-{day}") for day in (11, 17, 24)},
}
