import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats

import epibayes as eb
from epibayes.inference import refinement, steps
from epibayes.inference.impossible import why_impossible
from epibayes.inference.plans.problem import Problem
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.simulation.draws import Draws

SEIR = eb.System(
    infection="S -> E: beta * S * I / N", onset="E -> I: sigma * E", recovery="I -> R: gamma * I"
)
RNG = np.random.default_rng(0)


def seir(sigma, unit=1.0, **changes):
    """Forty days of Poisson counts, by fixed steps, on an axis where a day is `unit` long."""
    times = pd.Index(unit * np.arange(1, 41), name="time")
    blank = eb.Study(
        SEIR,
        parameters={"beta": 0.6 / unit, "gamma": 0.25 / unit, "sigma": sigma / unit, "N": 2000},
        initial={"S": "N - 5", "I": 5},
        observe={"cases": eb.Observation("onset", "poisson")},
        data=pd.DataFrame({"cases": np.nan}, index=times),
        start=0,
        solver="rk4",
    )
    return blank.with_data(blank.at().simulate(seed=1)).replace(**changes)


def reference(sigma):
    def slopes(_, y):
        infection, onset = 0.6 * y[0] * y[2] / 2000, sigma * y[1]
        return [-infection, infection - onset, onset - 0.25 * y[2]]

    options = {"t_eval": np.arange(1, 41), "rtol": 1e-10, "atol": 1e-10}
    return scipy.integrate.solve_ivp(slopes, (0, 40), [1995, 0, 5], "Radau", **options).y.T


@pytest.mark.parametrize(("sigma", "unit"), [(0.5, 1), (3000, 1), (2, 1 / 365), (2, 86_400)])
def test_a_fast_rate_is_solved_accurately_in_any_unit_of_time(sigma, unit):
    path = seir(sigma, unit).at().path()
    np.testing.assert_allclose(path[["S", "E", "I"]], reference(sigma), rtol=1e-5)


def test_a_stiff_system_is_refused_with_its_flow_and_a_remedy():
    study = seir(1).with_parameters(sigma=1e7)
    for use in (study.at().path, study.with_parameters(beta="HalfNormal(sigma=1)").fit):
        with pytest.raises(eb.EpibayesError, match=r"stiff.*'onset'.*1e\+07.*default solver"):
            use()


def test_a_faulty_model_is_not_called_stiff():
    with pytest.raises(eb.EpibayesError, match=r"initial S is -3\b"):
        seir(1).at(N=2).path()
    with pytest.raises(eb.EpibayesError, match="however small the step"):
        seir(1).at(sigma=-0.1).path()


def test_a_wide_prior_does_not_set_the_pace():
    study = seir(1).with_parameters(gamma="HalfCauchy(beta=1)")
    prior = {"gamma": np.exp(RNG.uniform(np.log(0.01), np.log(1e4), 500))}
    assert steps.first_guess(study, prior) <= 8


def test_rates_per_year_get_enough_steps_between_yearly_rows():
    study = eb.Study(
        SEIR,
        parameters={"beta": "LogNormal(mu=5, sigma=0.1)", "gamma": 73, "sigma": 2000, "N": 2000},
        initial={"S": "N - 5", "I": 5},
        end=20,
        solver="rk4",
    )
    chosen = steps.first_guess(study, {"beta": RNG.lognormal(5, 0.1, 100)})
    assert 2000 / 2.79 < chosen <= 4096  # the scheme is stable up to a step of 2.79 / rate


@pytest.fixture(scope="module")
def unidentified():
    """The data say only that sigma is large, so its posterior is nearly its prior."""
    study = seir(30).with_parameters(sigma="LogNormal(mu=log(30), sigma=0.7)")
    return study, {"sigma": RNG.lognormal(np.log(30), 0.7, 2000)}


def exact_posterior(study, prior, at):
    """Prior draws resampled by their likelihood at these steps: what a perfect sampler gives."""
    likelihood = Draws.of(study, prior, at).log_likelihood()["cases"].sum(axis=1)
    weights = np.exp(likelihood - likelihood.max())
    rng = np.random.default_rng(1)
    return {k: rng.choice(v, 2000, p=weights / weights.sum()) for k, v in prior.items()}


def test_a_posterior_that_failed_solves_cut_off_is_found_though_halving_shows_nothing(unidentified):
    study, prior = unidentified
    truth = exact_posterior(study, prior, 256)["sigma"]
    cut = exact_posterior(study, prior, 16)
    inside = {"sigma": cut["sigma"][cut["sigma"] < 44]}
    check = steps.Check.of(Draws.of(study, inside, 16), prior)
    assert check.change < steps.TOLERATED
    lost = (truth > cut["sigma"].max()).mean()
    assert lost / 3 < check.loss < lost + 0.1  # a move is not always accepted; 0.1 is 3 errors
    assert "cut off" in str(check)
    assert steps.Check.of(Draws.of(study, inside, 16), None).loss > steps.TOLERATED_LOSS
    assert steps.Check.of(Draws.of(study, {"sigma": truth}, 256), prior).within()


@pytest.fixture
def guarded(monkeypatch):
    """Run the guard of a fit around a perfect sampler."""

    def run(study, prior, first, refine=True):
        tried = []

        def sample(problem):
            tried.append(problem.steps)
            values = exact_posterior(study, prior, problem.steps)
            problem.check_steps({name: value[:20] for name, value in values.items()})
            return Samples(values, 1, {})

        guard = refinement.Guard(study, prior, first, refine)
        return refinement.sample_refined(sample, guard, Settings(0, progressbar=False)), tried

    return run


def test_a_fit_refines_until_the_tail_is_whole(guarded, unidentified):
    study, prior = unidentified
    samples, tried = guarded(study, prior, 8)
    truth = exact_posterior(study, prior, 256)["sigma"]
    assert len(tried) <= 3
    assert "problems" not in samples.record
    assert "raised" in samples.record["notes"][0]
    assert scipy.stats.ks_2samp(samples.values["sigma"], truth).statistic < 0.06


def test_without_refinement_coarse_steps_are_a_problem_with_a_remedy(guarded, unidentified):
    samples, tried = guarded(*unidentified, 8, refine=False)
    assert tried == [8]
    assert "Fit with steps=" in samples.record["problems"][0]


def test_a_fit_drops_steps_that_its_posterior_does_not_need(guarded):
    study = seir(1).with_parameters(gamma="HalfNormal(sigma=0.5)")
    samples, tried = guarded(study, {"gamma": abs(RNG.normal(0, 0.5, 1000))}, 128)
    assert tried[-1] <= 4
    assert "lowered" in samples.record["notes"][0]


def test_an_impossible_fit_names_the_flow_or_the_row():
    def reason(study):
        prior = {"beta": np.full(3, 0.6)}
        study = study.with_parameters(beta="HalfNormal(sigma=1)")
        return why_impossible(Problem(study, 2, Settings(0), prior, print))

    assert "'onset' acts at a rate of 500" in reason(seir(500))
    negative = {"cases": eb.Observation("onset", "normal", sigma="20 - t")}
    assert "on 20 is impossible" in reason(seir(1, observe=negative))


@pytest.mark.slow
def test_a_real_fit_recovers_from_steps_at_which_every_solve_fails():
    study = seir(100, steps=1).with_parameters(beta="LogNormal(mu=log(0.5), sigma=0.3)")
    fit = study.fit("map", seed=1, progressbar=False)
    assert "every solve failed" in fit.record["notes"][0]
    assert fit.diagnose().converged
    beta = fit.summary().loc["beta"]
    assert abs(beta["mean"] - 0.6) < 4 * beta["sd"] < 0.05


@pytest.mark.slow
def test_nuts_reaches_the_tail_that_its_first_steps_would_cut_off(unidentified):
    study, prior = unidentified
    fit = study.replace(steps=16).fit(seed=1, progressbar=False)
    sigma = fit.summary().loc["sigma"]
    truth = exact_posterior(study, prior, 256)["sigma"]
    assert fit.diagnose().converged
    assert sigma["mean"] == pytest.approx(
        truth.mean(), abs=4 * np.hypot(sigma["mcse"], truth.std() / 30)
    )
