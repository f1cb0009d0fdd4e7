"""What PyMC's users do with a model works on `study.model`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace, vectorize_graph

import epibayes as eb

pytestmark = pytest.mark.filterwarnings("ignore")
TIMES = np.arange(1.0, 7)
Y = np.array([76.0, 53, 42, 31, 21, 17])
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def study():
    return eb.Study(
        eb.System(leaving="X -> : rate * X"),
        parameters={
            "base": "Normal(mu=-1, sigma=0.5)",
            "size": 100,
            "scale": "2 / 2",
            "rate": "scale * exp(base)",
        },
        initial={"X": "size"},
        observe={"y": eb.Observation("X", "normal", sigma=2)},
        data=pd.DataFrame({"y": Y}, index=pd.Index(TIMES, name="time")),
        start=0,
    )


def assert_posterior(draws, effective):
    """Against quadrature of the closed form, given about so many effective draws."""
    base = np.linspace(-2, 0, 2001)
    residuals = Y - 100 * np.exp(-np.exp(base)[:, None] * TIMES)
    weights = np.exp(-(residuals**2).sum(1) / 8 - (base + 1) ** 2 / 0.5)
    mean = np.average(base, weights=weights)
    sd = np.average((base - mean) ** 2, weights=weights) ** 0.5
    assert float(draws.mean()) == pytest.approx(mean, abs=4 * sd / effective**0.5)
    assert float(draws.std()) == pytest.approx(sd, rel=4 / (2 * effective) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro", "blackjax"])
def test_every_nuts_samples_it_and_its_draws_become_a_fit(study, sampler):
    pytest.importorskip(sampler)
    sizes = {"draws": 400, "tune": 200, "chains": 1, "cores": 1}
    idata = pm.sample(**sizes, nuts_sampler=sampler, model=study.model, **QUIET)
    assert_posterior(idata.posterior["base"], 100)
    fit = eb.from_idata(study, idata)
    expected = 100 * np.exp(-6 * idata.posterior["rate"])
    np.testing.assert_allclose(fit.evaluate("X[-1]"), expected, rtol=1e-5)
    assert fit.diagnose().divergences == 0


@pytest.mark.slow
def test_smc(study):
    idata = pm.sample_smc(400, chains=1, cores=1, model=study.model, **QUIET)
    assert_posterior(eb.from_idata(study, idata).evaluate("base"), 100)


@pytest.mark.slow
def test_variational_inference(study):
    options = {"obj_optimizer": pm.adam(learning_rate=0.005), "obj_n_mc": 2}
    found = pm.fit(4000, model=study.model, **options, **QUIET)
    assert_posterior(found.sample(500, random_seed=1).posterior["base"], 30)


@pytest.mark.slow
def test_pathfinder(study):
    extras = pytest.importorskip("pymc_extras")
    idata = extras.fit(method="pathfinder", model=study.model, num_paths=1, **QUIET)
    assert_posterior(idata.posterior["base"], 30)


def test_jax_has_the_closed_forms_gradient(study):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    mean = 100 * np.exp(-np.exp(-1.1) * TIMES)
    slope = ((Y - mean) / 4 * mean * -np.exp(-1.1) * TIMES).sum() + 0.1 / 0.25
    by_jax = jax.grad(lambda x: get_jaxified_logp(study.model)([x]))(-1.1)
    by_pytensor = study.model.compile_dlogp(mode="JAX")({"base": np.array(-1.1)})
    np.testing.assert_allclose([by_jax, by_pytensor.item()], slope, rtol=1e-5)


def test_the_solver_and_its_gradient_vectorize(study):
    base, many = pt.dscalar(), pt.dmatrix()
    last = graph_replace(study.path["X"][-1], {study.model["base"]: base})
    paths, slopes = vectorize_graph([last, pt.grad(last, base)], {base: many})
    outputs = [paths, slopes, pt.grad(paths.sum(), many)]
    at = np.array([[-1.0, -2], [-0.5, -3]])
    found = pytensor.function([many], outputs, mode="FAST_COMPILE")(at)
    exact = 100 * np.exp(-6 * np.exp(at))
    np.testing.assert_allclose(found, [exact, *[-6 * np.exp(at) * exact] * 2], rtol=1e-5)


def predicted(model):
    options = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    return pm.sample_prior_predictive(200, model=model, **options)


@pytest.mark.parametrize(
    ("change", "size", "rate"),
    [
        ({"base": -2.0}, 100, np.exp(-2)),
        ({"rate": 0.1}, 100, 0.1),
        ({"base": -2.0, "size": 500.0, "scale": 3.0}, 500, 3 * np.exp(-2)),
    ],
)
def test_do_reaches_priors_fixed_values_and_computed_ones(study, change, size, rate):
    model = pm.do(study.model, {name: np.array(value) for name, value in change.items()})
    means = predicted(model).prior_predictive["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, size * np.exp(-rate * TIMES), atol=4 * 2 / 200**0.5)


def test_observe_and_set_data_change_the_density(study):
    model = pm.observe(study.model, {"base": -1.0})
    before = model.logp().eval(mode="FAST_COMPILE")
    mean = 100 * np.exp(-np.exp(-1) * TIMES)
    pm.set_data({"y_data": mean}, model)
    gain = model.logp().eval(mode="FAST_COMPILE") - before
    assert gain == pytest.approx(((Y - mean) ** 2).sum() / 8, rel=1e-5)


def test_posterior_predictions_follow_the_draws(study):
    idata = predicted(study.model)
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, **QUIET}
    draws = idata.prior.to_dataset() if hasattr(idata.prior, "to_dataset") else idata.prior
    again = pm.sample_posterior_predictive(draws, study.model, **options).posterior_predictive
    mean = 100 * np.exp(-draws["rate"].to_numpy()[..., None] * TIMES)
    assert (again["y"].to_numpy() - mean).std() == pytest.approx(2, rel=0.1)


def test_the_graph_shows_what_rests_on_what(study):
    pytest.importorskip("graphviz")
    source = pm.model_to_graphviz(study.model).source
    assert all(edge in source for edge in ("base -> rate", "rate -> y", "size -> y"))


def test_fit_takes_a_generator(study):
    sizes = {"draws": 20, "tune": 50, "chains": 1, "progressbar": False}
    one, two = (study.fit(random_seed=np.random.default_rng(5), **sizes) for _ in range(2))
    np.testing.assert_array_equal(one.idata.posterior["base"], two.idata.posterior["base"])
    assert one.record["seed"] == np.random.default_rng(5).integers(2**32)
