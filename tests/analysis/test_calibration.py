import numpy as np
import pandas as pd
import pytest
import scipy.stats

import epibayes as eb
from epibayes.analysis.checks import calibration, uniformity
from epibayes.analysis.checks.calibration import RANKED, Calibration
from epibayes.inference import fitting
from epibayes.inference.plans import smooth


def result(shift=0.0, width=1.0, fits=200, failures=()):
    """The ranks of a standard normal truth in a posterior with this mean and sd."""
    rng = np.random.default_rng(0)
    ranks = (rng.normal(shift, width, (RANKED, fits)) < rng.standard_normal(fits)).sum(axis=0)
    health = pd.DataFrame({"ess": 400, "divergences": 0, "redrawn": 0}, range(fits))
    return Calibration(pd.DataFrame({"x": ranks}), health, dict.fromkeys(failures, "It broke."))


def test_the_test_has_its_level_and_agrees_with_its_band():
    samples = np.random.default_rng(5).integers(RANKED + 1, size=(2000, 200))
    rejected = np.array([uniformity.p_value(ranks, RANKED) < 0.05 for ranks in samples])
    assert scipy.stats.binomtest(rejected.sum(), len(samples), 0.05).pvalue > 0.001
    low, high = uniformity.band(200, RANKED, 0.05)
    below = np.array([uniformity.cumulative(ranks, RANKED) for ranks in samples])
    np.testing.assert_array_equal(((below < low) | (below > high)).any(axis=1), rejected)


@pytest.mark.parametrize(
    ("posterior", "verdict"),
    [
        ({}, "uniform"),
        ({"width": 0.6}, "too narrow"),
        ({"width": 1.7}, "too wide"),
        ({"shift": 0.5}, "too high"),
        ({"shift": -3}, "too low"),
    ],
)
def test_each_fault_is_named(posterior, verdict):
    found = result(**posterior)
    assert found.table.loc["x", "verdict"] == verdict
    assert found.passed == (verdict == "uniform") == ("NOT CALIBRATED" not in repr(found))


def test_many_failed_fits_are_no_pass():
    assert result(failures=range(3)).passed
    assert not result(failures=range(30)).passed
    assert "30 fits failed. The usual reason: It broke." in repr(result(failures=range(30)))


def test_ties_are_broken_evenly():
    draws = np.array([0, 1, 1, 1, 2.0])
    assert [calibration.rank(1, draws, tie) for tie in (0.1, 0.3, 0.6, 0.9)] == [1, 2, 3, 4]


def test_a_run_compiles_once_and_resumes(sir_study, tmp_path, monkeypatch):
    built, fitted = [], []
    build, sample = smooth.build_model, fitting.sample
    monkeypatch.setattr(smooth, "build_model", lambda *a, **k: built.append(1) or build(*a, **k))
    monkeypatch.setattr(fitting, "sample", lambda p: fitted.append(p.study.data) or sample(p))
    settings = {"sampler": "map", "executor": 1, "directory": tmp_path, "starts": 2}
    first = sir_study.sbc(10, **settings)
    longer = sir_study.sbc(12, **settings)
    assert len(built) <= 1
    assert len({data["cases"].sum() for data in fitted}) == len(fitted) == 12
    assert all(data.isna().equals(sir_study.data.isna()) for data in fitted)
    assert list(first.ranks) == ["R0", "beta", "gamma", "log-likelihood"]
    pd.testing.assert_frame_equal(longer.ranks.iloc[:10], first.ranks)


def test_a_default_prior_does_not_follow_the_simulated_data(sir_study, monkeypatch):
    study, seen = sir_study.with_likelihood("normal", cumulative=True), []

    def record(problem):
        seen.append(str(problem.study.definitions["sigma_cases"]))
        raise eb.EpibayesError("Enough.")

    monkeypatch.setattr(fitting, "sample", record)
    with pytest.raises(eb.EpibayesError, match="The first said: Enough"):
        study.sbc(10, executor=1)
    assert seen == [str(study.definitions["sigma_cases"])] * 10


def test_what_cannot_be_calibrated_is_refused(sir_study):
    flat = sir_study.replace(parameters={**sir_study.parameters, "beta": "HalfFlat()"})
    shorter = sir_study.replace(fit_until="2022-03-20")
    for study, arguments, message in [
        (flat, {}, "improper"),
        (sir_study, {"fits": 3}, "10 or more"),
        (sir_study, {"draws": 50}, "ranked among 99"),
        (sir_study, {"truth": shorter}, "other rows"),
    ]:
        with pytest.raises(eb.EpibayesError, match=message):
            study.sbc(**arguments)


@pytest.mark.slow
def test_the_right_likelihood_passes_and_a_wrong_one_fails(sir_study):
    assert sir_study.sbc(60, executor=1, starts=2).passed
    noisy = sir_study.replace(observe={"cases": eb.Observation("0.3 * infection", alpha=2)})
    wrong = sir_study.sbc(40, truth=noisy, executor=1, starts=2)
    assert not wrong.passed
    assert wrong.table.loc["beta", "coverage_90"] < 0.8
