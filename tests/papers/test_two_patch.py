import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.papers import two_patch

QUIET = {"cores": 1, "progressbar": False}
# Means and 95% intervals by an independent sampler, on whole counts and with sigma free.
EXACT = {
    "beta11": (0.944, 0.918, 0.971),
    "beta12": (0.249, 0.231, 0.268),
    "beta21": (1.066, 1.041, 1.091),
    "gamma": (0.407, 0.383, 0.429),
    "tau1": (0.280, 0.268, 0.292),
    "tau2": (0.396, 0.381, 0.410),
    "q": (0.100, 0.095, 0.106),
    "R0": (1.74, 1.71, 1.76),
}


@pytest.fixture(scope="module")
def paper():
    return two_patch.study("poisson").at()


@pytest.fixture(scope="module")
def fit():
    return two_patch.study().fit(seed=1, **QUIET)


def by_hand(pool, lockdown=9, testing=16):
    """The paper's daily expectations, at Table 3: reports by day, and total infections."""
    N, E, I = np.array([[8_283_100, 16_588_000], [1513, 5127], [1897, 4593]], dtype=float)
    infected, reports, total = 0, [], 0
    for day in range(100):
        locked = day >= np.array([lockdown, lockdown + 4])
        share = np.where(locked | (pool == "script"), 0.27, 1)
        force = np.where(locked, 1.03, 0.99) * I + 0.24 * (day < lockdown) * I[::-1]
        new, tau = (
            force * np.maximum(1 - infected / (share * N), 0),
            0.16 if day >= testing else 0.1,
        )
        reports.append(tau * I)
        total += (tau + 0.63) * I.sum()
        E, I, infected = new, I * (1 - 0.63 - tau) + E, infected + new
    return np.array(reports), total


@pytest.mark.parametrize("pool", ["script", "text"])
def test_the_map_follows_the_papers_equations(pool):
    point = two_patch.study("poisson", pool=pool).at()
    reports, total = by_hand(pool)
    np.testing.assert_allclose(point.path()[["report_pudong", "report_puxi"]], reports, rtol=1e-9)
    assert point.evaluate("infections") == pytest.approx(total)


def test_the_regions_match_the_authors_table(others_file):
    theirs = pd.read_csv(others_file("authors/hu2023_two_patch.csv")).iloc[:, -2:].to_numpy()
    difference = two_patch.study().data.to_numpy() - theirs
    assert sorted(difference[difference != 0]) == [1, 2, 200]


def test_published_figures_are_recomputed():
    table = two_patch.reproduce().set_index("name")
    computed = table["computed"]
    assert computed["R0"] == pytest.approx((0.99 + 0.24) / 0.73)
    assert computed["Rc[pudong-lockdown]"] == pytest.approx(1.03 / 0.73)
    assert computed["Rc[testing]"] == pytest.approx(1.03 / 0.79)
    assert computed["infections"] == pytest.approx(3_146_490, abs=1)
    assert computed["both-early: infections"] == pytest.approx(2_966_755, abs=1)
    assert computed["campaign: reports of 22-27 April"] == pytest.approx(87_011, abs=1)
    assert computed["both-early, leak-0.1: change in infections (%)"] == pytest.approx(
        6.4, abs=0.05
    )
    assert table.loc["both-early: fewer reports", "verdict"] == "differs"


def test_the_papers_formulas_are_the_next_generation_matrix(paper):
    assert paper.evaluate("R0_paper") == pytest.approx(paper.evaluate("R0"))
    assert paper.evaluate("Rc_paper") == pytest.approx(paper.evaluate("Rc")["testing"])


def test_the_surface_moves_each_measure(paper):
    table = two_patch.surface(paper, ["2022-03-22", "2022-03-28"], ["2022-03-20", "2022-04-04"])
    totals = table.xs("scenario", level="quantity")["mean"]
    expected = [by_hand("script", a, b)[1] for a in (3, 9) for b in (1, 16)]
    np.testing.assert_allclose(totals, expected)
    assert (
        table.loc[(pd.Timestamp("2022-03-28"), pd.Timestamp("2022-04-04"), "averted"), "mean"] == 0
    )


def test_without_measures_the_pools_differ(paper):
    assert paper.evaluate("infections", "no-measures") == pytest.approx(4.63e6, rel=2e-3)
    text = two_patch.study("poisson", pool="text").at()
    assert text.evaluate("infections", "no-measures") == pytest.approx(17.1e6, rel=3e-3)


@pytest.mark.filterwarnings("error::epibayes.errors.EpibayesWarning")
def test_the_filter_says_where_it_fails_on_the_real_counts():
    with pytest.raises((eb.EpibayesError, eb.EpibayesWarning), match=r"at 2022-0.*overdispersed"):
        two_patch.study().at().log_likelihood(particles=500)


def test_claims_about_shanghai_are_not_made_of_other_data(paper):
    other = two_patch.study(data=paper.simulate(seed=1))
    assert not other.published
    assert [caveat[:14] for caveat in other.caveats] == ["sigma is fixed"]
    with pytest.raises(eb.EpibayesError, match="Did you mean 'script'"):
        two_patch.study(pool="scripts")


@pytest.mark.slow
def test_the_default_fit_is_the_exact_posterior(fit):
    assert fit.diagnose().converged
    table = fit.summary()
    for name, (mean, low, high) in EXACT.items():
        sd = (high - low) / 3.92
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=sd / 4), name
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.15), name
    assert fit.record["exact_check"]["efficiency"] > 0.95
    verdicts = fit.compare()["verdict"]
    assert set(verdicts[["R0", "Rc[testing]", "beta12"]]) == {"inside"}
    assert verdicts["beta11"] == "within"
    assert verdicts["both-early: fewer infections (%)"] == "inside"
    assert set(verdicts[["gamma", "tau1", "tau2", "q", "share reported (%)"]]) == {"outside"}


@pytest.mark.slow
def test_forecasts_go_on_from_the_hidden_counts_and_fail(fit, tmp_path):
    table = two_patch.validation(eb.load(fit.save(tmp_path)))
    assert len(table) == 132
    assert table["inside"].sum() == pytest.approx(44, abs=4)
    assert table["mean"].sum() == pytest.approx(138_600, rel=0.005)
    expected = (fit.idata.hidden["I_puxi"].isel(date=-1) * fit.idata.posterior["tau2"]).mean()
    assert table.loc["puxi", "mean"].iloc[0] == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.slow
def test_known_values_are_recovered_from_the_chain():
    study = two_patch.study()
    simulated = study.with_data(study.at().simulate(seed=1))
    fit = simulated.fit(seed=1, **QUIET)
    assert fit.diagnose().converged
    table = fit.summary().loc[list(study.definitions.priors)]
    truth = pd.Series(study.published_values, dtype=float)[table.index]
    assert (abs(table["mean"] - truth) < 3 * table["sd"]).all()
    assert (table["sd"] < 0.25 * truth).all()
