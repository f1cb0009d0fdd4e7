"""Exactly observed compartments, against sums over every state of a small population."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import epibayes as eb
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes.stochastic import passes

SIR = eb.System(infection="S -> I: beta * S * I / 6", recovery="I -> R: gamma * I", infected=["I"])
SIZE = 12
STATES = np.array([(S, I) for S in range(SIZE + 1) for I in range(SIZE + 1 - S)])
COLUMNS = {"S": STATES[:, 0], "I": STATES[:, 1], "R": SIZE - STATES.sum(axis=1)}
DATA = pd.DataFrame({"S": [10, 8, 4, 3], "I": [2, 3, 5, 1], "R": [0, 1, 3, 8]}, index=[0, 1, 2, 4])


def transition(process, beta, time):
    """Over all the states, in two steps for each unit of time or in continuous time."""
    S, I = STATES.T[:, :, None]
    new, gone = S - COLUMNS["S"], COLUMNS["R"] - COLUMNS["R"][:, None]
    if process == "gillespie":
        rates = (new == 1) * (gone == 0) * beta * S * I / 6 + (new == 0) * (gone == 1) * 0.5 * I
        return linalg.expm(time * (rates - np.diag(rates.sum(axis=1))))
    step = stats.binom.pmf(new, S, -np.expm1(-beta * I / 12))
    return np.linalg.matrix_power(step * stats.binom.pmf(gone, I, -np.expm1(-0.25)), 2 * time)


def forward(process, data, betas=(0.8, 0.8, 0.8), noisy=None):
    mass = 1.0 * (STATES == [10, 2]).all(axis=1)
    for beta, time, (_, row) in zip(betas, np.diff(data.index), data[1:].iterrows(), strict=True):
        mass = mass @ transition(process, beta, time)
        for name, y in row.dropna().items():
            mass *= stats.poisson.pmf(y, COLUMNS[name]) if name == noisy else COLUMNS[name] == y
    return mass.sum()


def study(process, data, beta=0.8, noisy=None, **changes):
    fields = {
        "parameters": {"beta": beta, "gamma": 0.5},
        "initial": {"S": 10, "I": 2},
        "observe": {k: eb.Observation(k, "poisson" if k == noisy else "exact") for k in data},
    }
    return eb.Study(SIR, data=data, start=0, process=process, steps=2, **fields | changes)


@pytest.mark.parametrize("process", ["stochastic", "gillespie"])
@pytest.mark.parametrize(
    ("data", "noisy"),
    [
        (DATA[["I"]], None),
        (DATA[["R"]], None),
        (DATA[["S", "I"]], "I"),
        (DATA.assign(S=[10, np.nan, 4, 3], R=[0, np.nan, 3, 8]), None),
        (DATA[["S", "I"]].assign(S=[10, np.nan, np.nan, 3]), "I"),
    ],
    ids=["prevalence", "removals", "with-noise", "gaps", "noise-in-gaps"],
)
def test_the_steered_estimate_is_unbiased(process, data, noisy):
    data = data.assign(**{noisy: data[noisy].where(data.index > 0)}) if noisy else data
    run = Draws.of(study(process, data, noisy=noisy), {}, 2, count=3000).run()
    estimates = np.exp([result.terms.sum() for result in passes(run, 10)])
    error = estimates.std() / np.sqrt(len(estimates))
    assert error < 0.02 * estimates.mean()
    assert estimates.mean() == pytest.approx(forward(process, data, noisy=noisy), abs=4 * error)


@pytest.mark.parametrize("betas", [(0.8, 0.8, 0.8), (0.5, 2, 2), (1e-30, 1e-30, 1e-30)], ids=str)
def test_with_every_flow_known_the_likelihood_is_exact(betas):
    point = study("gillespie", DATA, eb.stages(list(betas[:2]), [1])).at()
    if betas[0] > 1e-9:
        expected = np.log(forward("gillespie", DATA, betas))
    else:  # it is then proportional to beta for each of the seven infections
        expected = study("gillespie", DATA, 1e-12).at().log_likelihood() + 7 * np.log(1e-18)
    assert point.log_likelihood(particles=3) == pytest.approx(expected, abs=1e-9)


def test_a_change_within_a_row_is_exact_too():
    mass = 1.0 * (STATES == [10, 2]).all(axis=1)
    mass = mass @ transition("gillespie", 0.5, 0.3) @ transition("gillespie", 2, 0.7)
    point = study("gillespie", DATA[:2], eb.stages([0.5, 2], [0.3])).at()
    assert point.log_likelihood() == pytest.approx(np.log(mass[(STATES == [8, 3]).all(axis=1)][0]))


@pytest.mark.parametrize("process", ["stochastic", "gillespie"])
def test_data_that_no_path_can_meet_are_named(process):
    for wrong, where in [({"R": [0, 1, 4, 8]}, "2"), ({"S": [9, 8, 4, 3]}, "0")]:
        with pytest.raises(eb.EpibayesError, match=f"collapsed at {where}: .* no particle"):
            study(process, DATA.assign(**wrong)).at().log_likelihood(particles=50)


@pytest.mark.parametrize(("process", "steps"), [("stochastic", 7), ("gillespie", 8)])
def test_large_exact_counts_do_not_collapse_the_filter(process, steps):
    start, rates = {"S": 3000, "I": 30}, {"beta": 0.004, "gamma": 1}
    path = SIR.simulate(range(1, 9), start, rates, process=process, steps=steps, seed=1)
    observe = {"I": eb.Observation("I", "exact")}
    own = eb.ParticleFilter(SIR, path, observe, particles=200, process=process, steps=steps)
    runs = [own.run(start, rates, seed=seed) for seed in range(6)]
    assert np.std([run.log_likelihood for run in runs]) < 1
    assert (runs[0].paths["I"].unstack() == path["I"]).all(axis=None)


def test_competing_exits_and_a_limited_flow_are_weighted_rightly():
    """Only the total that is left is seen, and it has a closed form."""
    system = eb.System(a="A -> : 0.3 * A", b="A -> : 0.2 * A", c="B -> : 2", noise={"c": "poisson"})
    data = pd.DataFrame({"A": [9], "B": [0]}, index=[1])
    observe = {name: eb.Observation(name, "exact") for name in data}
    own = eb.ParticleFilter(system, data, observe, start=0, steps=3, particles=4000)
    runs = [own.run({"A": 20, "B": 3}, {}, seed=seed).log_likelihood for seed in range(10)]
    expected = stats.binom.logpmf(9, 20, np.exp(-0.5)) + stats.poisson.logsf(2, 2)
    assert special.logsumexp(runs, b=0.1) == pytest.approx(expected, abs=1.5 * np.std(runs))


def test_the_exact_likelihood_works_in_a_fresh_process():
    program = """
import pandas as pd
from epibayes import Observation, ParticleFilter, System
system = System(infection="S -> I: beta * S * I / 6", recovery="I -> R: gamma * I")
data, observe = pd.DataFrame({"y": [1]}, index=[1]), {"y": Observation("recovery", "exact")}
own = ParticleFilter(system, data, observe)
print(own.run({"S": 4, "I": 2}, {"beta": 1, "gamma": 0.4}).log_likelihood)
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert float(done.stdout) == pytest.approx(stats.binom.logpmf(1, 2, -np.expm1(-0.4)))
