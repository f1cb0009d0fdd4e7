"""The continuous-time simulator, and the counterfactuals of known paths in both kinds of time."""

import numpy as np
import pytest
from scipy import linalg, stats

import epibayes as eb
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.stochastic.simulator import seeds_of

SIR = eb.System(infection="S -> I: beta * S * I / 6", recovery="I -> R: gamma * I", infected=["I"])


def generator(beta, gamma):
    """Over the states 7 S + I of a population of six."""
    rates = np.zeros((49, 49))
    for S, I in np.argwhere(np.add.outer(range(7), range(7)) <= 6):
        rates[7 * S + I, 7 * S + I - 6] += beta * S * I / 6
        rates[7 * S + I, 7 * S + I - 1] += gamma * I
    return rates - np.diag(rates.sum(axis=1))


def test_events_have_the_law_of_the_forward_equations():
    rates = {"beta": eb.stages([1.5, 4], [0.7]), "gamma": 0.6}
    table = SIR.simulate([1, 2], {"S": 4, "I": 2}, rates, process="gillespie", draws=40_000, seed=1)
    last = table.xs(2, level="time")
    seen = np.bincount((7 * last["S"] + last["I"]).astype(int), minlength=49)
    law = (linalg.expm(0.7 * generator(1.5, 0.6)) @ linalg.expm(1.3 * generator(4, 0.6)))[30]
    assert not seen[law < 1e-12].any()
    assert stats.chisquare(seen[law > 1e-12], 40_000 * law[law > 1e-12]).pvalue > 1e-3
    assert (table["infection"].groupby("draw").sum() == 4 - last["S"]).all()


def test_a_smooth_rate_is_followed_and_nobody_leaves_an_empty_compartment():
    system = eb.System(arrival="-> A: 6 * t^2", dose="B -> : 50")
    table = system.simulate([2], {"B": 3}, {}, start=0, process="gillespie", draws=20_000, seed=1)
    assert table["A"].mean() == pytest.approx(16, abs=4 * 4 / np.sqrt(20_000))
    assert (table["dose"] == 3).all()


def test_what_events_cannot_do_is_refused():
    with pytest.raises(eb.EpibayesError, match="one person at a time"):
        eb.System(a="-> A: 1", noise={"a": "none"}).simulate([1], {}, {}, process="gillespie")
    with pytest.raises(eb.EpibayesError, match="failed by 1"):
        SIR.simulate([1], {"S": 4, "I": 2}, {"beta": -1, "gamma": 1}, process="gillespie")


def arrays(*values):
    return [np.reshape(value, (-1, 1)).astype(float) for value in values]


@pytest.mark.parametrize(("kind", "steps"), [("chain", 1), ("chain", 4), ("events", 4)])
@pytest.mark.parametrize("beta", [0.04, 0.14])
def test_a_counterfactual_is_a_path_of_the_changed_chain(kind, steps, beta):
    chain, count = getattr(SIR, kind), 4000
    grid = Grid.build(Clock(0.0), np.arange(1.0, 7), [2.0], False, steps)
    start, old = arrays(60, 3, 0), arrays(0.09, 0.4)
    new = arrays([0.09, beta], 0.4)
    known = chain.simulate(grid, start, old, seeds_of(1, count))
    same = chain.counterfactual(grid, known, (start, old), (start, old), seeds_of(2, count))
    np.testing.assert_array_equal(same, known)
    changed = chain.counterfactual(grid, known, (start, old), (start, new), seeds_of(2, count))
    np.testing.assert_array_equal(changed[:, :2], known[:, :2])
    np.testing.assert_array_equal(changed[0], 60 - changed[3].cumsum(axis=0))
    fresh = chain.simulate(grid, start, new, seeds_of(3, count))
    for column in (0, 1, 4):
        assert stats.ks_2samp(changed[column, -1], fresh[column, -1]).pvalue > 1e-3
    # In the row after the change, those infected are among those who were, or include them.
    if steps == 1:
        assert (np.sign(beta - 0.09) * (changed[3, 2] - known[3, 2]) >= 0).all()
    assert np.corrcoef(changed[0, -1], known[0, -1])[0, 1] > 0.5
