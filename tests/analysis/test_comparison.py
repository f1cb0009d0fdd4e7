import numpy as np
import pytest
import scipy.signal
import scipy.stats

import epibayes as eb
from epibayes.analysis import comparison


@pytest.mark.parametrize(
    ("value", "relation", "computed", "verdict"),
    [
        ("2.400", "=", 2.42, "reproduced"),
        ("2.400", "=", 2.43, "differs"),
        ("2.4", "=", 2.44, "reproduced"),
        ("2.4", "<", 1, "reproduced"),
        ("2.4", ">", 1, "differs"),
        ("2.4", "=", np.nan, "differs"),
    ],
)
def test_a_figure_reproduces_within_a_percent_or_its_rounding(value, relation, computed, verdict):
    figure = eb.Published("x", value, relation=relation)
    assert comparison.judge(figure, computed)["verdict"] == verdict


def test_verdicts_and_overlap_follow_the_interval():
    figures = [
        eb.Published("inside", "0.500", interval=(0.475, 1.475)),
        eb.Published("outside", "0.990"),
        eb.Published("bound holds", "2.0", relation="<"),
        eb.Published("fixed", 1),
        eb.Published("undefined", 1),
    ]
    uniform = np.linspace(0, 1, 1001)
    table = comparison.compare_values(figures, [*[uniform] * 3, np.ones(5), np.full(5, np.nan)])
    assert table["verdict"].tolist() == table.index.tolist()
    assert table.loc["inside", ["overlap", "width_ratio"]].tolist() == pytest.approx([0.5, 0.95])
    assert "geweke" not in table


def test_intervals_are_compared_with_intervals():
    figures = [
        eb.Published("within", "1.50", interval=(0, 2)),
        eb.Published("overlaps", "1.00", interval=(0.9, 1.1)),
        eb.Published("outside", "1.50", interval=(0.99, 2)),
        eb.Published("inside", "0.300", relation="<"),
        eb.Published("sd", "0.500", sd=0.1),
    ]
    table = comparison.compare_values(figures, [np.linspace(0, 1, 10_001)] * 5)
    assert table["verdict"].tolist() == [*table.index[:4], "inside"]
    assert table["probability"].tolist() == pytest.approx([1, 0.1, 0.01, 0.3, 0.392], abs=1e-3)


def test_rounding_does_not_reach_beyond_the_published_interval():
    figures = [
        eb.Published("outside", "0.01", sd=0.001),
        eb.Published("inside", "0.01"),
        eb.Published("wide", "0.01", interval=(0, 0.02)),
    ]
    table = comparison.compare_values(figures, [np.linspace(0.004, 0.007, 101)] * 3)
    assert table["verdict"].tolist() == ["outside", "inside", "inside"]


def test_each_row_has_the_summarys_diagnostics_and_the_file_keeps_its_columns(sir_fit, tmp_path):
    columns = ["r_hat", "ess_bulk", "mcse"]
    found, expected = (table.loc["R0", columns] for table in (sir_fit.compare(), sir_fit.summary()))
    assert found.tolist() == pytest.approx(expected.tolist())
    assert (sir_fit.save(tmp_path) / "comparison.csv").read_text().splitlines()[0] == (
        "name,published,published_low,published_high,mean,sd,q2.5,median,q97.5,overlap,"
        "width_ratio,verdict,source,note"
    )


def test_the_published_intervals_can_be_asked_like_a_posterior(sir_study):
    beta = eb.Published("beta", 0.6, interval=(0.4, 0.8), estimate=True)
    study = sir_study.replace(published=[beta], published_values={"beta": 0.6, "gamma": 0.25})
    found = study.at().within_intervals(64).outcomes(outcomes={"R": "R0"})["R"]
    assert found.size == 64
    assert [found.min(), found.max()] == pytest.approx([1.6, 3.2], abs=1.6 / 64)


def test_a_published_probability_is_taken_over_the_published_intervals(sir_study):
    figures = [
        eb.Published("beta", 0.6, interval=(0.4, 0.8), estimate=True),
        eb.Published("chance", "0.75", "R0 > 2"),
        eb.Published("R0", "2.40"),
    ]
    study = sir_study.replace(published=figures, published_values={"beta": 0.6, "gamma": 0.25})
    assert study.reproduce()["computed"].tolist() == pytest.approx([0.75, 2.4], abs=2e-3)


def test_the_papers_diagnostics_stand_beside_ours(sir_fit):
    figure = eb.Published("beta", 0.6, sd=0.1, mc_error=0.01, geweke=0.9)
    row, ours = sir_fit.compare([figure]).iloc[0], sir_fit.summary().loc["beta"]
    assert row[["published_sd", "published_mc_error", "published_geweke"]].tolist() == [
        0.1,
        0.01,
        0.9,
    ]
    assert row[["sd", "mc_error"]].tolist() == pytest.approx(ours[["sd", "mcse"]].tolist())
    assert 0 < row["geweke"] < 1


def test_geweke_is_uniform_for_correlated_chains_and_finds_a_drift():
    noise = np.random.default_rng(0).standard_normal((60, 4, 1100))
    chains = scipy.signal.lfilter([1], [1, -0.7], noise)[..., 100:]
    assert scipy.stats.kstest([comparison.geweke(x) for x in chains], "uniform").pvalue > 0.01
    assert comparison.geweke(chains[0] + np.linspace(1.5, 0, 1000)) < 0.001


@pytest.mark.parametrize(
    "fields", [{"value": "many"}, {"interval": (2, 1)}, {"relation": "~"}, {"sd": -1}]
)
def test_a_faulty_figure_is_refused(fields):
    with pytest.raises(eb.EpibayesError):
        eb.Published(**{"name": "x", "value": 1} | fields)
