"""The paper's dates and counterfactuals."""

from __future__ import annotations

from typing import Any

import pandas as pd

import epibayes as eb

FIRST_DAY = "2022-03-19"
PUDONG_LOCKDOWN = "2022-03-28"
PUXI_LOCKDOWN = "2022-04-01"
TESTING = "2022-04-04"
LEAKS = (0.01, 0.02, 0.05, 0.1)
# The paper asks about expected totals. The fitted path holds far more noise than the chain allows,
# and a counterfactual that kept that noise would mostly reflect the misfit.
AFRESH = "resimulated"


def rescheduled(lockdown: Any, testing: Any, description: str = "", lag: int = 4) -> eb.Scenario:
    """Pudong locks down on one date, Puxi `lag` days later, and testing starts on another."""
    puxi = pd.Timestamp(lockdown) + pd.Timedelta(days=lag)
    move = {PUDONG_LOCKDOWN: lockdown, PUXI_LOCKDOWN: puxi, TESTING: testing}
    return eb.Scenario(description, move=move, history=AFRESH)


SCENARIOS = {
    "both-early": rescheduled(
        FIRST_DAY, FIRST_DAY, "Both measures on 19 March; Puxi follows 4 days later, as published"
    ),
    "both-early-citywide": rescheduled(
        FIRST_DAY, FIRST_DAY, "Both measures on 19 March in both regions", lag=0
    ),
    "no-measures": rescheduled("2099-01-01", "2099-01-01", "No lockdown and no blanket testing"),
    **{
        f"leak-{leak}": eb.Scenario(
            f"{leak:.0%} of cross-river transmission goes on under lockdown",
            set={"leak": leak},
            history=AFRESH,
        )
        for leak in LEAKS
    },
    # The paper raises its 0.16 to 0.198. A posterior's tau2 may be above both, so it is scaled.
    "campaign": eb.Scenario(
        "Detection is 24% higher in the testing campaign of 22 to 27 April",
        scale={"tau": "0.198 / 0.16"},
        start="2022-04-22",
        end="2022-04-28",
    ),
}
