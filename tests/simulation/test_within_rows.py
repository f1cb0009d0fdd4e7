"""A factor of an observed flow is read at the time of each event, not at the end of the row."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import epibayes as eb
from epibayes.specification.delays import Delay
from epibayes.specification.parameters import Parameters, define
from epibayes.specification.values import Values

SYSTEM = eb.System(onset="-> I: 100 * growth", other="-> J: 50", where={"both": "onset + other"})
WEEKS = pd.DataFrame({"y": np.nan}, pd.Index([7, 14, 21], name="time"))
STEP = eb.stages([0.1, 0.9], [11])


def point(mean, share=STEP, growth=1, process="ode", **settings):
    observation = eb.Observation(mean, **{"likelihood": "poisson"} | settings)
    parameters = {"share": share, "growth": growth}
    return eb.Study(
        SYSTEM,
        parameters=parameters,
        initial={},
        observe={"y": observation},
        data=WEEKS,
        derived={"seen": "share * onset"},
        process=process,
    ).at()


@pytest.mark.parametrize("process", ["ode", "map"])
@pytest.mark.parametrize(
    ("mean", "settings", "wanted"),
    [
        ("onset", {"reporting": "share"}, 310),
        ("onset", {"reporting": STEP}, 310),
        ("onset / (1 / share) + 5", {}, 315),
        ("share * both", {}, 465),
        ("other - seen / 2", {}, 195),
        ("where(t > 11, onset, 0)", {}, 300),
        ("cumsum(share * onset)", {}, 380),
        ("1000 * share * onset / other", {}, 310_000 / 350),
        ("share * onset", {"delay": 1}, 230),
        ("seen / (seen + other)", {"likelihood": "binomial", "trials": 660}, 310),
        ("seen / (seen + other)", {"likelihood": "binomial", "trials": 580, "delay": 1}, 230),
    ],
)
def test_a_step_within_a_week(mean, settings, wanted, process):
    assert point(mean, process=process, **settings).evaluate("y")[14] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("mean", "factor"),
    [
        ("share * onset", lambda t: 0.1 + 0.8 * t / 21),
        ("onset / (1 + J / 500)", lambda t: 1 / (1 + t / 10)),
    ],
)
def test_a_smooth_factor_or_one_that_follows_the_state(mean, factor):
    found = point(mean, eb.linear([0.1, 0.9], [0, 21]), "exp(0.05 * t)").evaluate("y")
    wanted = [
        integrate.quad(lambda t: factor(t) * 100 * np.exp(0.05 * t), end - 7, end)[0]
        for end in WEEKS.index
    ]
    np.testing.assert_allclose(found, wanted, rtol=2e-3)


def test_scenarios_and_outcomes_count_the_same_events():
    change = eb.Scenario(set={"share": 0.9}, start=11)
    assert point("share * onset", 0.1).evaluate("y", change)[14] == pytest.approx(310)
    assert point("share * onset").evaluate("total_y") == pytest.approx(70 + 310 + 630)


@pytest.mark.parametrize(
    ("written", "law"),
    [
        ("Gamma(mu=1, sigma=5)", stats.gamma(0.04, scale=25)),
        ("Gamma(alpha=0.002, beta=0.001)", stats.gamma(0.002, scale=1000)),
        ("Gamma(mu=1, sigma=0.2)", stats.gamma(25, scale=0.04)),
        ("LogNormal(mu=0, sigma=6)", stats.lognorm(6)),
        ("Weibull(alpha=0.1, beta=2)", stats.weibull_min(0.1, scale=2)),
        ("Weibull(alpha=12, beta=4)", stats.weibull_min(12, scale=4)),
    ],
)
def test_very_skewed_delays(written, law):
    delay = Delay.read("delay", written, lambda role, value: define(role, value))
    found = delay.shares(Values(Parameters({}), {}, point("onset").study.clock), 1, 8).ravel()
    within = [integrate.quad(law.cdf, k, k + 1, epsabs=1e-10)[0] for k in range(8)]
    np.testing.assert_allclose(found, np.diff(within, prepend=0), atol=5e-5)


def test_a_stochastic_process_says_that_it_reads_a_factor_at_the_end_of_the_row():
    with pytest.warns(eb.EpibayesWarning, match="changes within a row"):
        point("share * onset", process="chain")
