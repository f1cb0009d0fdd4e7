"""NUTS and SMC against closed forms, and how they go on, stop, resume and start warm."""

import itertools

import numpy as np
import pymc as pm
import pytest
import scipy.signal
import scipy.special
import scipy.stats
import xarray as xr

import epibayes as eb
from epibayes import compat
from epibayes.analysis.checks.convergence import diagnose
from epibayes.analysis.summary import summarize
from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers import chains, mixing, nuts, regions
from epibayes.inference.samplers.checkpoints import saved_seed
from epibayes.inference.samplers.modes import modes_of
from epibayes.inference.samplers.settings import Settings
from epibayes.inference.samplers.table import sampler_named


def sample(density, sampler="nuts", seed=1, prior=None, **options):
    settings = Settings(seed, sampler, progressbar=False, **{"cores": 1} | options)
    modes = modes_of(density, prior, settings, 40)
    return sampler_named(sampler).sample(density, modes, settings)


def verdict(samples):
    by_chain = {k: v.reshape(samples.chains, -1) for k, v in samples.values.items()}
    table = summarize(xr.Dataset({k: (("chain", "draw"), v) for k, v in by_chain.items()}))
    return diagnose(table, samples.groups["sample_stats"], samples.record)


def assert_mean(draws, exact):
    ess = float(compat.arviz().ess(draws.reshape(4, -1) * 1.0, method="mean"))
    assert abs(draws.mean() - exact) < 4 * draws.std() / ess**0.5


@pytest.fixture(scope="module")
def banana():
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Normal("tight", 0.2 * a**2 - 0.1 * a * b + pm.Data("lift", 0.0), 0.01)
    return Density(model)


@pytest.fixture(scope="module")
def two_modes():
    """The lesser holds 10%. It is heavy-tailed, so the Laplace approximation gives it only 8%."""
    with pm.Model() as model:
        x, y = pm.Flat("x"), pm.Flat("y")
        main = pm.logp(pm.Normal.dist(-2, 0.2), x) + pm.logp(pm.Normal.dist(x**2 - 4, 0.3), y)
        lesser = pm.logp(pm.Logistic.dist(2, 0.1), x) + pm.logp(pm.Logistic.dist(0, 0.2), y)
        pm.Potential("mixture", 3 + pm.math.logaddexp(np.log(0.9) + main, np.log(0.1) + lesser))
    return Density(model)


def test_the_diagnostics_are_arvizs():
    noise = np.random.default_rng(0).standard_t(4, (4, 1001))
    x = scipy.signal.lfilter([1], [1, -0.7], noise) + np.array([[0], [0], [0.3], [0]])
    az, own = compat.arviz(), x[..., None]
    assert mixing.r_hat(own)[0] == pytest.approx(float(az.rhat(x)), abs=1e-4)
    assert mixing.ess_bulk(own)[0] == pytest.approx(float(az.ess(x, method="bulk")), rel=0.03)
    tail = float(az.ess(x, method="tail", prob=(0.05, 0.95)))
    assert mixing.ess_tail(own)[0] == pytest.approx(tail, rel=0.03)


def test_nutpie_takes_our_functions_our_step_and_a_unit_mass_matrix():
    """If this fails, nutpie has changed what `compat.run_nutpie` relies on."""
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    start = np.array([[1e-4, 3.0]])  # nutpie's own matrix would be far from the identity here
    rng = np.random.default_rng(0)
    stretch, _ = chains.advance(Density(model).target(), start, 300, 0.3, 10, rng, 1)
    assert stretch.z.shape == (1, 300, 2)
    np.testing.assert_allclose(stretch.statistics["step_size"], 0.3, rtol=0.11)
    assert stretch.statistics["acceptance_rate"].mean() > 0.97
    assert 5 < stretch.statistics["n_steps"].mean() < 16


def test_nuts_has_a_ridges_exact_moments_on_any_number_of_cores(banana):
    one, two = (sample(banana, cores=k) for k in (1, 2))
    np.testing.assert_array_equal(one.values["tight"], two.values["tight"])
    assert verdict(one).converged
    assert_mean(one.values["tight"], 0.2)
    assert_mean((one.values["tight"] - 0.2) ** 2, 2 * 0.2**2 + 0.1**2 + 0.01**2)


@pytest.mark.parametrize("sampler", ["nuts", "smc"])
def test_modes_are_sampled_in_proportion_and_described(two_modes, sampler):
    samples = sample(two_modes, sampler)
    assert verdict(samples).converged
    assert_mean(samples.values["x"] > 0, 0.1)
    assert_mean(samples.values["y"], 0.9 * 0.04)
    assert "2 modes, sampled in proportion" in samples.record["notes"][0]
    if sampler == "smc":
        assert samples.record["log_evidence"] == pytest.approx(3, abs=0.03)
    else:
        assert samples.record["modes"][1]["share"] == pytest.approx(0.1, abs=0.005)


def test_a_centred_hierarchy_starts_outside_its_funnel_and_reaches_the_neck():
    rng = np.random.default_rng(0)
    y = rng.normal(1, 0.22, 12)
    with pm.Model() as model:
        groups = pm.Normal("groups", pm.Normal("mu", 0, 2), pm.HalfNormal("tau"), shape=12)
        pm.Normal("y", groups, 0.2, observed=y)
    mu, tau = rng.normal(0, 2, 400), abs(rng.normal(size=400))
    prior = {"mu": mu, "tau": tau, "groups": rng.normal(mu, tau, (12, 400)).T}
    grid = np.arange(0.001, 1, 0.002)
    marginal = [scipy.stats.multivariate_normal(cov=4 + np.eye(12) * (t**2 + 0.04)) for t in grid]
    weights = scipy.special.softmax([m.logpdf(y) for m in marginal] - grid**2 / 2)

    density = Density(model)
    (mode,) = modes_of(density, prior, Settings(1, "nuts", progressbar=False))
    found = density.constrain(mode.x[None])["tau"][0]
    assert found == pytest.approx(grid[np.argmax(weights * grid)], rel=0.25)
    draws = sample(density, prior=prior).values["tau"]
    assert_mean(draws, weights @ grid)
    assert_mean(draws < 0.02, weights[grid < 0.02].sum())


def test_a_mode_whose_chains_disagree_is_prolonged_alone(two_modes, monkeypatch):
    def unmixed(state):
        return [1] * (state.regions[1].length < 300)

    monkeypatch.setattr(nuts, "_unmixed", unmixed)
    samples = sample(two_modes)
    assert verdict(samples).converged
    assert samples.record["draws"] < 2000  # a tenth of which would not be 300


def test_chains_are_extended_and_keep_their_draws():
    with pm.Model() as model:
        pm.Normal("a")
    density = Density(model)
    short = sample(density, draws=50)
    assert "Leave out draws" in repr(verdict(short))
    longer = sample(density, usual_draws=50)
    assert verdict(longer).converged
    first = longer.values["a"].reshape(4, -1)[:, :50]
    np.testing.assert_array_equal(first.ravel(), short.values["a"])


def test_divergences_bring_smaller_steps_unless_the_rate_was_given():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y")
        pm.Potential("wall", -300 * pm.math.maximum(x - 2.2, 0) ** 2)
    density = Density(model)
    given = repr(verdict(sample(density, target_accept=0.6)))
    assert "diverged" in given
    assert "Leave out target_accept" in given
    assert verdict(sample(density)).converged


def test_an_edge_is_named_and_the_advice_helps():
    def model(prior):
        with pm.Model() as built:
            pm.Potential("edge", pm.math.switch(prior("x") > 0, 0, -np.inf))
            pm.Normal("y")
        return Density(built)

    said = repr(verdict(sample(model(lambda name: pm.Normal(name, 0.5)), draws=200)))
    assert "of the draws diverged" in said
    assert "priors that keep away from it" in said
    assert verdict(sample(model(lambda name: pm.TruncatedNormal(name, 0.5, lower=0)))).converged


def test_unidentified_parameters_are_named_when_a_fit_fails():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b"), 0.01, observed=0.3)
        pm.Normal("c")
    said = repr(verdict(sample(Density(model), draws=20)))
    assert "a combination of a, b," in said or "a combination of b, a," in said


def interrupt(monkeypatch, after):
    calls, real = itertools.count(), regions.advance

    def advance(*arguments):
        if next(calls) == after:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(regions, "advance", advance)
    return calls


def test_an_interrupted_fit_offers_its_draws_and_resumes_to_the_same(
    two_modes, tmp_path, monkeypatch
):
    calls, path = interrupt(monkeypatch, None), tmp_path / "state.npz"
    whole = sample(two_modes, draws=1500)
    total = next(calls)
    for after, has_draws in ((3, False), (total - 5, True)):
        monkeypatch.undo()
        interrupt(monkeypatch, after)
        with pytest.raises(KeyboardInterrupt):
            sample(two_modes, draws=1500, checkpoint=path)
        if not has_draws:
            with pytest.raises(eb.EpibayesError, match="still tuning"):
                sample(two_modes, draws=1500, checkpoint=path, time_limit=0)
    so_far = sample(two_modes, draws=1500, checkpoint=path, time_limit=0)
    assert so_far.record["stopped"]
    assert 100 < so_far.record["draws"] < 1500
    assert saved_seed(path) == 1
    resumed = sample(two_modes, draws=1500, checkpoint=path)
    np.testing.assert_array_equal(resumed.values["x"], whole.values["x"])


def test_a_checkpoint_of_other_data_or_a_damaged_one_is_not_used(banana, tmp_path):
    path, lifted = tmp_path / "state.npz", banana.with_data({"lift": 5.0})
    sample(banana, draws=20, checkpoint=path)
    fresh = sample(lifted, draws=20).values["tight"]
    np.testing.assert_array_equal(sample(lifted, draws=20, checkpoint=path).values["tight"], fresh)
    path.write_bytes(path.read_bytes()[:500])
    assert saved_seed(path) is None
    np.testing.assert_array_equal(sample(lifted, draws=20, checkpoint=path).values["tight"], fresh)
    unwritable = sample(lifted, draws=20, checkpoint=path / "under a file")
    np.testing.assert_array_equal(unwritable.values["tight"], fresh)


def test_a_warm_start_follows_a_walk_that_has_grown():
    data = np.random.default_rng(0).normal(size=9).cumsum()

    def walk(count):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("steps", shape=count).cumsum(), 0.5, observed=data[:count])
        return Density(model)

    before = sample(walk(8))
    earlier = {"values": before.values, "record": before.record}
    warm = sample(walk(9), warm_start=earlier)
    design = np.tri(9) / 0.5
    exact = np.linalg.solve(np.eye(9) + design.T @ design, design.T @ data / 0.5)
    for column, mean in zip(warm.values["steps"].T, exact, strict=True):
        assert_mean(column, mean)
    assert warm.record["gradients"] < before.record["gradients"] * 0.6
    with pytest.raises(eb.EpibayesError, match="another model"):
        sample(walk(9), warm_start={"beta": np.ones(10)})


def test_initvals_lead_to_a_mode_that_the_search_would_miss():
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.5, 0.5], mu=[0, 80], sigma=1)
    density = Density(model)
    assert sample(density, draws=50).values["x"].max() < 40
    assert_mean(sample(density, initvals={"x": 70}).values["x"] > 40, 0.5)


def test_trees_stop_at_the_depth_given(banana):
    samples = sample(banana, draws=20, max_treedepth=2)
    assert samples.groups["sample_stats"]["n_steps"].max() == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initvals": {"betta": 1}}, "Did you mean 'beta'"),
        ({"initvals": {"beta": -1}}, "posterior is zero at the initvals"),
        ({"initvals": {"beta": "high"}}, "must be a number"),
        ({"initvals": 3}, "values by name"),
        ({"starts": "abc"}, "starts must be a whole number"),
        ({"max_treedepth": 0}, "max_treedepth must be"),
        ({"time_limit": -1}, "number of seconds"),
        ({"warm_start": "run"}, "an earlier fit"),
        ({"sampler": "gibbs"}, "no sampler 'gibbs'"),
        ({"sampler": "smc", "kernel": "NUTS"}, "no kernel 'NUTS'"),
        ({"sampler": "smc", "threshold": 2}, "threshold must lie between"),
    ],
)
def test_bad_settings_are_refused(sir_study, options, message):
    with pytest.raises(eb.EpibayesError, match=message):
        sir_study.fit(seed=1, progressbar=False, **options)


def test_smc_agrees_with_quadrature_on_an_epidemic(sir_study):
    from epibayes.inference.plans.smooth import density_of

    fit = sir_study.fit("smc", seed=1, progressbar=False)
    logs = np.log([fit.idata["posterior"][name].to_numpy().ravel() for name in ("beta", "gamma")])
    axes = [
        np.linspace(row.mean() - 7 * row.std(), row.mean() + 7 * row.std(), 120) for row in logs
    ]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    values = density_of(sir_study, fit.record["steps"]).rows(grid)[0]
    evidence = scipy.special.logsumexp(values) + np.log([axis[1] - axis[0] for axis in axes]).sum()
    assert fit.diagnose().converged
    assert fit.record["log_evidence"] == pytest.approx(evidence, abs=0.03)
    assert_mean(logs[0], scipy.special.softmax(values) @ grid[:, 0])


def test_laplace_is_the_sampler_that_was_called_map(sir_study):
    fits = (sir_study.fit(name, seed=1, draws=50, progressbar=False) for name in ("laplace", "map"))
    assert next(fits).summary().equals(next(fits).summary())


def test_an_improper_posterior_is_a_verdict_and_not_a_crash():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") + pm.Flat("b"), observed=0.3)
    assert not verdict(sample(Density(model), draws=50, max_treedepth=6)).converged
