import gc
import weakref

import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.analysis.decisions import outcomes
from epibayes.simulation.draws import Draws

MIXED = {"peak": "max(I)", "over": "stays(I < 100)", "large": "max(I) > 440"}


def test_a_null_scenario_equals_the_fit_exactly(sir_fit):
    fitted = sir_fit.evaluate("I")
    nulls = {
        "nothing": eb.Scenario(),
        "same": eb.Scenario(set={"beta": "beta"}),
        "dated": eb.Scenario(scale={"beta": 1}, start="2022-03-10"),
        "never": eb.Scenario(set={"beta": 0}, on="I > 1e9"),
    }
    for null in nulls.values():
        np.testing.assert_array_equal(sir_fit.evaluate("I", null), fitted)
    assert (sir_fit.counterfactual(nulls).xs("difference", level="quantity") == 0).all(axis=None)


def test_differences_are_paired_by_draw(sir_fit):
    table = sir_fit.counterfactual(scale={"gamma": 2}, outcomes={"R": "R0"}).loc["custom", "R"]
    r0 = sir_fit.idata["posterior"]["R0"].values
    assert table.loc["difference", "sd"] == pytest.approx(r0.std(ddof=1) / 2)
    np.testing.assert_allclose(table.loc["averted", ["q2.5", "q97.5"]], 0.5)


def test_chunks_do_not_change_results(sir_fit, monkeypatch):
    whole = sir_fit.counterfactual("distancing")
    monkeypatch.setattr(outcomes, "_CELLS", 100_000)
    pd.testing.assert_frame_equal(sir_fit.counterfactual("distancing"), whole, check_exact=True)


def test_dates_and_probabilities_are_shown_as_such(sir_fit):
    infected = sir_fit.evaluate("I").stack(sample=["chain", "draw"]).to_pandas()
    large = (infected.max() > 440).mean()
    # The horizon falls among the dates, so that some draws have none.
    over = (infected[::-1] >= 100).idxmax() + pd.Timedelta(days=1)
    until = over.quantile(0.7, interpolation="lower")
    table = sir_fit.counterfactual("distancing", outcomes=MIXED, until=until).loc["distancing"]
    date = table.loc["over", "baseline"]
    assert table.xs("baseline", level=1)["kind"].tolist() == ["number", "date", "probability"]
    assert date["date_median"] == over.quantile(0.5, interpolation="lower")
    assert 0.025 < date["never"] == (over > until).mean()
    assert date["date_q97.5"] is pd.NaT
    assert 0 < table.loc[("large", "baseline"), "mean"] == large < 1
    each = sir_fit.outcomes(outcomes=MIXED, until=until)
    np.testing.assert_array_equal(each["over"].values.ravel(), over.where(over <= until))
    assert each["large"].mean() == large


@pytest.mark.parametrize(
    ("expression", "kind"),
    [
        ("argmax(I) + 1", "date"),
        ("min(first(I > 9), date('2022-03-09'))", "date"),
        ("last(I > 9) - first(I > 9)", "number"),
        ("max(I > 9) * at(R > 9, 3)", "probability"),
        ("sum(I > 9)", "number"),
        ("at(I, argmax(I))", "number"),
    ],
)
def test_an_outcome_is_known_by_its_form(sir_study, expression, kind):
    assert outcomes.kind_of(sir_study, expression) == kind


def test_an_effect_given_a_parameter_is_that_of_its_draws(sir_fit):
    table = sir_fit.counterfactual(scale={"beta": 2}, given="gamma", outcomes={"g": "gamma"})
    means = table.xs("scenario", level="quantity")["mean"]
    fifths = np.sort(sir_fit.idata["posterior"]["gamma"].values.ravel()).reshape(5, -1)
    np.testing.assert_allclose(means, [fifths.mean(), *fifths.mean(axis=1)], rtol=1e-3)
    assert means.index[1][0].startswith("custom | gamma 0.")


def test_a_start_alone_dates_the_named_scenario(sir_study):
    point = sir_study.at(beta=0.6, gamma=0.25)
    later = point.counterfactual("distancing", start="2022-03-15")
    direct = point.counterfactual(scale={"beta": 0.5}, start="2022-03-15")
    np.testing.assert_array_equal(later, direct)


def test_a_failed_draw_is_solved_again_or_left_out(sir_study):
    draws = Draws.of(sir_study, {"beta": [0.6, 0.6, -9], "gamma": [0.25, 30, 0.25]}, 4)
    negative = eb.Scenario(set={"gamma": "where(beta < 0, -50, gamma)"})
    with pytest.warns(eb.EpibayesWarning, match="failed in 1 of 3"):
        found = outcomes.outcomes_of(draws, {"x": "R[-1] > 5"}, negative, draws.rows())
    np.testing.assert_array_equal(found["x"], [1, 1, np.nan])


def test_a_change_after_the_last_row_is_pointed_out(sir_study):
    with pytest.warns(eb.EpibayesWarning, match="starts after the last row"):
        sir_study.at(beta=0.6, gamma=0.25).counterfactual(set={"beta": 0}, start="2022-05-01")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "distance"}, "Did you mean 'distancing'"),
        ({"outcomes": {"x": "I"}}, "not a single number"),
        ({"outcomes": "max(I)"}, "by name"),
        ({"start": "2022-03-09"}, "dates a change"),
        ({"scale": {"beta": 2}, "given": "gama"}, "Did you mean 'gamma'"),
    ],
)
def test_a_mistake_is_named(sir_study, arguments, message):
    with pytest.raises(eb.EpibayesError, match=message):
        sir_study.at(beta=0.6, gamma=0.25).counterfactual(**arguments)


def test_a_run_is_freed_without_waiting_for_the_garbage_collector(sir_study):
    draws = sir_study.at(beta=0.6, gamma=0.25)._draws()
    gc.disable()
    try:
        run = draws.run(sir_study.scenarios["distancing"])
        assert run.evaluate("max(I) + sum(infection)").item() > 0
        path = weakref.ref(run.path)
        del run
        assert path() is None
    finally:
        gc.enable()
