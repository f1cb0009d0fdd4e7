"""A system inside the user's own PyMC model, under PyMC's own samplers."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from epibayes.errors import EpibayesWarning

pytestmark = pytest.mark.slow

DAYS = np.arange(1, 13)
START = {"S": 990, "I": 10}
CASES = np.array([7, 12, 14, 25, 30, 47, 57, 79, 85, 98, 92, 88])
OPTIONS = {"chains": 2, "cores": 2, "progressbar": False, "compute_convergence_checks": False}


def build(sir, steps):
    with pm.Model() as model:
        beta = pm.LogNormal("beta", -0.5, 0.2)
        path = sir.solve(DAYS, START, {"beta": beta, "gamma": 0.2, "N": 1000}, steps=steps)
        pm.Poisson("cases", path["infection"], observed=CASES)
    return model, path


@pytest.fixture(scope="module")
def exact(sir):
    """The posterior mean and sd of beta, by quadrature."""
    grid = np.linspace(0.55, 0.66, 111)
    log_density = stats.lognorm.logpdf(grid, 0.2, scale=np.exp(-0.5))
    for i, beta in enumerate(grid):
        table = sir.simulate(DAYS, START, {"beta": beta, "gamma": 0.2, "N": 1000}, steps=4)
        log_density[i] += stats.poisson.logpmf(CASES, table["infection"]).sum()
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def assert_close(idata, exact):
    """Within four standard errors, for an effective sample of at least 150."""
    draws = idata.posterior["beta"].values
    assert draws.mean() == pytest.approx(exact[0], abs=4 * exact[1] / np.sqrt(150))
    assert draws.std() == pytest.approx(exact[1], rel=4 / np.sqrt(2 * 150))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_nuts_on_two_cores(sir, exact, method):
    model, path = build(sir, steps=4)
    with model:
        idata = pm.sample(
            300, tune=200, nuts_sampler="pymc", mp_ctx=method, random_seed=1, **OPTIONS
        )
    assert_close(idata, exact)
    assert path.check_steps(idata, draws=3) < 1e-4
    with pytest.warns(EpibayesWarning, match="Solve with steps=16"):
        path.check_steps(idata, draws=3, tolerance=1e-9)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_smc_on_two_cores(sir, exact, method):
    with build(sir, steps=4)[0]:
        assert_close(pm.sample_smc(300, mp_ctx=method, random_seed=1, **OPTIONS), exact)
