"""The figures that the paper reports."""

from __future__ import annotations

import dataclasses

from epibayes import Published

# By table and parameter: the mean, the sd, the MC error and the Geweke value.
_TABLES = {
    "Table 3": {
        "beta1": ("1.613", 0.11382, 0.004307, 0.9959),
        "d1": ("0.5007", 0.07611, 0.002761, 0.9371),
        "a1": ("0.618", 0.07279, 0.002847, 0.9864),
    },
    "Table 4": {
        "xi2": ("0.27159", 0.01769, 0.001099, 0.9782),
        "T": ("14.177", 0.1702, 0.010573, 0.9956),
        "d_min": ("0.37882", 0.04292, 0.002541, 0.9928),
        "r0": ("0.49833", 0.05778, 0.004803, 0.9899),
        "t0": ("12.8", 1.4174, 0.079586, 0.9924),
        "t_star": ("10.375", 0.31448, 0.019102, 0.9897),
        "delta2": ("0.01", 0.00118, 6.885e-05, 0.9873),
    },
    "Table 5": {
        "beta3": ("0.7235", 0.0436, 0.00183, 0.9947),
        "xi3": ("0.1999", 0.0573, 0.00217, 0.9874),
        "d3": ("1.0981", 0.077, 0.00402, 0.9969),
        "delta3": ("0.0569", 0.0031, 0.000233, 0.9915),
    },
}
ESTIMATES = {name: float(row[0]) for table in _TABLES.values() for name, row in table.items()}
# Assumed, or worked out from the data before the fit.
ASSUMED = {"beta_min": 0.1, "p1": 0.04, "p2": 0.108, "p3": 0.086}

_SPLIT = "Only beta3 + f * xi3 enters the model, so the data cannot tell the two apart."
_NOTES = {
    "beta3": _SPLIT,
    "xi3": _SPLIT,
    "xi2": "Only beta_min + f * xi2 is identified. The paper's sd comes from fixing beta_min.",
}
_SHARE = "The data do not identify it: a posterior for it follows the prior on the aerosol share."
_SEED = (
    "The paper gives no initial infections, and its printed a(x) is not the one behind its "
    "results. Ours are inferred, and a few percent in either moves this figure as much."
)


CENTRED = "The priors are centred on the published values."
INFERRED = "Our a(x) is the best of six readings, judged by the paper's own results."
_OWN_SHELTERING = ("no-lockdown", "no-shelters", "adequate-resources")  # they replace a(x)


def _result(
    scenario: str, outcome: str, value: str | int, source: str, relation: str = "="
) -> Published:
    name = f"{scenario}: {outcome}"
    note = f"{_SEED} {_SHARE}" if scenario == "no-aerosol" else _SEED
    return Published(name, value, outcome, source, scenario=scenario, relation=relation, note=note)


def _no_shelters_in_april(name: str, value: str, total: str, note: str) -> Published:
    name, expression = f"no-shelters: {name} by 30 April", f"at(cumsum({total}), '2022-04-30')"
    return Published(name, value, expression, "Fig. 8", scenario="no-shelters", note=note)


FIGURES = (
    *(
        Published(
            name,
            mean,
            source=source,
            sd=sd,
            mc_error=error,
            geweke=geweke,
            estimate=True,
            note=_NOTES.get(name, ""),
        )
        for source, table in _TABLES.items()
        for name, (mean, sd, error, geweke) in table.items()
    ),
    *(
        Published(
            f"{name} by 31 May",
            value,
            f"total_{name}",
            "Fig. 5",
            note="The announced total, which the paper's fit is said to nearly meet.",
        )
        for name, value in (("asymptomatic", 591_346), ("confirmed", 58_000))
    ),
    _result("no-lockdown", "total_asymptomatic", "2.4e7", "Fig. 6", ">"),
    _result("no-lockdown", "total_confirmed", "6.6e5", "Fig. 6"),
    _result("no-aerosol", "total_asymptomatic", "1.3e5", "Fig. 7"),
    _result("no-aerosol", "total_confirmed", 11_730, "Fig. 7"),
    _result("no-shelters", "total_asymptomatic", "2.32e7", "Fig. 8"),
    _result("no-shelters", "total_confirmed", "4.88e6", "Fig. 8"),
    _no_shelters_in_april("asymptomatic", "1.7e7", "asymptomatic_s + asymptomatic_v", _SEED),
    _no_shelters_in_april(
        "confirmed",
        "1.9e6",
        "symptomatic_s + symptomatic_v + conversion_s + conversion_v",
        f"The text calls these asymptomatic. {_SEED}",
    ),
    _result("adequate-resources", "total_asymptomatic", "8.18e4", "Fig. 9"),
    _result("adequate-resources", "total_confirmed", 6_272, "Fig. 9"),
    _result("full-vaccination", "total_asymptomatic", "1.7e5", "Fig. 10"),
    _result("full-vaccination", "total_confirmed", 13_236, "Fig. 10"),
)


def figures(centred: bool, inferred: bool) -> list[Published]:
    """`FIGURES`, marked with whichever of our two choices builds in their agreement."""

    def marked(figure: Published) -> Published:
        uses_a = inferred and figure.scenario not in _OWN_SHELTERING
        caveat = " ".join([*[CENTRED] * centred, *[INFERRED] * uses_a])
        return dataclasses.replace(figure, caveat=caveat)

    return list(map(marked, FIGURES))
