"""The figures that the paper reports. It gives no intervals."""

from __future__ import annotations

from epibayes import Published
from epibayes.papers.fangcang.scenarios import CITY_SIZES

ESTIMATES = {
    "E0": 64,
    "delta1": 0.8312,
    "delta2": 0.181,
    "delta3": 0.6636,
    "xi3": 0.4428,
    "eta": 0.9159,
    "alpha2a": 0.0946,
    "alpha2b": 0.1292,
}

# The rest of the 23 estimates. The data say so little about these that the default fixes them,
WEAK = {
    "alpha1": 0.1651,
    "omega": 0.0039,
    "k": 4.0013e-5,
    "q": 0.0367,
    "theta": 0.8187,
    "gamma1": 0.8621,
    "gamma2": 0.7485,
    "mu": 0.0072,
}
# and scales these together within each stage.
BETAS = {
    "beta1a": 1.8137,
    "beta1b": 0.95,
    "beta1c": 0.7542,
    "beta1d": 0.5829,
    "beta1e": 0.4713,
    "beta2a": 2.9502,
    "beta2b": 0.8514,
}

# The last day of each stage, its R0 (Table 3), and its beta1 (Table 2).
_STAGES = {
    "early": ("2022-04-02", "1.8851", "1.8137"),
    "shortage": ("2022-04-09", "3.6429", "0.9500"),
    "tight": ("2022-04-17", "0.9135", "0.7542"),
    "hospitals-tight": ("2022-04-30", "0.5975", "0.5829"),
    "sufficient": ("2022-06-15", "0.4974", "0.4713"),
}

# Table 4 is for the last stage, whatever its subscripts say.
_INDICES = {
    "eta": "0.9568",
    "beta1": "0.8470",
    "beta2": "0.1530",
    "q": "0.0038",
    "k": "0.0002",
    "theta": "1.25217e3",
    "delta": "-0.8855",
    "omega": "-0.0040",
    "gamma": "-0.0037",
    "alpha1": "-1.6716e-4",
    "mu": "-3.1331e-5",
    "alpha2": "-2.8255e-5",
}
_INDEX_NOTES = {"theta": "A misprint: the table's own third column implies 1.252e-7."}

_BEDS = (2_196, 7_451, 14_016, 27_145, 66_532, 92_790, 119_048)
_INFECTIONS = (9_194, 31_264, 58_825, 113_943, 279_295, 389_529, 499_763)
SEARCHED = "The paper gives no break dates for this scenario. We searched for dates that match it."
_SEARCHED_FOR = ("no-necc-conclusion", "permanent-50000")
_CENTRED = "The priors of the rates are centred on the published values."
_SCALED = "The default keeps the published ratio of beta1 to beta2."


def _result(
    scenario: str, outcome: str, value: str | int, source: str, relation: str = "="
) -> Published:
    name, caveat = f"{scenario}: {outcome}", SEARCHED * (scenario in _SEARCHED_FOR)
    return Published(
        name, value, outcome, source, scenario=scenario, relation=relation, caveat=caveat
    )


def _threshold(name: str, parameter: str, value: str) -> Published:
    root = f"at({parameter}, '2022-04-09') * crossing(at(R_control, '2022-04-09') - 1, {parameter})"
    return Published(f"{name} at which Rc[shortage] is 1", value, root, "Section 3.2")


def _estimates(every: bool) -> list[Published]:
    """All 23. If not `every` one is estimated, the weak ones are fixed and the betas scaled."""
    last_days = [day for day, _, _ in _STAGES.values()]
    betas = {
        f"beta1[{k}]": (value, f"at(beta1, '{day}')") for k, (day, _, value) in _STAGES.items()
    }
    betas["beta2[early]"] = ("2.9502", f"at(beta2, '{last_days[0]}')")
    betas["beta2[tight]"] = ("0.8514", f"at(beta2, '{last_days[2]}')")
    rows: list[tuple[str, float | str, str | None, str]] = [
        *((name, value, None, _CENTRED) for name, value in ESTIMATES.items()),
        *((name, *how, _CENTRED if every else _SCALED) for name, how in betas.items()),
        *((name, value, None, _CENTRED * every) for name, value in WEAK.items()),
    ]
    return [
        Published(name, value, how, f"Table {1 if name == 'E0' else 2}", estimate=True, caveat=why)
        for name, value, how, why in rows
    ]


def figures(every: bool) -> list[Published]:
    """Table 3, the estimates, and the results. `every` says whether all 23 are estimated."""
    follows = _CENTRED * every
    numbers = [
        Published(f"Rc[{stage}]", value, f"at(R_control, '{day}')", "Table 3", caveat=follows)
        for stage, (day, value, _) in _STAGES.items()
    ]
    return [*numbers, *_estimates(every), *_RESULTS]


_RESULTS = (
    *(
        Published(
            f"sensitivity of Rc[sufficient] to {name}",
            value,
            f"elasticity(at(R_control, '2022-06-15'), {name})",
            "Table 4",
            note=_INDEX_NOTES.get(name, ""),
        )
        for name, value in _INDICES.items()
    ),
    _threshold("delta2", "delta", "0.9373"),
    _threshold("beta1b", "beta1", "0.0467"),
    _result("no-necc", "total_asymptomatic", "5.88e6", "Section 3.3"),
    _result("no-necc", "total_confirmed", 575_438, "Section 3.3"),
    _result("no-necc-conclusion", "total_asymptomatic", "4.15e6", "Section 4"),
    _result("no-necc-conclusion", "total_confirmed", 400_000, "Section 4", ">"),
    _result("necc-early", "total_asymptomatic", "1.4e5", "Section 3.3"),
    _result("necc-early", "total_confirmed", 13_600, "Section 3.3", "<"),
    _result("necc-late", "total_asymptomatic", 1_620_000, "Section 3.3", ">"),
    _result("necc-late", "total_confirmed", 158_000, "Section 3.3", ">"),
    _result("permanent-50000", "total_asymptomatic", "3.37e5", "Section 3.4"),
    _result("permanent-50000", "total_confirmed", "3.26e4", "Section 3.4"),
    _result("never-short", "beds", 33_565, "Section 3.4"),
    _result("never-short", "total_asymptomatic", 142_000, "Section 3.4", "<"),
    *(
        _result(f"city-{size}m", outcome, value, "Table 6")
        for size, beds, infections in zip(CITY_SIZES, _BEDS, _INFECTIONS, strict=True)
        for outcome, value in (("beds", beds), ("total_asymptomatic", infections))
    ),
    Published(
        "city-10m: beds, in the abstract",
        17_784,
        "beds",
        "Abstract",
        scenario="city-10m",
        note="Table 6 and section 3.4 have 14,016. We found no source for this figure.",
    ),
)
FIGURES = tuple(figures(every=False))
