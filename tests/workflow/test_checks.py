"""The checks and comparisons of whole fits."""

import json

import numpy as np
import pytest
import scipy.special

import epibayes as eb
from epibayes.inference.results import assemble
from epibayes.inference.samplers.settings import Samples, Settings


def refitted(fit, study, record=(), **extra):
    """A fit of another study from the same draws, with `extra` drawn from their priors."""
    rng, groups = np.random.default_rng(0), fit._groups

    def values(group):
        found = {name: groups[group][name].to_numpy().ravel() for name in ("beta", "gamma")}
        return found | {name: draw(rng, len(found["beta"])) for name, draw in extra.items()}

    samples = Samples(values("posterior"), 4, {}, {"sample_stats": groups["sample_stats"]})
    made = assemble(study, samples, values("prior"), fit.record["steps"], Settings(1))
    return eb.Fit(study, made, fit.record | dict(record))


def observing(fit, likelihood, **options):
    observation = eb.Observation("0.3 * infection", likelihood, **options)
    return refitted(fit, fit.study.replace(observe={"cases": observation}))


def test_a_well_specified_fit_passes(sir_fit):
    found = sir_fit.check()
    assert (found.warnings, found.prior_driven, found.notes) == ([], [], [])
    table = sir_fit.identifiability()
    assert set(table["kind"]) == {"parameter", "reproduction number", "counterfactual"}
    expected = sir_fit.study.check().identifiability["prior_share"]
    np.testing.assert_allclose(table["prior_share"][expected.index], expected, atol=0.1)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["warnings"] == []


def test_what_the_data_never_see_is_prior_driven_and_so_is_its_scenario(sir_fit):
    study = sir_fit.study.replace(
        parameters={**sir_fit.study.parameters, "efficacy": "Beta(alpha=2, beta=2)"},
        derived={"left": "1 - efficacy"},
        scenarios={"masks": eb.Scenario(scale={"beta": "1 - efficacy"})},
    )
    fit = refitted(sir_fit, study, efficacy=lambda rng, n: rng.beta(2, 2, n))
    found = fit.check()
    assert found.prior_driven == ["efficacy", "left"]
    assert found.identifiability.loc["masks: infections", "rests_on"] == "efficacy"
    assert "the effect of the scenario masks" in repr(found)
    assert fit.profile("efficacy").attrs["interval"] == (-np.inf, np.inf)


@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda g: {k: v for k, v in g.items() if k != "prior"}, "power-scaling alone"),
        (lambda g: {k: v for k, v in g.items() if k != "log_likelihood"}, "no log-likelihood"),
        (lambda g: g | {"log_likelihood": g["log_likelihood"] - np.inf}, "no finite density"),
        (
            lambda g: {k: v.head(draw=10) if "draw" in v.dims else v for k, v in g.items()},
            "40 draws",
        ),
    ],
)
def test_a_check_that_cannot_run_says_why(sir_fit, change, note):
    found = eb.Fit(sir_fit.study, change(sir_fit._groups), sir_fit.record).check()
    assert len(found.notes) == 1
    assert note in found.notes[0]
    assert not {"beta", "gamma"} & set(found.prior_driven)


def test_loo_matches_plain_importance_sampling_and_prefers_the_true_likelihood(sir_fit):
    fits = {"true": sir_fit, "loose": observing(sir_fit, "negbin", alpha=1)}
    result = eb.compare_fits(fits)
    terms = [fit._groups["log_likelihood"]["cases"].to_numpy() for fit in fits.values()]
    plain = np.array([np.log(4000) - scipy.special.logsumexp(-t, axis=(0, 1)) for t in terms])
    np.testing.assert_allclose(result.scores["elpd_loo"], plain.sum(axis=1), atol=0.1)
    error = np.sqrt(plain.shape[1] * np.var(plain[1] - plain[0]))
    assert result.scores.loc["loose", "diff_se"] == pytest.approx(error, rel=0.02)
    assert "By LOO true predicts best, by more than twice" in repr(result)
    assert result.estimates.loc[("R0", "true"), "median"] == sir_fit.summary().loc["R0", "median"]


def test_fits_of_other_observations_keep_their_estimates_and_lose_their_scores(sir_fit):
    study = sir_fit.study
    fits = {
        "daily": sir_fit,
        "squares": observing(sir_fit, "normal", sigma=3),
        "totals": observing(sir_fit, "normal", sigma=3, cumulative=True),
        "chisq": observing(sir_fit, "chisq"),
        "short": refitted(sir_fit, study.replace(fit_until="2022-03-30")),
        "revised": refitted(sir_fit, study.with_data(study.data + 1)),
    }
    result = eb.compare_fits(fits)
    assert list(result.scores["elpd_loo"].dropna().index) == ["daily", "squares"]
    assert len(result.estimates) == len(fits)
    assert "running totals" in result.refused["totals"]
    assert "objective" in result.refused["chisq"]
    assert "29 values of cases, against 39" in result.refused["short"]
    assert "its cases at 2022-03-01 is" in result.refused["revised"]
    assert "The densities of squares" in repr(result)


def test_a_loo_that_arviz_cannot_compute_is_refused(sir_fit, monkeypatch):
    def fail(idata):
        raise ValueError("All tail values are the same")

    monkeypatch.setattr("epibayes.compat.loo", fail)
    result = eb.compare_fits({"a": sir_fit, "b": sir_fit})
    assert "cannot be approximated" in result.refused["a"]
    assert "R0" in repr(result)


def test_evidence_gives_bayes_factors(sir_fit):
    fits = [refitted(sir_fit, sir_fit.study, {"log_evidence": x}) for x in (-90.0, -87.5)]
    scores = eb.compare_fits([*fits, sir_fit], "beta").scores
    assert list(scores.index) == ["sir 1", "sir 2", "sir 3"]
    np.testing.assert_array_equal(scores["log_bayes_factor"], [-2.5, 0, np.nan])


def test_bad_comparisons_are_refused(sir_fit):
    for fits in (sir_fit, [sir_fit], [sir_fit, "run"]):
        with pytest.raises(eb.EpibayesError, match="two or more fits"):
            eb.compare_fits(fits)
    with pytest.raises(eb.EpibayesError, match="Did you mean 'beta'"):
        eb.compare_fits([sir_fit, sir_fit], "bet")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
@pytest.mark.parametrize(
    ("paper", "driven", "informed"),
    [("fangcang", "delta2", "alpha2b"), ("aerosol", "share", "delta2")],
)
def test_the_papers_unidentified_claims_are_flagged(paper, driven, informed):
    study = getattr(eb.papers, paper).study(likelihood="negbin")
    found = study.fit(seed=1, chains=2, draws=400, tune=300, progressbar=False).check()
    assert driven in found.prior_driven
    assert informed not in found.prior_driven
    assert informed in found.identifiability.index
    assert driven in study.check().prior_driven
