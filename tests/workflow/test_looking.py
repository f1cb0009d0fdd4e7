"""Plots, indicators and labelled paths, and ArviZ's functions on a fit."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import epibayes as eb
from epibayes import compat
from epibayes.analysis.indicators import indicators, sentences
from epibayes.analysis.rounding import summary_as_text
from epibayes.drawing import fonts

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
OLD = az.__version__.startswith("0.")


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def two_series(sir_study):
    observe = {**sir_study.observe, "ill": eb.Observation("I", "poisson")}
    blank = sir_study.replace(observe=observe, data=None)
    data = blank.at(beta=0.6, gamma=0.25).simulate(seed=2)
    data.iloc[3, 1] = np.nan
    return blank.with_data(data).fit(draws=300, chains=2, cores=1, seed=1, progressbar=False)


def test_indicators_are_those_of_the_paths(sir_fit):
    table, paths = sir_fit.indicators(), sir_fit.paths()
    assert paths["I"].dims == ("chain", "draw", "date")
    last = paths.sel(date="2022-04-09")
    posterior = sir_fit.idata.posterior
    r = posterior["beta"] / posterior["gamma"] * last["S"] / 2000
    np.testing.assert_allclose(last["R_effective"], r, rtol=1e-6)
    expected = {
        "R_now": r,
        "growth_rate": np.log(last["I"] / paths["I"].sel(date="2022-04-08")),
        "attack_rate": (1995 - last["S"]) / 2000,
    }
    for name, value in expected.items():
        assert table.loc[name, "mean"] == pytest.approx(
            float(value.mean()), abs=0.2 * float(value.std())
        )
    assert table.loc["R_now", "growing"] == 0
    assert "halving time" in repr(sir_fit)


def test_a_long_vector_folds_in_print_and_keeps_its_worst_diagnostics(sir_fit):
    row = sir_fit.summary().loc["beta"].drop("prior_driven").astype(float)
    table = pd.DataFrame([row] * 21, index=["R0", *(f"steps[{i}]" for i in range(20))])
    table.loc["steps[7]", "r_hat"] = 1.5
    text = summary_as_text(table)
    assert list(text.index) == ["R0", "steps[20 values]"]
    assert text["r_hat"].iloc[1] == "1.500"


def test_the_prior_predictive_has_the_priors_and_every_row(sir_study):
    drawn = sir_study.prior_predictive(400, seed=np.random.default_rng(1))
    law = scipy.stats.lognorm(0.3, scale=0.5)
    assert scipy.stats.kstest(drawn.prior["beta"].to_numpy().ravel(), law.cdf).pvalue > 1e-3
    assert drawn.prior_predictive["cases"].shape == (1, 400, 40)


def test_plots_draw_on_the_axes_given(sir_study, sir_fit):
    _, (left, right) = plt.subplots(1, 2)
    assert sir_study.plot(draws=50, ax=left)[0] is left
    assert sir_fit.plot(horizon=5, ax=right)[0] is right
    lines = {line.get_label(): line for line in right.lines}
    assert len(right.collections) == 3
    assert len(lines["Data"].get_xdata()) == 15
    assert lines["Last observation"].get_xdata()[0] == pd.Timestamp("2022-04-09")
    assert len(sir_study.replace(observe={}, data=None).plot(draws=20)) == 3


def test_a_label_that_no_font_has_is_warned_of_once(monkeypatch):
    monkeypatch.setattr(fonts, "_characters", lambda _: frozenset())
    fonts._warn_once.cache_clear()
    with pytest.warns(eb.EpibayesWarning, match="No installed font") as seen:
        list(map(fonts.cover, ["浦东", "浦西"]))
    assert len(seen) == 1


def test_a_font_that_has_a_label_joins_the_fallbacks():
    with plt.rc_context({"font.family": ["cmr10"]}):
        fonts.cover("Київ")
        assert len(plt.rcParams["font.family"]) == 2


def test_loo_and_loo_pit_take_several_series(two_series):
    idata = two_series.idata
    assert len(compat.loo(idata)[0]) == 79
    found = {k: az.loo_pit(idata, y=k) for k in ("cases", "ill")} if OLD else az.loo_pit(idata)
    assert [found[name].size for name in ("cases", "ill")] == [40, 39]
    assert 0.3 < float(found["ill"].mean()) < 0.7
    assert len(az.compare({"a": idata, "b": idata})) == 2


def test_power_scaling_has_the_log_prior(two_series):
    idata = two_series.idata
    law = scipy.stats.lognorm(0.3, scale=0.5)
    np.testing.assert_allclose(idata.log_prior["beta"], law.logpdf(idata.posterior["beta"]), 1e-5)
    found = (az.psens if OLD else az.psense)(idata, var_names=["beta"])
    assert 0 < (found if OLD else found["beta"]).item() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("group", ["prior", "posterior"])
def test_arviz_draws_the_predictions(two_series, group):
    if OLD:
        az.plot_ppc(two_series.idata, group=group, num_pp_samples=5)
    else:
        az.plot_ppc_dist(two_series.idata, group=f"{group}_predictive", num_samples=5, kind="ecdf")
    assert len(plt.gcf().axes) >= 2


def test_an_attack_rate_that_leaves_out_traced_contacts_says_so():
    study = eb.papers.tracing.study()
    draws = study.at(study.published_values)._draws()
    assert "counting only 'infection'" in sentences(indicators(draws))[-1]
