import numpy as np
import pytest
import scipy.integrate

import epibayes as eb

fangcang = eb.papers.fangcang

# Asymptomatic and confirmed totals on 15 June, from a separate implementation of the paper.
RECOMPUTED = {
    "no-necc": (5_888_180, 575_674),
    "no-necc-conclusion": (4_148_493, 404_808),
    "necc-early": (140_764, 13_559),
    "necc-late": (1_627_869, 158_430),
    "permanent-50000": (337_245, 32_595),
}


@pytest.fixture(scope="module")
def study():
    return fangcang.study()


@pytest.fixture(scope="module")
def reproduced():
    return fangcang.reproduce().set_index("name")


def test_reproduction_numbers_are_the_published_ones(reproduced):
    computed = reproduced["computed"].filter(regex=r"^Rc\[")
    assert list(computed) == pytest.approx([1.8851, 3.6429, 0.9135, 0.5975, 0.4974], abs=1e-3)


def test_scenarios_match_a_separate_implementation(reproduced):
    expected = {"never-short: beds": 33_578, "city-10m: beds": 14_021, "city-90m: beds": 119_092}
    for name, (asymptomatic, confirmed) in RECOMPUTED.items():
        expected |= {f"{name}: total_asymptomatic": asymptomatic}
        expected |= {f"{name}: total_confirmed": confirmed}
    assert reproduced["computed"][list(expected)].to_dict() == pytest.approx(expected, rel=1e-3)


def test_only_the_two_misprints_differ(reproduced):
    assert list(reproduced.index[reproduced["verdict"] == "differs"]) == [
        "sensitivity of Rc[sufficient] to theta",
        "city-10m: beds, in the abstract",
    ]


@pytest.mark.parametrize(
    ("name", "total"), [("no-necc", 2.00e6), ("necc-early", 173_653), ("necc-late", 1.03e6)]
)
def test_the_reading_that_moves_only_sheltering(study, name, total):
    found = study.at().evaluate("total_asymptomatic", f"{name}-shelter-only")
    assert found == pytest.approx(total, rel=1e-3 if name == "necc-early" else 5e-3)


def test_the_path_matches_the_printed_equations_in_scipy(study):
    def slope(t, y, b1, b2, xi, delta, gamma, alpha2):
        S, E, A, I, H1, H2, _ = y
        loose, onset = A + 0.0367 * I, E / (1 / xi + 1.52)
        force = 0.9091 * b1 * (loose + 4.0013e-5 * (H1 + H2)) + 0.0909 * b2 * loose
        return [
            -S * force / y.sum(),
            S * force / y.sum() - onset,
            0.9159 * onset - (delta + 0.1 + 0.0039) * A,
            0.0841 * onset + 0.0039 * A - (gamma + 0.0072) * I,
            delta * A + 0.0072 * 0.8187 * I - (0.1651 + 0.0039) * H1,
            0.0039 * H1 + gamma * I - (alpha2 + 2.3142e-5) * H2,
            0.1 * A + 0.0072 * 0.1813 * I + 0.1651 * H1 + alpha2 * H2,
        ]

    stages = {
        (0, 37): (1.8137, 2.9502, 0.4428, 0.8312, 0.8621, 0.0946),
        (37, 44): (0.95, 2.9502, 1, 0.181, 0.8621, 0.0946),
        (44, 52): (0.7542, 0.8514, 0.6, 0.6636, 0.8621, 0.0946),
        (52, 65): (0.5829, 0.8514, 0.6, 0.8312, 0.7485, 0.0946),
        (65, 111): (0.4713, 0.8514, 0.6, 0.8312, 0.8621, 0.1292),
    }
    path = study.at().path()[["S", "E", "A", "I", "H1", "H2", "R"]]
    y = np.array([24_890_000.0, 64, 1, 0, 4, 0, 0])
    for span, rates in stages.items():
        y = scipy.integrate.solve_ivp(slope, span, y, args=rates, rtol=1e-11, atol=1e-9).y[:, -1]
        np.testing.assert_allclose(path.iloc[span[1]], y, rtol=2e-6)


def test_the_matches_that_rest_on_searched_dates_are_marked(reproduced):
    text = eb.format_table(reproduced.reset_index())
    marked = [line.split(":")[0] for line in text.splitlines() if "† |" in line]
    assert marked == [*["| no-necc-conclusion"] * 2, *["| permanent-50000"] * 2]
    assert "44 of 46 figures reproduce. Of those, 4 are marked." in text
    assert r"| \< 13,600 |" in text


def test_the_papers_23_parameters_give_the_same_model(study):
    full = fangcang.study(estimated="paper")
    estimates = [figure for figure in full.published if figure.estimate]
    assert len(estimates) == len(full.definitions.priors) - len(study.definitions.priors) + 9 == 23
    point = full.at()
    found = [point.evaluate(figure.formula) for figure in estimates]
    assert found == pytest.approx([figure.number for figure in estimates])
    np.testing.assert_allclose(point.path(), study.at().path(), rtol=1e-9)


def test_the_papers_objective_is_its_chi_square():
    assert -2 * fangcang.study("paper").at().log_likelihood() == pytest.approx(435_173, rel=1e-4)


def test_sampled_rc_is_that_of_the_next_generation_matrix(study):
    rc = [2.5, 1.7, 1.1, 0.8, 0.3]
    values = {k: 0.8 * v for k, v in study.published_values.items() if k != "_factor"}
    point = study.replace(published_values=values).at(Rc=rc)
    assert list(point.evaluate("R_control").iloc[[1, 40, 50, 60, 100]]) == pytest.approx(rc)
    # Faster sheltering lowers it: transmission is not derived again under a scenario.
    faster = eb.Scenario(scale={"delta2": 2})
    assert point.evaluate("at(beta1, '2022-04-05')", faster) == point.evaluate("beta1").iloc[40]
    assert point.evaluate("at(R_control, '2022-04-05')", faster) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_the_default_fit_converges(study, seed):
    import arviz as az

    fit = study.fit(seed=seed, progressbar=False)
    verdict = fit.diagnose()
    assert verdict.converged, verdict
    assert verdict.divergences == 0
    assert fit.summary().loc["Rc[sufficient]", "q97.5"] < 1 < fit.summary().loc["R0", "q2.5"]
    assert az.loo(fit.idata, pointwise=True).pareto_k.size == sum(
        len(series.rows) for series in study.series.values()
    )
