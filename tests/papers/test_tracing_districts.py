import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.papers import tracing_districts as paper
from epibayes.papers.tracing_districts.model import PHASES

VALUES = {
    **{"beta": 0.1, "Rq0": 1, "q1": 0.6, "q2": 0.8, "q3": 0.8, "phase_spread": 0.1},
    **{"seed": np.zeros(16), "growth": np.linspace(0.17, 0.2, 16), "log_size": np.ones(16)},
    **{f"{name}_mean": 0.6 for name in PHASES},
    **{f"{name}_slope": 0.03 for name in PHASES},
    **{f"{name}_offset": np.zeros(16) for name in PHASES},
}


@pytest.fixture(scope="module")
def point():
    return paper.study().at(VALUES)


def test_the_effects_mean_what_they_say(point):
    infected = point.evaluate("unit(E + I, 'chongming')")
    assert np.log(infected["2022-03-21"] / infected["2022-03-20"]) == pytest.approx(0.2, abs=2e-3)
    root = np.log1p(np.exp(10 * point.evaluate("end_of_may"))) / 10
    np.testing.assert_allclose(point.evaluate("each(at(R_control, '2022-06-01'))"), root**2, 1e-4)


def test_the_table_by_district(point):
    table = paper.districts(point)
    cases = point.evaluate("unit(cases, 'pudong')")
    day = table.loc["pudong", "under_5_median"]
    assert cases[day:].max() < 5 <= cases[day - pd.Timedelta(days=1)]
    expected = table["density"].corr(table["under_5_median"].rank(), method="spearman")
    assert table.attrs["density"]["spearman"]["median"] == pytest.approx(expected)


def test_releases_touch_the_boundary_group_alone_and_on_time(point):
    before, after = (point.evaluate("each(c)", s).unstack() for s in (None, "one-at-a-time"))
    normal, dates = point.evaluate("c1"), paper.districts(point)["under_5_median"]
    pd.testing.assert_series_equal(after.loc["huangpu"], before.loc["huangpu"])
    changed = after.columns[after.loc["jiading"] != before.loc["jiading"]]
    assert changed[0] == dates["jiading"] + pd.Timedelta(days=1)
    assert after.loc["jiading"].iloc[-1] == pytest.approx(normal["jiading"])
    june = paper.releases(point)["median"]
    assert (
        june["linked-11-may"] > june["linked-17-may"] > june["linked-24-may"] > june["no-release"]
    )
    cell = paper.surfaces(point, [1], ["2022-05-17"], progressbar=False)["june_cases"]
    assert cell.sel(statistic="median").item() == pytest.approx(june["linked-17-may"], rel=5e-3)


def test_a_release_that_would_lower_contact_is_flagged():
    study = paper.study(districts="jinshan,qingpu")
    assert "q3" not in study.definitions.priors
    own = {k: v[:2] if np.ndim(v) else v for k, v in VALUES.items()}
    with pytest.warns(eb.EpibayesWarning, match="a release lowers it"):
        june = paper.releases(study.at(own, q3=0.97))["median"]
    assert june["linked-11-may"] < june["no-release"]


def test_the_workbook_gives_the_split(others_file):
    study = paper.study(data=others_file("authors/wang2023_workbook.xlsx"))
    totals = study.data[:"2022-05-31"].sum()
    found = [totals.filter(like=place).sum() for place in ("community", "quarantine")]
    assert len(study.series) == 32
    assert sum(found) == 626_530 - 35  # 35 people have no district
    assert 25_092 - 35 <= found[0] <= 25_092
    assert {"tracing", "q3"} <= set(study.definitions.priors)


@pytest.mark.parametrize("likelihood", ["paper", "poisson", "negbin-ar"])
@pytest.mark.parametrize("pooled", [True, False])
def test_variants_survive_saving(likelihood, pooled):
    study = paper.study(likelihood, pooled=pooled, districts="jinshan,pudong")
    assert eb.Study.from_dict(study.to_dict()).to_dict() == study.to_dict()
    assert list(study.series) == ["jinshan", "pudong"]


def test_bad_input():
    with pytest.raises(eb.EpibayesError, match="Choose districts"):
        paper.study(districts=["puxi"])
    with pytest.raises(eb.EpibayesError, match="no column xuhui"):
        paper.study(data=eb.papers.shanghai.districts().drop(columns="xuhui"))
    with pytest.raises(eb.EpibayesError, match="fit of 'fangcang'"):
        paper.districts(eb.papers.fangcang.study().at())


def test_reproduce_reports_what_differs():
    table = paper.reproduce().set_index("name")
    assert list(table.loc["districts under 2,000 per km2", ["computed", "verdict"]]) == [
        4,
        "differs",
    ]
    assert np.isfinite(table["computed"]).all()


@pytest.mark.slow
def test_four_districts_by_nuts(tmp_path):
    study = paper.study(districts=["huangpu", "minhang", "jiading", "qingpu"])
    with pytest.warns(eb.EpibayesWarning):  # the chains are short
        fit = study.fit(seed=1, chains=2, draws=150, tune=200, cores=1, progressbar=False)
    totals = eb.load(fit.save(tmp_path / "run")).by_unit({"n": "sum(cases)"}, until="2022-05-31")
    observed = study.data[:"2022-05-31"].sum()[totals["district"].to_numpy()]
    np.testing.assert_allclose(totals["n"].median("draw"), observed, rtol=0.25)
