"""The expected values come from a separate implementation of the paper's equations."""

import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.analysis.stages import stages_of
from epibayes.inference.density.model import draw_priors
from epibayes.papers import aerosol, shanghai

TOTALS = ["total_asymptomatic", "total_confirmed"]


@pytest.fixture(scope="module")
def point():
    return aerosol.study().at()


def test_reproduce_matches_an_independent_computation():
    table = aerosol.reproduce()
    expected = [587_868, 58_371, 24_236_930, 660_939, 132_108, 11_915, 23_268_940, 4_996_856]
    expected += [15_778_674, 1_815_310, 82_811, 6_348, 165_282, 13_026]
    np.testing.assert_allclose(table["computed"], expected, rtol=1e-4)
    assert (table.loc[table["verdict"] == "differs", "note"].str.len() > 50).all()


@pytest.mark.parametrize(
    ("printed", "expected", "rtol"),
    [
        ("ramp", [23.2e6, 2.30e6], 3e-3),
        ("sheltering", [849_421, 86_389], 1e-4),
        ("conversions", [587_868, 42_862], 1e-4),
    ],
)
def test_each_erratum_as_printed(printed, expected, rtol):
    point = aerosol.study(printed=printed).at()
    np.testing.assert_allclose([point.evaluate(name) for name in TOTALS], expected, rtol=rtol)


def test_the_printed_equations_do_not_give_the_papers_results():
    assert aerosol.reproduce(printed=True)["computed"].iloc[0] > 30 * 591_346


def test_fifteen_compartments_keep_everyone(point):
    states = point.path()[list(point.study.system.compartments)]
    assert states.shape[1] == 15
    np.testing.assert_allclose(states.sum(axis=1), 24_871_140, rtol=1e-12)
    assert point.evaluate("deaths") == pytest.approx(218, abs=0.5)


def test_reproduction_numbers(point):
    np.testing.assert_allclose(point.evaluate("Rc"), [1.38908, 1.3485, 0.81003], atol=5e-5)
    daily = point.evaluate("R_control")
    np.testing.assert_allclose(daily[["2022-04-07", "2022-04-30"]], [1.7215, 0.3165], atol=5e-5)


def test_more_vaccination_means_fewer_cases(point):
    sweep = point.surface({"coverage": [0.6, 18064219 / 24871100, 1]}).sel(statistic="median")
    assert sweep["total_asymptomatic"][0] > sweep["total_asymptomatic"][1]
    np.testing.assert_allclose(sweep["total_asymptomatic"][1:], [587_868, 165_282], rtol=1e-4)


def test_the_papers_objective_is_least_squares_on_running_totals():
    point = aerosol.study("paper").at(error=1e4)
    totals = shanghai.city().loc["2022-02-26":"2022-05-31", ["asymptomatic", "confirmed"]].cumsum()
    assert totals.iloc[-1].tolist() == [591_346, 58_000]
    squares = (pd.DataFrame({name: point.evaluate(name) for name in totals}) - totals) ** 2
    expected = -squares.sum(axis=None) / 2e8 - squares.size * np.log(1e4 * np.sqrt(2 * np.pi))
    assert point.log_likelihood() == pytest.approx(expected)


def test_stage_by_stage_estimates_tables_3_to_5_in_turn():
    study = aerosol.study("paper")
    stages = stages_of(study, draw_priors(study, 50, 0))
    assert [(f"{stage.rows[-1]:%m-%d}", set(stage.priors)) for stage in stages] == [
        ("03-28", {"beta1", "d1", "a1", "E0"}),
        ("04-30", {"xi2", "T", "d_min", "r0", "t0", "t_star", "delta2"}),
        ("05-31", {"beta3", "xi3", "d3", "delta3"}),
    ]


def test_neutral_priors_estimate_all_14_without_the_published_values():
    centred, neutral = aerosol.study(estimated="paper"), aerosol.study(priors="neutral")
    estimates = [figure for figure in neutral.published if figure.estimate]
    assert len(estimates) == 14
    assert len(neutral.definitions.priors) == len(centred.definitions.priors)
    for figure in estimates:
        assert f"log({figure.number})" in str(centred.definitions.priors[figure.name])
        assert f"{figure.number}" not in str(neutral.definitions.priors)
    assert neutral.at().evaluate("total_confirmed") == pytest.approx(58_371, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [True, True]),
        ({"priors": "neutral"}, [False, True]),
        ({"priors": "neutral", "printed": "sheltering"}, [False, False]),
    ],
)
def test_agreement_that_is_built_in_is_said_with_every_estimate(options, expected):
    study = aerosol.study(**options)
    for text in (" ".join(study.caveats[:2]), *(f.caveat for f in study.published if f.estimate)):
        assert ["centred on" in text, "best of six" in text] == expected


@pytest.mark.parametrize(
    "options",
    [
        {"printed": "rampe"},
        {"estimated": "all"},
        {"priors": "flat"},
        {"estimated": "identified", "priors": "neutral"},
    ],
)
def test_an_unknown_variant_is_refused(options):
    with pytest.raises(eb.EpibayesError, match=next(iter(options))):
        aerosol.study(**options)


@pytest.mark.parametrize("likelihood", [None, "negbin", "poisson", "normal", "chisq"])
def test_every_likelihood_prefers_the_published_values_to_far_ones(likelihood):
    study = aerosol.study(likelihood)
    noise = {key: 0.5 for series in study.series.values() for key in series.parameters}
    near, far = (study.at(noise, E0=seed).log_likelihood() for seed in (40, 5000))
    assert -np.inf < far < near


@pytest.mark.slow
def test_the_default_fit_converges_and_leaves_the_aerosol_share_open():
    fit = aerosol.study().fit(seed=2, progressbar=False)
    assert fit.diagnose().converged
    share = fit.summary().loc["share"]
    assert share["q97.5"] - share["q2.5"] > 0.7
    table = fit.counterfactual("no-aerosol").xs(("total_asymptomatic", "averted"), level=[1, 2])
    assert len(table) == 6
    assert table["median"].iloc[1:].is_monotonic_increasing
