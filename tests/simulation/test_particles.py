import collections
import itertools
import pickle

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import special, stats

import epibayes as eb

SIR = eb.System(infection="S -> I: beta * S * I / 6", recovery="I -> R: gamma * I", infected=["I"])
START = {"S": 4, "I": 2}
RATES = {"beta": 1.5, "gamma": 0.4, "rho": 0.7, "k": 3}
DATA = pd.DataFrame({"cured": [1, 0, np.nan, 2], "ill": [2, np.nan, 1, 1]}, index=[1, 2, 3, 4])
OBSERVE = {
    "cured": eb.Observation("recovery", "exact"),
    "ill": eb.Observation("rho * I", "negbin", alpha="k"),
}


def enumerated(beta=1.5, gamma=0.4):
    """The likelihood and the filtered mean of I, summed over every path at two steps a row."""
    states, means = {(4, 2): 1.0}, []
    for cured, ill in DATA.to_numpy():
        paths = {(*state, 0): mass for state, mass in states.items()}
        for _ in range(2):
            after = collections.Counter()
            for (S, I, total), mass in paths.items():
                for new, gone in itertools.product(range(S + 1), range(I + 1)):
                    chance = binomial(new, S, beta * I / 12) * binomial(gone, I, gamma / 2)
                    after[S - new, I + new - gone, total + gone] += mass * chance
            paths = after
        seen = (
            np.ones(7) if np.isnan(ill) else stats.nbinom.pmf(ill, 3, 3 / (3 + 0.7 * np.arange(7)))
        )
        states = collections.Counter()
        for (S, I, total), mass in paths.items():
            states[S, I] += mass * seen[I] * (np.isnan(cured) or total == cured)
        means.append(sum(I * mass for (_, I), mass in states.items()) / sum(states.values()))
    return sum(states.values()), means


def binomial(k, n, exposure):
    return special.comb(n, k) * (-np.expm1(-exposure)) ** k * np.exp(-exposure * (n - k))


def tiny(particles):
    return eb.ParticleFilter(SIR, DATA, OBSERVE, steps=2, particles=particles)


def study(**changes):
    fields = {"parameters": RATES, "initial": START, "observe": OBSERVE, "data": DATA}
    return eb.Study(SIR, **fields | {"process": "chain", "steps": 2} | changes)


def test_the_estimate_is_unbiased_even_with_few_particles():
    from epibayes.simulation import draws
    from epibayes.simulation.processes import stochastic as chains

    run = draws.Draws.of(study(), {}, 2, count=20_000).run()
    estimates = np.exp([result.terms.sum() for result in chains.passes(run, 5)])
    error = estimates.std() / np.sqrt(len(estimates))
    assert error < 0.01 * estimates.mean()
    assert estimates.mean() == pytest.approx(enumerated()[0], abs=4 * error)


def test_likelihood_and_filtered_path_match_enumeration():
    likelihood, means = enumerated()
    result = tiny(100_000).run(START, RATES, seed=1, paths=200)
    error = 4 * np.sqrt((1 / result.ess).sum().sum())
    assert result.log_likelihood == pytest.approx(np.log(likelihood), abs=error)
    np.testing.assert_allclose(result.mean["I"], means, atol=1.5 * error)
    assert result.ess.isna().equals(DATA.isna().set_axis(result.ess.index))
    assert ((result.lower <= result.mean + 1e-9) & (result.mean <= result.upper + 1e-9)).all(
        axis=None
    )
    paths = result.paths
    assert (paths["recovery"].unstack()[[1, 2, 4]] == [1, 0, 2]).all(axis=None)
    np.testing.assert_array_equal(paths["S"], 4 - paths["infection"].groupby("draw").cumsum())


def test_a_study_gives_the_same_likelihood():
    point = study().at()
    first, again, other = (point.log_likelihood(particles=50_000, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert first == pytest.approx(np.log(enumerated()[0]), abs=0.04)


@pytest.mark.parametrize("mode", [Mode("py", None), "NUMBA"], ids=["python", "numba"])
def test_the_pymc_term_is_the_filter_at_a_fixed_seed(mode):
    beta = pt.dscalar()
    term = tiny(200).log_likelihood(START, RATES | {"beta": eb.stages([beta, 1], [2])}, seed=5)
    function = pickle.loads(pickle.dumps(pytensor.function([beta], term, mode=mode)))
    for value in (1.5, 1.5001):
        rates = RATES | {"beta": eb.stages([value, 1], [2])}
        assert function(value) == pytest.approx(tiny(200).run(START, rates, seed=5).log_likelihood)
    assert abs(function(1.5) - function(1.5001)) > 1e-3
    assert function(-1.0) == -np.inf


def rounded_normal(y, mean, sd):
    return stats.norm.cdf(y + 0.5, mean, sd) - stats.norm.cdf(y - 0.5, mean, sd)


@pytest.mark.parametrize(
    ("mean", "options", "law"),
    [
        ("0.6", {"likelihood": "binomial", "trials": "I"}, lambda I: stats.binom.pmf(2, I, 0.6)),
        (
            "I / 7",
            {"likelihood": "beta-binomial", "trials": "tests", "concentration": 14},
            lambda I: stats.betabinom.pmf(2, 9, 2 * I + 1e-12, 14 - 2 * I),
        ),
        (
            "I",
            {"likelihood": "discretised-normal", "sigma": "sqrt(I)"},
            lambda I: rounded_normal(2, I, np.sqrt(I) + 1e-12),
        ),
        ("I", {"likelihood": "student-t", "sigma": 1, "nu": 3}, lambda I: stats.t.pdf(2 - I, 3)),
        (
            "I + 1",
            {"likelihood": "gamma", "alpha": 4},
            lambda I: stats.gamma.pdf(2, 4, scale=(I + 1) / 4),
        ),
        (
            "I",
            {"likelihood": "zero-inflated-poisson", "zeros": 0.2},
            lambda I: 0.8 * stats.poisson.pmf(2, I),
        ),
    ],
    ids=["binomial", "beta-binomial", "discretised-normal", "student-t", "gamma", "zero-inflated"],
)
def test_each_likelihood_is_averaged_over_the_hidden_counts(mean, options, law):
    data = pd.DataFrame({"y": [2], "tests": [9]}, index=[1])
    own = eb.ParticleFilter(SIR, data, {"y": eb.Observation(mean, **options)}, particles=50_000)
    result = own.run(START, {"beta": 1.5, "gamma": 0.4}, seed=1)
    error = np.sqrt(1 / result.ess.iloc[0, 0])
    assert result.log_likelihood == pytest.approx(np.log(after_one_step(law)), abs=4 * error)


def after_one_step(law):
    new, gone = np.arange(5)[:, None], np.arange(3)
    return (binomial(new, 4, 0.5) * binomial(gone, 2, 0.4) * law(2 + new - gone)).sum()


def test_a_censored_value_counts_by_its_probability():
    data = pd.DataFrame({"y": ["<3"]}, index=[1])
    point = study(data=data, observe={"y": eb.Observation("I", "poisson")}, steps=1).at()
    expected = np.log(after_one_step(lambda I: stats.poisson.cdf(2, I)))
    assert point.log_likelihood(particles=50_000, seed=1) == pytest.approx(expected, abs=0.01)


def test_gamma_noise_makes_a_poisson_flow_negative_binomial():
    system = eb.System(arrival="-> A: rate", noise={"arrival": "gamma(sigma)"})
    values, law = {"rate": 9, "sigma": 0.5}, stats.nbinom(8, 8 / (8 + 18))
    drawn = system.simulate([2], {}, values, start=0, process="stochastic", draws=20_000, seed=1)
    found = np.searchsorted(np.sort(drawn["A"]), np.arange(60), "right") / 20_000
    assert abs(found - law.cdf(np.arange(60))).max() < 1.95 / np.sqrt(20_000)
    data, observe = pd.DataFrame({"A": [30]}, index=[2]), {"A": eb.Observation("A", "exact")}
    result = eb.ParticleFilter(system, data, observe, start=0, particles=20_000).run(
        {}, values, seed=1
    )
    error = np.sqrt(1 / result.ess.iloc[0, 0])
    assert result.log_likelihood == pytest.approx(law.logpmf(30), abs=4 * error)


def test_a_collapse_names_the_time_and_the_series():
    impossible = study(data=DATA.assign(cured=[1, 0, 9, 0])).at()
    with pytest.raises(eb.EpibayesError, match=r"collapsed at 3: .* cured = 9.*overdispersed"):
        impossible.log_likelihood()
    data = pd.DataFrame({"cured": [np.nan], "ill": [0]}, index=[1])
    far = eb.ParticleFilter(SIR, data, OBSERVE, particles=100)
    with pytest.warns(eb.EpibayesWarning, match="collapsed at 1: .* alone is near ill = 0"):
        far.run({"I": 1e9}, RATES | {"k": 1e12}, seed=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: study(observe={"ill": "cumsum(recovery)"}).at(alpha_ill=1), "own row alone"),
        (lambda: study(observe={"ill": eb.Observation("rho * I", "exact")}).at(), "a sum of them"),
        (lambda: study(process="map").at(), "takes its noise from the chain"),
        (lambda: study(process={"kind": "chain", "method": "filters"}), "Did you mean 'filter'"),
        (lambda: study(process={"kind": "chain", "particles": 0}), "whole number"),
        (lambda: study().at().log_likelihood(particle=5), "Did you mean 'particles'"),
        (lambda: study().at().log_likelihood(particles=10**11), "fewer particles"),
        (lambda: tiny(10).run(START, {"beta": 1, "gamma": 1, "k": 1}), "parameter rho"),
        (lambda: eb.ParticleFilter(SIR, DATA, {"ill": eb.Observation("I")}), "as a number"),
        (lambda: eb.ParticleFilter(SIR, DATA, {"il": OBSERVE["ill"]}), "Did you mean 'ill'"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(eb.EpibayesError, match=message):
        call().log_likelihood()


@pytest.fixture(scope="module")
def posterior():
    """The mean and sd of beta under a Gamma(2, 1) prior, by quadrature of the enumeration."""
    grid, weights = special.roots_genlaguerre(16, 1)
    weights = weights * [enumerated(beta)[0] for beta in grid]
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


@pytest.mark.slow
@pytest.mark.parametrize(("options", "used"), [({}, "pmcmc"), ({"sampler": "smc"}, "smc")])
def test_a_fit_matches_the_enumerated_posterior(posterior, options, used):
    declared = study(parameters=RATES | {"beta": "Gamma(alpha=2, beta=1)"})
    fit = declared.fit(seed=1, cores=1, progressbar=False, **options)
    assert fit.diagnose().converged
    assert fit.record["sampler"] == used
    row = fit.summary().loc["beta"]
    assert row["mean"] == pytest.approx(posterior[0], abs=4 * row["mcse"])
    assert row["sd"] == pytest.approx(posterior[1], rel=6 / np.sqrt(row["ess_bulk"]))
    assert (fit.idata.hidden["recovery"].sel(time=[1, 2, 4]) == [1, 0, 2]).all()


@pytest.mark.slow
def test_pymc_metropolis_targets_the_exact_posterior(posterior):
    import arviz as az
    import pymc as pm

    with pm.Model():
        beta = pm.Gamma("beta", 2, 1)
        pm.Potential("data", tiny(20).log_likelihood(START, RATES | {"beta": beta}))
        options = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
        idata = pm.sample(5000, step=pm.Metropolis(), compute_convergence_checks=False, **options)
    error = float(az.mcse(idata)["beta"])
    assert float(idata.posterior["beta"].mean()) == pytest.approx(posterior[0], abs=4 * error)
