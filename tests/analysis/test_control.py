import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import epibayes as eb
from epibayes.analysis.decisions import control, ipopt
from epibayes.analysis.decisions.control_problem import Question
from epibayes.simulation.draws import Draws

pytest.importorskip("casadi")

# With susceptibles to spare, I grows at beta u - gamma, so the best policy has a closed form.
STUDY = eb.Study(
    eb.System(infection="S -> I: beta * S * I / N", recovery="I -> R: gamma * I", infected=["I"]),
    parameters={"N": 1e12, "beta": "LogNormal(mu=log(0.5), sigma=0.1)", "gamma": 0.2, "I0": 10},
    initial={"S": "N", "I": "I0"},
    start=0,
    end=60,
    steps=2,
)
POINT = STUDY.at(beta=0.5)
PLAN = {"scale": True, "periods": 3, "period": 20, "hold": 0}


def level(cap, start=10, beta=0.5, days=60):
    return (0.2 + np.log(cap / start) / days) / beta


@pytest.mark.parametrize("cap", [20, 1000])
def test_the_optimum_matches_the_closed_form(cap):
    policy = POINT.control("beta", "I", cap, **PLAN)
    np.testing.assert_allclose(policy.levels, level(cap), atol=1e-3)
    assert policy.constant == pytest.approx(level(cap), abs=1e-3)
    assert policy.cost == pytest.approx((1 - level(cap)) ** 2, abs=2e-3)
    assert list(policy.levels.index) == [0, 20, 40]
    assert 0.99 * cap < POINT.evaluate("max(I)", policy.scenario) <= cap


def test_a_varying_optimum_matches_scipy():
    """Transmission differs by period, so the cheapest restriction does too."""
    season = np.array([1.4, 1.0, 0.7])
    seasonal = eb.Scenario(scale={"beta": eb.stages(list(season), [20, 40])})
    policy = POINT.control("beta", "I", 100, scenario=seasonal, **PLAN)
    room = lambda u: np.log(10) - np.cumsum(20 * (0.5 * season * u - 0.2))  # noqa: E731
    best = scipy.optimize.minimize(
        lambda u: ((1 - u) ** 2).sum(), [0.3] * 3, constraints={"type": "ineq", "fun": room}
    )
    np.testing.assert_allclose(policy.levels, best.x, atol=2e-3)
    assert np.ptp(best.x) > 0.2


def test_the_strictest_level_may_be_the_larger():
    policy = POINT.control("gamma", "I", 1000, between=(1, 0.2), **PLAN | {"scale": False})
    np.testing.assert_allclose(policy.levels, 0.5 - np.log(100) / 60, atol=1e-3)


def test_the_last_level_must_last():
    policy = POINT.control("beta", "I", 1000, **PLAN | {"hold": 40})
    assert policy.outcome.index[-1] == 100
    assert policy.levels.iloc[-1] < policy.levels.iloc[0]
    assert policy.outcome["median"].max() <= 1000


def test_a_policy_cannot_rest_on_a_fraction_of_a_person():
    faint = STUDY.at(beta=0.5, I0=1e-6)
    naive, honest = (faint.control("beta", "I", 100, floor=floor, **PLAN) for floor in (0, 1))
    assert naive.levels.mean() == pytest.approx(level(100, start=1e-6), abs=0.02)
    assert honest.levels.mean() == pytest.approx(level(100, start=1), abs=0.02)
    assert honest.outcome["median"].iloc[2:].min() > 0.8
    assert STUDY.at(beta=0.5, I0=1).evaluate("max(I)", naive.scenario) > 1e6


def test_the_floor_leaves_reproduction_numbers_alone():
    policy = POINT.control("beta", "R_control", 1, **PLAN)
    np.testing.assert_allclose(policy.levels, 0.4, atol=2e-3)


def test_no_restriction_where_none_is_needed():
    assert STUDY.at(beta=0.1).control("beta", "I", 20, **PLAN).cost == 0


def test_an_infeasible_problem_is_reported():
    with pytest.raises(control.Infeasible, match=r"infeasible.*strictest, 0\.8.*passed it by 12"):
        POINT.control("beta", "I", 100, between=(0.8, 1), **PLAN)


def test_a_failed_solve_is_never_a_policy(monkeypatch):
    monkeypatch.setattr(ipopt, "ITERATIONS", 1)
    with pytest.raises(control.SolveFailed, match="Maximum_Iterations"):
        POINT.control("beta", "I", 100, **PLAN | {"hold": 40})


def test_a_claimed_optimum_that_breaks_the_cap_is_withheld(monkeypatch):
    claimed = ipopt.Solution(np.full(3, 0.9), "Solve_Succeeded")
    monkeypatch.setattr(ipopt, "nearest_to_one", lambda *_: claimed)
    with pytest.raises(control.SolveFailed):
        POINT.control("beta", "I", 100, **PLAN)


def test_a_missing_casadi_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(eb.EpibayesError, match=r"epibayes\[control\]"):
        POINT.control("beta", "I", 100, **PLAN)


def test_a_chance_constrained_policy_holds_with_that_probability():
    prior = scipy.stats.lognorm(0.1, scale=0.5)
    draws = Draws.of(STUDY, {"beta": prior.rvs(2000, random_state=1)}, 2)
    question = Question("beta", "I", 1000, None, 3, 20, (0, 1), True, 0, 1, None)
    policy = control.with_probability(draws, question, 0.95, 1000)
    true = prior.cdf(level(1000, beta=policy.levels.mean()))
    assert 0.94 < true < 0.98  # its sd is 0.006, about an aim of 0.962
    assert policy.unseen == 1000
    assert policy.held == pytest.approx(true, abs=4 * np.sqrt(true * (1 - true) / 1000))
    assert policy.plug_in.held == pytest.approx(0.5, abs=0.09)
    assert "unseen" in repr(policy)


def test_the_optimiser_never_sees_the_second_half():
    betas = np.concatenate([np.linspace(0.4, 0.5, 100), np.full(100, 0.9)])
    question = Question("beta", "I", 1000, None, 3, 20, (0, 1), True, 0, 1, None)
    policy = control.with_probability(Draws.of(STUDY, {"beta": betas}, 2), question, 0.9, 100)
    assert policy.held == 0
    assert "less often than asked" in policy.verdict()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameter": "bta"}, "Did you mean 'beta'"),
        ({"outcome": "J"}, "'J'"),
        ({"cap": 0}, "cap must be"),
        ({"periods": 0}, "periods must be"),
        ({"between": (1, 1)}, "two different numbers"),
        ({"probability": 0.9}, "no probability"),
        ({"start": "2022-01-01"}, "time axis"),
        ({"floor": 1e12}, "too large"),
    ],
)
def test_bad_questions(changes, message):
    with pytest.raises(eb.EpibayesError, match=message):
        POINT.control(**{"parameter": "beta", "outcome": "I", "cap": 100, **PLAN, **changes})


def test_too_few_draws_for_the_probability():
    with pytest.raises(eb.EpibayesError, match="needs 299 draws"):
        control.allowance(298, 0.99)
    assert control.allowance(299, 0.99) == 0


@pytest.mark.parametrize(("diagnosis", "published"), [(0.4, 0.55), (1, 0.95)])
def test_the_tracing_papers_levels(diagnosis, published):
    from epibayes.papers.tracing import control as paper

    policy = paper.policy(eb.papers.tracing.study().at(), 10, diagnosis)
    # The optimum also spends the immunity that June had, and the room under the cap.
    assert policy.levels.median() == pytest.approx(published, abs=0.035)
    assert 1 < policy.outcome["median"].min() < policy.outcome["median"].max() <= 10


@pytest.mark.slow
def test_the_95_percent_policy_for_tracing_holds_on_fresh_draws():
    from epibayes.papers.tracing import control as paper

    policy = paper.policy(eb.papers.tracing.study().fit(seed=1, progressbar=False), 100)
    assert policy.held >= 0.93
    assert policy.plug_in.held < 0.8
