import numpy as np
import pymc as pm
import pytest
import scipy.stats as stats

import epibayes as eb
from epibayes.inference.density.model import draw_priors, prior_model

DECAY = eb.System(decay="X -> : k * X")


def study_of(**parameters):
    return eb.Study(
        DECAY, parameters={"k": 1, **parameters}, initial={"X": 1}, coords={"side": ["a", "b"]}
    )


def logp(variable, value):
    return pm.logp(variable, value).eval(mode="FAST_COMPILE").sum()


def truncated(x):
    return stats.gamma(2).logpdf(x) - np.log(stats.gamma(2).cdf(3))


KNOWN = [
    ("Normal(1, 2)", 0.3, stats.norm(1, 2).logpdf),
    ("pm.LogNormal(mu=np.log(2), sigma=1/2)", 3, stats.lognorm(0.5, scale=2).logpdf),
    ("Gamma(mu=4, sigma=2)", 3, stats.gamma(4).logpdf),
    ("Beta(alpha=2 * k, beta=3)", 0.3, stats.beta(2, 3).logpdf),
    ("TruncatedNormal(2, 1, lower=0, upper=inf)", 1, stats.truncnorm(-2, np.inf, 2).logpdf),
    ("StudentT(nu=3, mu=-1, sigma=2)", 1, stats.t(3, -1, 2).logpdf),
    ("Truncated(Gamma.dist(alpha=2, beta=1), lower=None, upper=3)", 1, truncated),
    ("Censored(Normal(0, 1), lower=0, upper=None)", 0, lambda _: np.log(0.5)),
    (
        "Mixture(w=[0.3, 0.7], comp_dists=[Normal(0, 1), Normal(2, 3)])",
        1,
        lambda x: np.log(0.3 * stats.norm.pdf(x) + 0.7 * stats.norm.pdf(x, 2, 3)),
    ),
    ("Dirichlet(a=[2, 3], dims='side')", [0.4, 0.6], stats.dirichlet([2, 3]).logpdf),
    (
        "MvNormal(mu=[0, 1], cov=[[1, 0.5], [0.5, 2]])",
        [1, 0],
        stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]]).logpdf,
    ),
    ("Exponential(lam=2, shape=3)", [1, 2, 3], stats.expon(scale=0.5).logpdf),
    ("Poisson(mu=3)", 2, stats.poisson(3).logpmf),
    ("DiscreteUniform(lower=1, upper=5)", 2, stats.randint(1, 6).logpmf),
    ("HalfFlat()", 7, lambda _: 0),
]


@pytest.mark.parametrize(("text", "value", "density"), KNOWN, ids=[case[0] for case in KNOWN])
def test_a_prior_has_the_density_that_its_text_says(text, value, density):
    model, _ = prior_model(study_of(x=text))
    assert logp(model["x"], value) == pytest.approx(np.sum(density(value)))


BOUNDED = (
    "Beta(2,2) ChiSquared(3) Exponential(1) Gamma(2,1) HalfCauchy(1) HalfFlat() HalfNormal(1) "
    "HalfStudentT(3,1) InverseGamma(3,1) Kumaraswamy(2,2) LogNormal(0,1) LogitNormal(0,1) "
    "Pareto(2,1) Rice(1,1) Triangular(0,2,1) TruncatedNormal(0,1,lower=1) Uniform(2,3) Wald(1,1) "
    "Truncated(Cauchy(0,1),lower=0) VonMises(0,1) Weibull(2,1)"
)


def test_a_sampler_meets_no_bound_of_any_prior():
    texts = {f"x{i}": text for i, text in enumerate(BOUNDED.split())}
    model, _ = prior_model(study_of(**texts))
    assert [texts[v.name] for v in model.free_RVs if model.rvs_to_transforms[v] is None] == []


def test_a_prior_can_rest_on_other_priors():
    study = study_of(
        x="Normal(mu=centre, sigma=0.5, dims='side')", centre="2 * m", m="Normal(3, 1)"
    )
    drawn = draw_priors(study, 400, 0)
    assert drawn["x"].shape == (400, 2)
    residuals = (drawn["x"] - 2 * drawn["m"][:, None]).ravel()
    assert stats.kstest(residuals, stats.norm(0, 0.5).cdf).pvalue > 0.001


def test_an_improper_prior_has_no_draws():
    assert draw_priors(study_of(x="Flat()", y="Normal(0, 1)"), 5, 0) is None


def test_keywords_and_text_make_the_same_prior():
    prior = eb.Prior("LogNormal", mu=[0, "log(m)"], sigma=0.5, dims="side")
    assert str(prior) == "LogNormal(mu=[0, log(m)], sigma=0.5, dims='side')"
    assert (prior.names, prior.dims) == (("m",), ("side",))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Lognrmal(0, 1)", "Did you mean 'Log[Nn]ormal'"),
        ("Normal(mean=0, sigma=1)", "Did you mean 'mu'"),
        ("Normal(0, sd=1)", "Did you mean 'sigma'"),
        ("Normal(0, 1, observed=2)", "takes no 'observed'"),
        ("Normal(0, -1)", "not a valid distribution"),
        ("Uniform(3, 2)", "not a valid distribution"),
        ("Gamma(shape=2, rate=1)", "takes no 'rate'"),
        ("Gamma(shape=2.5, beta=1)", "write alpha"),
        ("Beta()", "Check its arguments"),
        ("Normal(0, 1, shape=1e9)", "up to 100,000"),
        ("Normal([0, 1, 2], 1, dims='side')", "dims|arguments"),
        ("Normal(0, 1, dims='sides')", "Did you mean 'side'"),
        ("Normal(kk, 1)", "'kk', which is not a parameter"),
        ("Normal(t, 1)", "changes in time"),
        ("Normal(0, 1) + 2", "a name of its own"),
        ("2 * Normal(0, 1)", "a name of its own"),
        ("dnorm(0, 1)", "write 'Normal'"),
        ("CustomDist(1)", "no distribution 'CustomDist'"),
    ],
)
def test_a_faulty_prior_is_refused(text, message):
    with pytest.raises(eb.EpibayesError, match=message):
        draw_priors(study_of(x=text), 5, 0)
