import json

import numpy as np
import pymc as pm
import pytest
import scipy.stats as st
from matplotlib import style

import epibayes as eb

DECAY = eb.System(leaving="X -> : rate * X")


def study(rate, **fields):
    return eb.Study(DECAY, parameters={"rate": rate}, initial={"X": 100}, end=5, **fields)


def log_density(prior, x):
    saved = eb.Study.from_dict(json.loads(json.dumps(study(prior).to_dict())))
    with pm.Model():
        variable = saved.parameters["rate"].build("rate", lambda e: eval(e.text))
    return pm.logp(variable, x).eval(mode="FAST_COMPILE")


FROZEN = [
    st.lognorm(0.4, scale=3),
    st.gamma(3, scale=2),
    st.gamma(a=3, loc=0, scale=2),
    st.chi2(4),
    st.invgamma(3, scale=2),
    st.expon(scale=4),
    st.halfnorm(scale=2),
    st.halfcauchy(0, 2),
    st.weibull_min(2, scale=3),
    st.pareto(3, scale=2),
    st.norm(1, 2),
    st.t(4, 1, 2),
    st.cauchy(1, 2),
    st.laplace(1, 2),
    st.logistic(1, 2),
    st.uniform(1, 2),
    st.triang(0.3, 1, 2),
    st.truncnorm(-1, np.inf, 2, 0.5),
    st.truncnorm(-np.inf, 1, 2, 0.5),
    st.beta(2, 5),
    st.poisson(3),
    st.binom(10, 0.3),
    st.nbinom(4, 0.3),
    st.randint(2, 6),
]


@pytest.mark.parametrize("frozen", FROZEN, ids=lambda frozen: frozen.dist.name)
def test_scipys_distributions_keep_their_density(frozen):
    x = frozen.ppf([0.1, 0.5, 0.9])
    expected = getattr(frozen, "logpdf" if hasattr(frozen, "pdf") else "logpmf")(x)
    np.testing.assert_allclose(log_density(frozen, x), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "frozen"),
    [
        (lambda: pm.LogNormal.dist(np.log(3), 0.4), st.lognorm(0.4, scale=3)),
        (lambda: pm.Gamma.dist(mu=6, sigma=3), st.gamma(4, scale=1.5)),
        (lambda: pm.Exponential.dist(5), st.expon(scale=0.2)),
        (lambda: pm.HalfNormal.dist(2), st.halfnorm(scale=2)),
        (lambda: pm.HalfCauchy.dist(2), st.halfcauchy(scale=2)),
        (lambda: pm.Beta.dist(2, 5), st.beta(2, 5)),
        (lambda: pm.Uniform.dist(1, 3), st.uniform(1, 2)),
        (lambda: pm.StudentT.dist(4, mu=1, sigma=2), st.t(4, 1, 2)),
        (lambda: pm.Weibull.dist(2, 3), st.weibull_min(2, scale=3)),
        (lambda: pm.InverseGamma.dist(3, 2), st.invgamma(3, scale=2)),
        (lambda: pm.Triangular.dist(lower=1, c=1.6, upper=3), st.triang(0.3, 1, 2)),
        (lambda: pm.TruncatedNormal.dist(2, 1, lower=0), st.truncnorm(-2, np.inf, 2, 1)),
        (lambda: pm.Truncated.dist(pm.Exponential.dist(0.5), upper=4), st.truncexpon(2, scale=2)),
    ],
)
def test_pymcs_distributions_keep_their_density(make, frozen):
    x = frozen.ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(log_density(make(), x), frozen.logpdf(x), rtol=1e-5)


def test_a_vector_keeps_its_shape_and_takes_dims():
    assert "shape=[3]" in str(eb.Prior(pm.Normal.dist(0, 1, shape=3)))
    assert str(eb.Prior(pm.Dirichlet.dist([1, 2]))).startswith("Dirichlet(a=[1.0, 2.0]")
    assert eb.Prior(st.norm(0, 1), dims="stage").dims == ("stage",)


def test_preliz(monkeypatch):
    # PreliZ before 0.27 looks for a module that Matplotlib 3.11 has merged into its parent.
    monkeypatch.setattr(style, "core", getattr(style, "core", style), raising=False)
    pz = pytest.importorskip("preliz")
    for given in (pz.Gamma(mu=6, sigma=3), pz.Truncated(pz.Gamma(2, 1), 1, 5)):
        x = np.array([1.5, 4.0])
        np.testing.assert_allclose(log_density(given, x), given.logpdf(x), rtol=1e-5)


def test_a_hierarchical_prior_of_pymc_extras_has_that_librarys_density():
    extras = pytest.importorskip("pymc_extras.prior").Prior
    mu, sigma = extras("Normal", mu=-1, sigma=0.3), extras("HalfNormal", sigma=0.2)
    prior = extras("Normal", mu=mu, sigma=sigma, centered=False, transform="exp")
    with pm.Model() as theirs:
        prior.create_variable("rate")
    ours = study(prior).model
    point = {name: np.array(0.3) for name in theirs.initial_point()}
    values = [model.compile_logp(mode="FAST_COMPILE")(point) for model in (ours, theirs)]
    assert values[0] == pytest.approx(values[1])
    at = study(prior).at(rate_raw_mu=-1, rate_raw_sigma=0.5, rate_raw_offset=2)
    assert at.evaluate("rate") == pytest.approx(1)


def test_every_place_for_a_prior_takes_an_object():
    declared = eb.Study(
        DECAY,
        parameters={"rate": eb.random_walk(st.gamma(2), sigma=pm.HalfNormal.dist(0.5))},
        initial={"X": st.lognorm(1, scale=100)},
        observe={"y": eb.Observation("leaving", alpha=st.gamma(9), reporting=st.beta(2, 2))},
        end=14,
    )
    saved = eb.Study.from_dict(json.loads(json.dumps(declared.to_dict())))
    priors = {name: str(prior) for name, prior in saved.definitions.priors.items()}
    assert priors["rate_sigma"] == "HalfNormal(sigma=0.5)"
    assert {"rate_initial", "X_0", "alpha_y", "reporting_y"} < priors.keys()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: st.gamma(2, 3), "pass it as scale="),
        (lambda: st.gumbel_r(), "gumbel_r cannot be a prior"),
        (lambda: st.gamma, "with its arguments"),
        (lambda: pm.Normal.dist(pm.Normal.dist()), "cannot rest on another"),
        (lambda: 2 * pm.Normal.dist(), "not a distribution"),
    ],
)
def test_what_cannot_be_read_is_refused(make, message):
    with pytest.raises(eb.EpibayesError, match=message):
        study(make())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("family", ["Normal", "LogNormal", "Gamma", "InverseGamma", "Beta"])
def test_a_prior_from_an_interval_has_it(family, seed):
    rng = np.random.default_rng(seed)
    bounds, probability = np.sort(rng.random(2) ** 3), rng.choice([0.5, 0.9, 0.95])
    prior = eb.Prior.from_interval(*bounds, family, probability=probability)
    frozen = eval(
        str(prior),
        {
            "Normal": lambda mu, sigma: st.norm(mu, sigma),
            "LogNormal": lambda mu, sigma: st.lognorm(sigma, scale=np.exp(mu)),
            "Gamma": lambda alpha, beta: st.gamma(alpha, scale=1 / beta),
            "InverseGamma": lambda alpha, beta: st.invgamma(alpha, scale=beta),
            "Beta": lambda alpha, beta: st.beta(alpha, beta),
        },
    )
    tail = (1 - probability) / 2
    np.testing.assert_allclose(frozen.cdf(bounds), [tail, 1 - tail], atol=1e-3)


def test_an_interval_outside_the_support_is_refused():
    with pytest.raises(eb.EpibayesError, match="strictly between 0 and 1"):
        eb.Prior.from_interval(0.5, 2, "Beta")
