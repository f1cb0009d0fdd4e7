"""Prior shares against normal models, whose answers are known in closed form."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import epibayes as eb
from epibayes.analysis.checks.findings import Findings
from epibayes.analysis.checks.identifiability import Evidence
from epibayes.analysis.checks.normal_scores import Scale
from epibayes.analysis.checks.prior_density import PriorDensity

N = 20_000


def normal_model(information, prior_covariance=None, mean=0.0):
    """Draws of the posterior and of the prior, by name, and the posterior's covariance."""
    rng, size = np.random.default_rng(0), len(information)
    prior = np.eye(size) if prior_covariance is None else np.array(prior_covariance)
    covariance = np.linalg.inv(np.linalg.inv(prior) + information)
    after = rng.multivariate_normal(np.zeros(size) + mean, covariance, N)
    before = rng.multivariate_normal(np.zeros(size), prior, N)
    names = "abcd"[:size]
    return (
        dict(zip(names, after.T, strict=True)),
        dict(zip(names, before.T, strict=True)),
        covariance,
    )


def judged(posterior, prior, factors=None):
    return Evidence(posterior, prior, factors or {}).judge(posterior, prior)


def test_the_share_of_one_parameter_is_the_priors_share_of_its_precision():
    table = judged(*normal_model(np.diag([0, 0.5, 3, 99]))[:2])
    np.testing.assert_allclose(table["prior_share"], [1, 2 / 3, 1 / 4, 0.01], atol=0.04)
    np.testing.assert_allclose(table["contraction"], [0, 1 / 3, 3 / 4, 0.99], atol=0.04)
    assert list(table["verdict"]) == ["prior-driven"] * 2 + ["informed"] * 2


def test_the_scale_of_a_parameter_does_not_matter():
    posterior, prior, _ = normal_model(np.diag([0.5, 3]), mean=1)
    warped = ({k: np.exp(3 * v) for k, v in draws.items()} for draws in (posterior, prior))
    columns = ["contraction", "shift", "prior_share"]
    np.testing.assert_allclose(judged(*warped)[columns], judged(posterior, prior)[columns])


def test_a_narrowed_result_is_traced_to_the_prior_behind_it():
    """The data fix a + b / 10, so all that is unknown about a comes from the prior of b."""
    posterior, prior, _ = normal_model(1e4 * np.outer([1, 0.1], [1, 0.1]))
    total = {"total": posterior["a"] + posterior["b"] / 10}
    table = Evidence(posterior, prior, {}).judge(posterior | total, prior)
    assert table.loc["a", "contraction"] > 0.98
    assert tuple(table.loc["a", ["verdict", "rests_on"]]) == ("prior-driven", "b")
    assert table.loc["total", "verdict"] == "informed"


def test_a_parameter_that_acts_alike_in_both_directions_is_seen():
    posterior, prior, _ = normal_model(np.diag([0, 0, 99]))
    a, b, c = posterior.values()
    results = {
        "square": a**2 + c,
        "amplitude": np.hypot(a, b),
        "season": a * np.sin(b),
        "phase": np.cos(2 * b),
        "informed": c**2 + 1e-3 * a**2,
    }
    table = Evidence(posterior, prior, {}).judge(results, prior)
    assert list(table["verdict"]) == ["prior-driven"] * 4 + ["informed"]
    assert table["rests_on"][["square", "phase"]].tolist() == ["a", "b"]
    assert set(table.loc["amplitude", "rests_on"].split("; ")) == {"a", "b"}


@pytest.mark.parametrize(
    ("family", "centre"),
    [
        (scipy.stats.beta(4e-4, 2), 2e-4),
        (scipy.stats.beta(4e-4, 2), 0.3),
        (scipy.stats.beta(2, 4e-3), 0.7),
        (scipy.stats.gamma(1e-3, scale=1e3), 40),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_prior_piled_against_its_bound_raises_no_alarm(family, centre, seed):
    rng = np.random.default_rng(seed)
    prior = {"a": family.rvs(500, random_state=rng)}
    found = Findings()
    found.add_identifiability(judged({"a": centre * rng.lognormal(0, 0.05, 2000)}, prior))
    assert not found.warnings
    assert found.identifiability.loc["a", "prior_share"] < 0.01


def test_dependent_priors_count_once():
    prior_covariance = [[1, 0.9], [0.9, 1]]
    posterior, prior, covariance = normal_model(np.diag([2, 0]), prior_covariance)
    exact = np.diag(covariance @ np.linalg.inv(prior_covariance) @ covariance) / np.diag(covariance)
    np.testing.assert_allclose(judged(posterior, prior)["prior_share"], exact, atol=0.04)


def test_a_posterior_far_out_in_its_prior_is_a_conflict():
    found = Findings()
    found.add_identifiability(judged(*normal_model(np.diag([9, 9]), mean=[-4, 2])[:2]))
    (warning,) = found.warnings
    assert "conflict with the prior of a" in warning
    assert "below" in warning


def test_without_prior_draws_power_scaling_decides():
    posterior, _, _ = normal_model(np.diag([0, 99]))
    a, b = posterior.values()
    table = judged(posterior, None, {"prior": -(a**2 + b**2) / 2, "likelihood": -99 * b**2 / 2})
    assert list(table["verdict"]) == ["prior-driven", "informed"]
    assert table["prior_share"].isna().all()


def test_constants_are_left_out_and_never_is_a_value():
    posterior, prior, _ = normal_model(np.diag([0]))
    results = {
        "fixed": np.full(N, 2.0),
        "day": np.where(posterior["a"] > 1, np.inf, posterior["a"]),
    }
    table = Evidence(posterior, prior, {}).judge(results, prior)
    assert table["verdict"].to_dict() == {"day": "prior-driven"}


@settings(max_examples=20)
@given(st.sampled_from(["norm", "expon", "uniform", "cauchy"]), st.floats(-4, 4))
def test_scores_invert_and_follow_the_distribution(family, score):
    distribution = getattr(scipy.stats, family)
    scale = Scale(distribution.ppf((np.arange(2000) + 0.5) / 2000))
    assert scale.score(scale.value(score)) == pytest.approx(score, abs=1e-6)
    if abs(score) < 2:
        exact = scipy.stats.norm.ppf(distribution.cdf(scale.value(score)))
        assert exact == pytest.approx(score, abs=0.15)


def test_prior_densities_match_scipy():
    study = eb.Study(
        eb.System(decay="X -> : rate * X"),
        parameters={
            "top": "Uniform(lower=1, upper=3)",
            "each": "Gamma(alpha=2, beta=top, shape=2)",
            "rate": "each[0] + each[1]",
        },
        initial={"X": 1},
        start=0,
        end=2,
    )
    values = {"top": np.array([1.5, 2.5]), "each": np.array([[0.3, 1.0], [2.0, 0.1]])}
    priors = PriorDensity(study)
    found = priors.log_density(values)
    exact = scipy.stats.gamma(2, scale=1 / values["top"][:, None]).logpdf(values["each"]).sum(1)
    np.testing.assert_allclose(found["each"], exact)
    np.testing.assert_allclose(found["top"], -np.log(2))
    np.testing.assert_allclose(priors.constrain(priors.unconstrain(values))["top"], values["top"])
