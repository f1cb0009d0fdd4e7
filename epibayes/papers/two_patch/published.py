"""The figures that the paper reports."""

from __future__ import annotations

import pandas as pd

from epibayes import Published
from epibayes.papers.two_patch.scenarios import LEAKS

TABLE_3 = {
    "beta11": ("0.99", 0.90, 1.06),
    "beta12": ("0.24", 0.22, 0.25),
    "beta21": ("1.03", 0.93, 1.10),
    "sigma": ("1.00", 1.00, 1.00),
    "gamma": ("0.63", 0.56, 0.69),
    "tau1": ("0.10", 0.09, 0.10),
    "tau2": ("0.16", 0.15, 0.18),
    "q": ("0.27", 0.26, 0.28),
}
# The paper gives no initial state. This one stands in a comment of the authors' script.
INITIAL = {"E0_pudong": 1513, "E0_puxi": 5127, "I0_pudong": 1897, "I0_puxi": 4593}
ESTIMATES = {name: float(value) for name, (value, _, _) in TABLE_3.items()} | INITIAL

# A day of each later stage, and its reproduction number.
_STAGES = {
    "pudong-lockdown": ("2022-03-28", "1.4"),
    "both-lockdown": ("2022-04-01", "1.4"),
    "testing": ("2022-04-04", "1.3"),
}
_FEWER = "baseline(infections) - infections"
_FEWER_PERCENT = f"100 * ({_FEWER}) / baseline(infections)"
_FEWER_REPORTS = "baseline(total_reports) - total_reports"
_SLIP = "The paper's own totals differ by 182,046, or 5.8%."


def leakage(prefix: str = "") -> list[Published]:
    """The paper's bound on what leakage between the regions does to total infections."""
    name = "change in infections (%)"
    return [
        Published(
            f"{prefix}leak-{leak}: {name}",
            "6.6",
            f"-{_FEWER_PERCENT}",
            "Fig. 6",
            scenario=f"leak-{leak}",
            relation="<",
        )
        for leak in LEAKS
    ]


def _early(name: str, value: str | int, expression: str, source: str, note: str = "") -> Published:
    name = f"both-early: {name}"
    return Published(name, value, expression, source, scenario="both-early", note=note)


def figures(reports: pd.DataFrame) -> list[Published]:
    """All of them. Three involve Shanghai's `reports`."""
    seen = int(reports.sum(axis=None))
    campaign = int(reports.loc["2022-04-22":"2022-04-27"].sum(axis=None))
    return [
        Published("R0", "1.7", source="Results"),
        *(
            Published(f"Rc[{stage}]", value, f"at(R_control, '{day}')", "Results")
            for stage, (day, value) in _STAGES.items()
        ),
        *(
            Published(name, value, source="Table 3", interval=interval, estimate=True)
            for name, (value, *interval) in TABLE_3.items()
        ),
        Published("share shielded (%)", "73", "100 * (1 - q)", "Conclusions", estimate=True),
        Published("reported cases", 647_607, str(seen), "Results", note="The sum of the data."),
        Published("infections", 3_157_840, source="Results"),
        Published("share reported (%)", "21", f"100 * {seen} / infections", "Results"),
        _early("infections", 2_975_794, "infections", "Fig. 6"),
        _early("fewer infections", 185_046, _FEWER, "Results", _SLIP),
        _early("fewer infections (%)", "5.7", _FEWER_PERCENT, "Results"),
        _early("fewer infections (%), in the abstract", "5.9", _FEWER_PERCENT, "Abstract", _SLIP),
        _early(
            "fewer reports",
            "3.9e4",
            _FEWER_REPORTS,
            "Conclusions",
            "It is 21% of 185,046. In the model, earlier testing reports a larger share.",
        ),
        *leakage(),
        Published(
            "campaign: reports of 22-27 April",
            campaign,
            "total(report, '2022-04-22', '2022-04-27')",
            "Fig. 4",
            scenario="campaign",
            note="The observed total, which a detection rate of 0.198 is said to match.",
        ),
    ]
