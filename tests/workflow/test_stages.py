import numpy as np
import pytest

import epibayes as eb

RATE = "LogNormal(mu=log(0.4), sigma=0.5)"
TRUTH = {"early": 0.6, "late": 0.2}


def staged(study, **parameters):
    return study.replace(parameters={"N": 2000, "gamma": 0.25, **parameters}, scenarios={})


@pytest.fixture(scope="module")
def study(sir_study):
    blank = staged(sir_study, early=RATE, late=RATE, beta=eb.stages(list(TRUTH), ["2022-03-14"]))
    figures = [eb.Published(name, value, estimate=True) for name, value in TRUTH.items()]
    return blank.replace(data=blank.at(TRUTH).simulate(seed=1), published=figures)


def test_each_stage_is_fitted_to_its_rows_given_the_one_before(study, tmp_path):
    fits = study.fit_stages(seed=1, chains=2, cores=1, progressbar=False)
    first, second = fits.values()
    assert [list(fit.study.definitions.priors) for fit in fits.values()] == [["early"], ["late"]]
    assert second.study.parameters["early"] == pytest.approx(first.summary().loc["early", "mean"])
    assert fits.compare().index.get_level_values("name").tolist() == list(TRUTH)
    assert fits.point.values["late"] == pytest.approx(
        fits.summary().loc["2022-03-14"]["mean"]["late"]
    )

    # The second stage's posterior on a grid, from its own rows alone.
    counts, grid = study.data["cases"]["2022-03-15":].dropna(), np.linspace(0.05, 0.45, 81)
    cells = fits.point.surface(
        {"late": grid}, outcomes={f"day{d:%j}": f"at(cases, '{d}')" for d in counts.index}
    )
    means = cells.sel(statistic="mean").to_dataarray().values.T
    log_density = (counts.values * np.log(means) - means).sum(axis=1)
    log_density -= np.log(grid / 0.4) ** 2 / 0.5 + np.log(grid)
    expected = np.average(grid, weights=np.exp(log_density - log_density.max()))
    row = second.summary().loc["late"]
    assert abs(row["mean"] - expected) < 4 * row["mcse"]
    assert eb.load(fits.save(tmp_path) / "stage-2").summary().equals(second.summary())


def test_a_study_that_cannot_be_cut_is_refused(sir_study):
    with pytest.raises(eb.EpibayesError, match="only one stage"):
        sir_study.fit_stages()
    vector = "LogNormal(mu=-1, sigma=0.5, shape=2)"
    with pytest.raises(eb.EpibayesError, match="elements of 'b' belong to different stages"):
        staged(sir_study, b=vector, beta=eb.stages("b", ["2022-03-14"])).fit_stages()
    with pytest.raises(eb.EpibayesError, match="nothing to fit after it"):
        staged(sir_study, b=RATE, beta=eb.stages(["b", "b / 2"], ["2022-03-14"])).fit_stages()
