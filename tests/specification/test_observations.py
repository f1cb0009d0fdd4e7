"""Likelihoods, on a pool that drains at a known rate: I(t) = 500 exp(-0.1 t)."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epibayes as eb
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws

DRAIN = eb.System(leaving="I -> R: gamma * I")
T = np.arange(1, 21)
STOCK = 500 * np.exp(-0.1 * T)
FLOW = STOCK * np.expm1(0.1)
Y = np.random.default_rng(1).poisson(FLOW) + 1.0
GAPPY = np.where(np.isin(T, [1, 6, 7, 15]), np.nan, Y)
REFERENCE = {
    "poisson": ({}, lambda y, m: stats.poisson.logpmf(y, m)),
    "negbin": ({"alpha": 4}, lambda y, m: stats.nbinom.logpmf(y, 4, 4 / (4 + m))),
    "normal": ({"sigma": 6}, lambda y, m: stats.norm.logpdf(y, m, 6)),
    "lognormal": ({"sigma": 0.4}, lambda y, m: stats.lognorm.logpdf(y, 0.4, scale=m)),
    "chisq": ({}, lambda y, m: -0.5 * stats.chisquare(y[None], m[None], sum_check=False)[0]),
}
KINDS = {"daily": ("leaving", False), "totals": ("leaving", True), "stock": ("I", False)}


def study(observe, values=Y, **fields):
    observe = observe if isinstance(observe, dict) else {"y": observe}
    data = pd.DataFrame(dict.fromkeys(observe, values), pd.date_range("2024-01-01", periods=20))
    fields = {"parameters": {"gamma": 0.1}, "data": data, "steps": 8} | fields
    return eb.Study(DRAIN, initial={"I": 500}, observe=observe, **fields)


def replicates(declared, count=20_000, **options):
    return Draws.of(declared, {}, 8, count=count).predict(3, **options)["y"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", REFERENCE)
def test_log_likelihood_matches_scipy_and_skips_what_is_missing(family, kind):
    (noise, reference), (mean, cumulative) = REFERENCE[family], KINDS[kind]
    seen = ~np.isnan(GAPPY)
    y, m = GAPPY[seen], (STOCK if kind == "stock" else FLOW)[seen]
    y, m = (y.cumsum(), m.cumsum()) if cumulative else (y, m)
    declared = study(eb.Observation(mean, family, cumulative=cumulative, **noise), GAPPY)
    assert declared.at().log_likelihood() == pytest.approx(reference(y, m).sum(), rel=1e-6)


def test_a_zero_counts_and_a_blank_does_not():
    zeros, blanks = (
        study(eb.Observation("leaving", "poisson"), values).at().log_likelihood()
        for values in (np.nan_to_num(GAPPY), GAPPY)
    )
    assert zeros - blanks == pytest.approx(-FLOW[np.isnan(GAPPY)].sum(), rel=1e-6)


def test_every_and_fit_until_choose_the_rows():
    declared = study(eb.Observation("I", "poisson", every=7), GAPPY, fit_until="2024-01-15")
    assert list(declared.series["y"].rows) == [1, 8]


def test_pymc_agrees_with_numpy_term_by_term():
    observe = {
        f"{family}_{kind}": eb.Observation(mean, family, cumulative=cumulative, **noise)
        for family, (noise, _) in REFERENCE.items()
        for kind, (mean, cumulative) in KINDS.items()
    }
    for family in ("poisson", "negbin", "normal", "lognormal"):
        noise = REFERENCE[family][0]
        observe[f"{family}_ar"] = eb.Observation(
            "leaving", f"{family}-ar", phi="gamma * 6", **noise
        )
    reports = {
        "gamma_delay": {"delay": "Gamma(mu=30 * gamma, sigma=2)", "reporting": "gamma"},
        "lag": {"delay": "23 * gamma", "weekday": [1, 2, 3, 4, 3, 2, 1]},
        "table": {"delay": [0.2, 0.5, 0.3], "interval": "since-last"},
        "truncated": {"truncation": "Exponential(scale=20 * gamma)", "interval": 2},
        "tabled": {"truncation": [0.5, 0.3, 0.2], "as_of": "2024-01-21"},
    }
    observe |= {name: eb.Observation("leaving", "poisson", **how) for name, how in reports.items()}
    observe["late_stock"] = eb.Observation("I", "poisson", delay="LogNormal(mu=gamma, sigma=0.5)")
    declared = study(observe, GAPPY, parameters={"gamma": "Normal(mu=0.1, sigma=0.01)"})
    model = declared.model
    terms = model.logp(model.observed_RVs, sum=False)
    found = model.compile_fn(terms, inputs=model.value_vars, mode="FAST_COMPILE")({"gamma": 0.11})
    expected = Draws.of(declared, {"gamma": [0.11]}, 8).log_likelihood()
    assert len(found) == len(observe)
    for variable, term in zip(model.observed_RVs, found, strict=True):
        np.testing.assert_allclose(term, expected[variable.name][0], 1e-7, err_msg=variable.name)


@pytest.mark.parametrize(
    ("family", "variance"),
    [("poisson", FLOW), ("negbin", FLOW + FLOW**2 / 4), ("normal", 36), ("chisq", FLOW)],
)
def test_predictions_have_the_family_s_moments(family, variance):
    drawn = replicates(study(eb.Observation("leaving", family, **REFERENCE[family][0])))
    z = (drawn - FLOW) / np.sqrt(variance)
    assert abs(z.mean()) < 4 / np.sqrt(z.size)
    assert abs((z**2).mean() - 1) < 4 * (z**2).std() / np.sqrt(z.size)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_persistent_normal_errors_are_a_stationary_ar1_across_gaps(family):
    seen = ~np.isnan(GAPPY)
    scale = np.log if family == "lognormal" else np.asarray
    covariance = 2**2 / (1 - 0.7**2) * 0.7 ** abs(T[seen, None] - T[seen])
    expected = stats.multivariate_normal(scale(FLOW[seen]), covariance).logpdf(scale(Y[seen]))
    expected -= np.log(Y[seen]).sum() * (family == "lognormal")
    declared = study(eb.Observation("leaving", f"{family}-ar", sigma=2, phi=0.7), GAPPY)
    assert declared.at().log_likelihood() == pytest.approx(expected, rel=1e-6)


def test_persistent_counts_follow_their_recursion():
    size = np.append(4 * (1 - 0.6**2), np.full(19, 4))
    mean = FLOW * (1 + 0.6 * np.append(0, (Y - FLOW) / (FLOW + 1))[:-1])
    expected = stats.nbinom.logpmf(Y, size, size / (size + mean)).sum()
    persistent, plain = (
        study(eb.Observation("leaving", "negbin-ar", alpha=4, phi=phi)).at().log_likelihood()
        for phi in (0.6, 0)
    )
    assert persistent == pytest.approx(expected, rel=1e-6)
    assert plain == pytest.approx(REFERENCE["negbin"][1](Y, FLOW).sum(), rel=1e-6)


def test_persistence_leaves_the_mean_count_where_the_model_puts_it():
    drawn = replicates(study(eb.Observation("leaving", "negbin-ar", alpha=20, phi=0.8)))
    assert (abs(drawn.mean(0) - FLOW) < 4.5 * drawn.std(0) / np.sqrt(len(drawn))).all()
    assert np.corrcoef(drawn[:, 3], drawn[:, 4])[0, 1] > 0.7


def test_simulation_and_likelihood_describe_the_same_errors():
    """The score, here by a difference in phi, averages zero only if they do."""

    def declared(phi, values=GAPPY):
        return study(eb.Observation("leaving", "negbin-ar", alpha=8, phi=phi), values)

    drawn = replicates(declared(0.6))[:, ~np.isnan(GAPPY)].T

    def total(phi):
        series, run = declared(phi).series["y"], Draws.of(declared(phi), {}, 8).run()
        return series.family.log_density(drawn, *observing.conditional(series, run, drawn)).sum(0)

    score = total(0.601) - total(0.599)
    assert abs(score.mean()) < 4 * score.std() / np.sqrt(len(score))


def test_a_forecast_starts_from_the_last_error_and_forgets_it():
    observation = eb.Observation("leaving", "normal-ar", sigma=2, phi=0.7)
    declared = study(observation, Y + 30, fit_until="2024-01-10")
    ahead, lead = replicates(declared, given="last")[:, 10:], np.arange(1, 11)
    sd = 2 * np.sqrt((1 - 0.49**lead) / (1 - 0.49))
    z = (ahead - FLOW[10:] - 0.7**lead * (Y[9] + 30 - FLOW[9])) / sd
    np.testing.assert_allclose(z.mean(0), 0, atol=4.5 / np.sqrt(len(z)))
    np.testing.assert_allclose(z.std(0), 1, atol=4.5 / np.sqrt(2 * len(z)))


def test_with_likelihood_adds_and_drops_the_priors_of_the_errors():
    plain = study(eb.Observation("leaving", reporting=0.5))
    persistent = plain.with_likelihood("Negative_Binomial-AR")
    assert persistent.observe["y"].likelihood == "negbin-ar"
    assert list(persistent.definitions.priors) == ["alpha_y", "phi_y"]
    restored = eb.Study.from_dict(persistent.to_dict())
    assert restored.to_dict() == persistent.to_dict()
    assert restored.with_likelihood("negbin").to_dict() == plain.to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "chisq-ar"}, "no likelihood 'chisq-ar'"),
        ({"likelihood": "negbin-a"}, "Did you mean 'negbin-ar'"),
        ({"phi": 0.5}, 'Use "negbin-ar"'),
        ({"likelihood": "negbin-ar", "phi": 1}, "below 1"),
        ({"sigma": 1}, "Use alpha"),
        ({"alpha": 0}, "above zero"),
        ({"every": 0}, "whole number"),
        ({"cumulative": "yes"}, "true or false"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(eb.EpibayesError, match=message):
        eb.Observation("leaving", **options)


def test_a_value_that_the_family_cannot_describe_is_dated():
    with pytest.raises(eb.EpibayesError, match=r"2024-01-03.*above zero"):
        study(eb.Observation("leaving", "lognormal"), np.where(T == 3, 0, Y))


def test_a_chain_refuses_what_its_filter_would_ignore():
    with pytest.raises(eb.EpibayesError, match="row by row"):
        study(eb.Observation("leaving", "negbin-ar"), process="chain")
