import numpy as np
import pytest
import scipy.signal
import scipy.stats
import xarray as xr

from epibayes.analysis.checks.convergence import diagnose
from epibayes.analysis.summary import estimates, summarize

RECORD = {"sampler": "nuts", "target_accept": 0.9}


def chains(phi=0.0, shape=(4, 1000), seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return scipy.signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise)


def dataset(**variables):
    return xr.Dataset({name: (("chain", "draw"), value) for name, value in variables.items()})


def statistics(diverging=0, energy=None):
    flags = (np.arange(4000) < diverging).reshape(4, 1000)
    energy = chains(seed=1) if energy is None else energy
    return dataset(diverging=flags, energy=energy, reached_max_treedepth=flags & False)


def test_the_interval_is_95_percent_equal_tailed():
    row = estimates(scipy.stats.expon.ppf(np.linspace(0, 1, 100_001)[1:-1]))
    expected = scipy.stats.expon.ppf([0.025, 0.5, 0.975])
    assert [row["q2.5"], row["median"], row["q97.5"]] == pytest.approx(expected, rel=1e-3)


def test_never_stays_in_the_quantiles():
    row = estimates(np.array([1.0] * 90 + [np.inf] * 10))
    assert (row["median"], row["q97.5"]) == (1, np.inf)


def test_ess_matches_the_closed_form_for_an_autoregression():
    row = summarize(dataset(x=chains(0.6, (4, 20_000)))).loc["x"]
    expected = 80_000 * (1 - 0.6) / (1 + 0.6)
    assert row["ess_bulk"] == pytest.approx(expected, rel=0.1)
    assert row["mcse"] == pytest.approx(expected**-0.5, rel=0.1)


def test_vectors_are_named_by_their_labels():
    values = np.stack([chains(), 5 + chains()], axis=-1)
    posterior = xr.Dataset({"Rc": (("chain", "draw", "stage"), values)}, {"stage": ["a", "b"]})
    assert summarize(posterior)["mean"].round().to_dict() == {"Rc[a]": 0, "Rc[b]": 5}


def test_independent_draws_pass_and_a_constant_is_no_obstacle():
    summary = summarize(dataset(x=chains(), fixed=np.ones((4, 1000))))
    assert diagnose(summary, statistics(), RECORD).converged


@pytest.mark.parametrize(
    ("x", "stats", "message"),
    [
        (chains() + np.array([[0.6], [0], [0], [0]]), statistics(), "R-hat is above 1.01 for x"),
        (chains(0.9), statistics(), "effective sample size is under 400 for x"),
        (chains(), statistics(diverging=1), "1 of the draws diverged"),
        (chains(), statistics(energy=chains(0.95)), "BFMI"),
        (chains(shape=(1, 4000)), None, "One chain"),
        (np.ones((4, 1000)), None, "never moved"),
    ],
)
def test_each_failure_is_named(x, stats, message):
    verdict = diagnose(summarize(dataset(x=x)), stats, RECORD)
    assert not verdict.converged
    assert repr(verdict).startswith("NOT CONVERGED")
    assert any(message in problem for problem in verdict.problems)
