"""Each family against SciPy: in NumPy, in the filter's source, and in PyMC on a tape."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import epibayes as eb
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws
from epibayes.specification.likelihoods.censoring import Censoring
from epibayes.specification.likelihoods.compiled import scoring_source
from epibayes.specification.likelihoods.maths import NUMBERS
from epibayes.specification.likelihoods.table import FAMILIES


def from_masses(masses):
    return stats.rv_discrete(values=(np.arange(len(masses)), masses / masses.sum()))


def inflated(plain, zeros):
    return from_masses((1 - zeros) * plain.pmf(np.arange(600)) + zeros * (np.arange(600) == 0))


def negbin(mean, alpha):
    return stats.nbinom(alpha, alpha / (alpha + mean))


# By family: its settings, and SciPy's distribution for a mean.
CASES = {
    "poisson": ({}, stats.poisson),
    "negbin": ({"alpha": 3}, lambda m: negbin(m, 3)),
    "zero-inflated-poisson": ({"zeros": 0.2}, lambda m: inflated(stats.poisson(m), 0.2)),
    "zero-inflated-negbin": ({"alpha": 3, "zeros": 0.2}, lambda m: inflated(negbin(m, 3), 0.2)),
    "discretised-normal": (
        {"sigma": 4},
        lambda m: from_masses(np.diff(stats.norm(m, 4).cdf(np.arange(60) + 0.5), prepend=0)),
    ),
    "binomial": ({"trials": 30}, lambda p: stats.binom(30, p)),
    "beta-binomial": (
        {"trials": 30, "concentration": 8},
        lambda p: stats.betabinom(30, 8 * p, 8 * (1 - p)),
    ),
    "normal": ({"sigma": 2}, lambda m: stats.norm(m, 2)),
    "lognormal": ({"sigma": 0.4}, lambda m: stats.lognorm(0.4, scale=m)),
    "student-t": ({"sigma": 2, "nu": 3.5}, lambda m: stats.t(3.5, m, 2)),
    "gamma": ({"alpha": 5}, lambda m: stats.gamma(5, scale=m / 5)),
}
CELLS = ["7", "<5", "3", ">=12", "6 to 9", "<5", "11"]
LOW, HIGH = [7, -np.inf, 3, 12, 6, -np.inf, 11], [7, 5, 3, np.inf, 9, 5, 11]
FALLING = eb.System(leaving="I -> R: gamma * I")


def reference(name, mean, low, high):
    law, counts = CASES[name][1](mean), FAMILIES[name].counts
    if low == high:
        return law.logpmf(low) if counts else law.logpdf(low)
    return np.log(law.cdf(high - (counts and low < 0)) - law.cdf(low - counts))


def observed(name):
    mean = "I / 30" if FAMILIES[name].share else "I"
    return eb.Observation(mean, name, column=name, **CASES[name][0])


def study(names, gamma):
    data = pd.DataFrame(dict.fromkeys(names, CELLS), pd.Index(range(1, 8), name="time"))
    observe = {f"y_{name}": observed(name) for name in names}
    return eb.Study(
        FALLING, parameters={"gamma": gamma}, initial={"I": 10}, observe=observe, data=data
    )


def expected(name, gamma):
    means = 10 * np.exp(-gamma * np.arange(1, 8)) / (30 if FAMILIES[name].share else 1)
    return np.array([reference(name, *each) for each in zip(means, LOW, HIGH, strict=True)])


def test_every_family_is_tested():
    elsewhere = {"exact", "chisq", "multinomial", "dirichlet-multinomial"}
    assert set(FAMILIES) == set(CASES) | elsewhere


@pytest.mark.parametrize("name", CASES)
def test_exact_and_censored_values_have_scipys_density(name):
    (found,) = Draws.of(study([name], 0.1), {}, 16).log_likelihood().values()
    np.testing.assert_allclose(found[0], expected(name, 0.1), rtol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_filters_source_has_scipys_density(name):
    family, scope = FAMILIES[name], {"math": math}
    exec(scoring_source(family, "score", censored=True), scope)
    series = next(iter(study([name], 0.1).series.values()))
    settings = np.array([[value] * 2 for value in CASES[name][0].values()], dtype=float)
    for row, limits in enumerate(zip(LOW, HIGH, strict=True)):
        means = np.array([5.0, 9.0]) / (30 if family.share else 1)
        wanted = [reference(name, mean, *limits) for mean in means]
        scope["score"](series.values[row], series.low[row], series.high[row], means, settings)
        np.testing.assert_allclose(means, wanted, rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_draws_follow_scipys_distribution(name):
    family, (settings, law) = FAMILIES[name], CASES[name]
    mean = 0.2 if family.share else 6.0
    given = (np.float64(value) for value in settings.values())
    drawn = family.sample(np.random.default_rng(1), np.full(20_000, mean), *given)
    points = np.arange(20)
    # The Dvoretzky-Kiefer-Wolfowitz bound, at a level of 1 in 1,000.
    bound = np.sqrt(np.log(2000) / (2 * len(drawn)))
    assert abs((drawn[:, None] <= points).mean(0) - law(mean).cdf(points)).max() < bound


@pytest.mark.parametrize("shape", [0.3, 1, 4, 60, 2000])
@pytest.mark.parametrize("name", ["gamma", "student-t"])
def test_tails_by_quadrature_hold_far_out(name, shape):
    shape += name == "student-t"
    law = stats.gamma(shape, scale=3 / shape) if name == "gamma" else stats.t(shape, 3, 2)
    y = np.concatenate([law.ppf([1e-30, 1e-6, 0.1, 0.49, 0.7]), law.isf([1e-6, 1e-30])])
    settings = (np.full(7, float(x)) for x in ([shape] if name == "gamma" else [2, shape]))
    arguments = (np.full(7, 3.0), *settings)
    for upper, wanted in ((True, law.logsf(y)), (False, law.logcdf(y))):
        found = FAMILIES[name].log_tail(NUMBERS, y, upper, *arguments)
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-6)


def test_far_tails_stay_finite_and_accurate():
    z = np.array([-40.0, 0, 10, 26, 300])
    np.testing.assert_allclose(NUMBERS.log_normal_tail(z), special.log_ndtr(-z), atol=1e-10)
    rounded = FAMILIES["discretised-normal"].log_density
    assert rounded(200.0, np.array(10.0), np.array(2.0)) == pytest.approx(special.log_ndtr(-94.75))
    assert rounded(0.0, np.array(0.0), np.array(0.0)) == 0
    limits = np.array([300.0]), np.array([np.inf])
    above = Censoring(FAMILIES["negbin"], *limits).log_probability(
        NUMBERS, *limits, np.array([5.0]), np.array([2.0])
    )
    assert above == pytest.approx(negbin(5, 2).logsf(299), rel=1e-4)
    huge = FAMILIES["negbin"].log_density(7.0, np.array(5.0), np.array(1e14))
    assert huge == pytest.approx(stats.poisson(5).logpmf(7))


def shares(name, **more):
    data = pd.DataFrame({"a": [9, 5, 0], "b": [1, 4, 0], "c": [0, 6, 0]}, [1, 2, 3])
    observe = eb.Observation({"a": "I", "b": "R", "c": "2"}, name, **more)
    return eb.Study(
        FALLING,
        parameters={"gamma": 0.3},
        initial={"I": 10},
        observe={"kinds": observe},
        data=data.rename_axis("time"),
    )


@pytest.mark.parametrize("size", [None, 6])
def test_the_columns_of_a_row_add_up_to_a_multinomial(size):
    declared = shares("dirichlet-multinomial" if size else "multinomial", concentration=size)
    draws = Draws.of(declared, {}, 16, count=8000)
    found, drawn = sum(draws[:1].log_likelihood().values())[0], draws.predict(1)
    for row, counts in enumerate(declared.data.to_numpy()[:2]):
        left = 10 * np.exp(-0.3 * (row + 1))
        p, n = np.array([left, 10 - left, 2]) / 12, int(counts.sum())
        law = stats.dirichlet_multinomial(size * p, n) if size else stats.multinomial(n, p)
        assert found[row] == pytest.approx(law.logpmf(counts), rel=1e-5)
        table = np.array([drawn[column][:, row] for column in "abc"])
        assert (table.sum(0) == n).all()
        np.testing.assert_allclose(np.cov(table), law.cov(), atol=0.07 * law.cov().max())
    assert found[2] == pytest.approx(0)


def test_columns_must_add_up_to_their_trials():
    with pytest.raises(eb.EpibayesError, match="At 1, a, b, c do not add up"):
        shares("multinomial", trials=20)


def test_the_contributors_example_is_right():
    text = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text("utf-8")
    scope = {}
    exec(text.split("```python")[1].split("```")[0], scope)
    family, y, law = scope["Laplace"](), np.array([-3.0, 0.5, 9]), stats.laplace(1, 2)
    np.testing.assert_allclose(family.log_density(y, 1.0, 2.0), law.logpdf(y))
    np.testing.assert_allclose(family.log_tail(NUMBERS, y, True, 1.0, 2.0), law.logsf(y))


@pytest.mark.slow
def test_the_filter_scores_shares_and_censored_counts():
    """Without noise in the flow, every particle is the same and the estimate is exact."""
    data = pd.DataFrame({"a": [9, 5], "b": [1, 4], "y": ["<9", "3"]}, pd.Index([1, 2], name="time"))
    declared = eb.Study(
        eb.System(leaving="I -> R: 2", noise={"leaving": "none"}),
        parameters={},
        initial={"I": 10},
        observe={
            "kinds": eb.Observation({"a": "I", "b": "R"}, "multinomial"),
            "y": eb.Observation("I", "poisson"),
        },
        data=data,
        process="chain",
    )
    wanted = stats.binom([10, 9], [0.8, 0.6]).logpmf([9, 5]).sum()
    wanted += stats.poisson(8).logcdf(8) + stats.poisson(6).logpmf(3)
    assert declared.at().log_likelihood() == pytest.approx(wanted)


@pytest.mark.slow
def test_every_density_is_recorded_on_a_tape_with_its_gradient():
    from epibayes.inference.density import graphs
    from epibayes.inference.density.compiled import Density
    from epibayes.inference.density.tapes.tape import Tape

    declared = study(CASES, "HalfNormal(sigma=1)")
    assert isinstance(graphs.log_density(declared.model)[0], Tape)
    for name in ("multinomial", "dirichlet-multinomial"):
        joint = shares(name).with_parameters(gamma="HalfNormal(sigma=1)")
        assert isinstance(graphs.log_density(joint.model)[0], Tape)

    def wanted(x):
        prior = stats.halfnorm.logpdf(np.exp(x[0])) + x[0]
        return prior + sum(expected(name, np.exp(x[0])).sum() for name in CASES)

    x = np.log([0.1])
    value, gradient = Density(declared.model)(x)
    assert value == pytest.approx(wanted(x), rel=1e-5)
    assert gradient == pytest.approx(optimize.approx_fprime(x, wanted, 1e-6), rel=1e-3)


def calibrated_observation(name):
    if FAMILIES[name].joint:
        return eb.Observation({"y": "I", "b": "R", "c": "2"}, name, trials=20)
    own = {"trials": 20} if FAMILIES[name].share else {"detection_limit": 3}
    own |= {"sigma": "LogNormal(mu=0, sigma=0.5)"} if FAMILIES[name].noise == "sigma" else {}
    return eb.Observation("I / 10" if FAMILIES[name].share else "I", name, **own)


PRIORS = {
    "gamma": stats.lognorm(0.5, scale=0.2),
    "alpha_y": stats.lognorm(1, scale=10),
    "sigma_y": stats.lognorm(0.5),
    "nu_y": stats.gamma(2, scale=10),
    "zeros_y": stats.beta(1, 4),
    "concentration_y": stats.lognorm(1.5, scale=50),
}


@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in ("exact", "chisq")])
def test_simulation_based_calibration(name):
    """The posterior is exact: the prior is a finite set, and the truth is one of its members."""
    rng, members, sets = np.random.default_rng(7), 400, 300
    blank = eb.Study(
        FALLING,
        parameters={"gamma": "LogNormal(mu=log(0.2), sigma=0.5)"},
        initial={"I": 10},
        observe={"y": calibrated_observation(name)},
        end=6,
    )
    values = {key: PRIORS[key].rvs(members, random_state=rng) for key in blank.definitions.priors}
    draws = Draws.of(blank, values, 4)
    run, simulated = draws.run(), draws.predict(rng)
    logs = np.zeros((sets, members))
    for key, series in blank.series.items():
        y, given = simulated[key][:sets, :, None], observing.arguments(series, run)
        terms = series.family.log_density(y, *given)
        if limit := series.observation.detection_limit:
            counts = series.family.counts
            limits = np.array([0.0 if counts else -np.inf]), np.array([limit - 1.0 * counts])
            below = Censoring(series.family, *limits).log_probability(
                NUMBERS, *limits, *np.broadcast_arrays(*given)
            )
            terms = np.where(y < limit, below, terms)
        logs += terms.sum(axis=1)
    weights = special.softmax(logs, axis=1)
    for statistic in (*(np.broadcast_to(v, logs.shape) for v in values.values()), logs):
        truth = statistic.diagonal()[:, None]
        ranks = (
            weights * ((statistic < truth) + rng.random((sets, 1)) * (statistic == truth))
        ).sum(1)
        assert stats.kstest(ranks, "uniform").pvalue > 5e-4
