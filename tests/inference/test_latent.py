import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import epibayes as eb
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes import stochastic
from epibayes.simulation.processes.hidden_counts import Hidden

# People arrive, and then are either reported or lost: competing hazards and a Poisson inflow.
QUEUE = eb.System(arrival="-> I: rate", report="I -> : a * I", loss="I -> : 0.3 * I")
REPORTS = [75, 88, np.nan, 101, 93, 108]


def queue(reports=REPORTS, start=200, **changes):
    fields = {
        "parameters": {"rate": 160, "a": "LogNormal(mu=-0.5, sigma=0.5)"},
        "initial": {"I": start},
        "observe": {"seen": eb.Observation("report", "exact")},
        "data": pd.DataFrame({"seen": reports}, index=np.arange(1, len(reports) + 1)),
        "process": "chain",
    }
    return eb.Study(QUEUE, **fields | changes)


def likelihood(a, reports=REPORTS):
    """By the forward algorithm over every size of I."""
    sizes = np.arange(480)
    stay, mass = np.exp(-a - 0.3), 1.0 * (sizes == 200)
    seen = (1 - stay) * a / (a + 0.3)
    for y in reports:
        if np.isnan(y):
            mass = mass @ stats.binom.pmf(sizes, sizes[:, None], stay)
        else:
            left = np.maximum(sizes - y, 0)[:, None]
            mass = mass * stats.binom.pmf(y, sizes, seen)
            mass = mass @ stats.binom.pmf(sizes, left, stay / (1 - seen))
        mass = np.convolve(mass, stats.poisson.pmf(sizes, 160))[: len(sizes)]
    return mass.sum()


def test_at_whole_counts_the_relaxed_density_is_the_chains():
    study = queue(reports=[np.nan] * 6)
    run = Draws.of(study, {"a": [0.6]}, 1, count=5).run()
    size, arrival, report, loss = run.path
    hidden = Hidden(run)
    logs = np.log(run.path[list(hidden.relaxation.columns)])[hidden.free].T
    path, rates = hidden.counts(run, logs, rounded=True)
    np.testing.assert_allclose(hidden.by_row(path, 1), run.path)
    before, leave = np.vstack([np.full(5, 200), size[:-1]]), 1 - np.exp(-0.9)
    outcomes = np.stack([report, loss, before - report - loss], axis=-1)
    expected = stats.multinomial.logpmf(outcomes, before, [leave * 2 / 3, leave / 3, 1 - leave])
    expected = (expected + stats.poisson.logpmf(arrival, 160)).sum(axis=0)
    np.testing.assert_allclose(path[-1].sum(axis=0) - logs.sum(axis=1), expected, atol=1e-5)
    exact = sum(hidden.log_probabilities(run, path, rates).values()).sum(axis=0)
    np.testing.assert_allclose(exact, expected)


def test_the_fit_matches_the_forward_algorithm():
    fit = queue().fit(seed=1, cores=1, progressbar=False)
    assert fit.diagnose().converged
    assert fit.record["exact_check"]["efficiency"] > 0.9
    grid = np.linspace(0.3, 0.9, 31)
    weights = stats.lognorm.pdf(grid, 0.5, scale=np.exp(-0.5)) * [likelihood(a) for a in grid]
    mean = np.average(grid, weights=weights)
    row = fit.summary().loc["a"]
    assert row["mean"] == pytest.approx(mean, abs=4 * row["mcse"])
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert row["sd"] == pytest.approx(sd, rel=4 / np.sqrt(row["ess_tail"]))
    hidden = fit.idata.hidden
    assert (hidden["report"].drop_sel(time=3) == np.delete(REPORTS, 2)).all()
    change = (hidden["arrival"] - hidden["report"] - hidden["loss"]).cumsum("time")
    np.testing.assert_array_equal(hidden["I"], 200 + change)


def test_the_filter_agrees_too():
    runs = [queue().at(a=0.6).log_likelihood(particles=5000, seed=seed) for seed in range(6)]
    error = np.std(runs, ddof=1) / np.sqrt(6)
    expected = np.log(likelihood(0.6))
    assert special.logsumexp(runs, b=1 / 6) == pytest.approx(expected, abs=5 * error)


@pytest.mark.slow
def test_far_from_extinction_the_expected_flows_are_reweighted():
    noisy = queue(observe={"seen": eb.Observation("report", "normal", sigma=40)})
    fit = noisy.fit(seed=1, cores=1, progressbar=False)
    assert fit.record["reweighting"]["efficiency"] > 0.8
    other = noisy.fit(seed=1, cores=1, progressbar=False, reweight=False, chains=2)
    assert other.record["sampler"] == "pmcmc"
    rows = [each.summary().loc["a"] for each in (fit, other)]
    error = np.hypot(rows[0]["mcse"], rows[1]["mcse"])
    assert rows[0]["mean"] == pytest.approx(rows[1]["mean"], abs=4 * error)


def test_the_method_follows_the_data():
    def relaxes(study):
        return stochastic.relaxes(Draws.of(study, {}, study.steps or 1).run())

    assert relaxes(queue())
    assert not relaxes(queue([3, 1, 4]))
    assert not relaxes(queue(steps=2))
    assert not relaxes(queue(observe={"seen": "report"}))
    with pytest.raises(eb.EpibayesError, match="one step for each row"):
        relaxes(queue(steps=2, process={"kind": "chain", "method": "relaxation"}))
    with pytest.raises(eb.EpibayesError, match="no smooth likelihood"):
        queue().fit("map")
