"""`Density` against PyMC's own log-density, and the studies' densities on disk."""

import json
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytest
import scipy.stats

import epibayes as eb
from epibayes import cache
from epibayes.dynamics.solvers.kernel import failed_solves
from epibayes.inference.density.compiled import Density
from epibayes.inference.density.model import build_model
from epibayes.inference.plans import smooth

COUNTS = np.array([0, 3, 11, 250, 4])


def pymcs(model, density, jacobian=True):
    with pytensor.config.change_flags(cxx=""):
        stable = pytensor.compile.Mode("py", "stabilize")  # or the mixture underflows on PyMC 5
        function = model.compile_logp(jacobian=jacobian, mode=stable)

    def logp(x):
        parts = np.split(x, np.cumsum([int(np.prod(shape)) for shape in density.shapes]))
        named = zip(model.value_vars, parts, density.shapes, strict=False)
        return float(function({v.name: part.reshape(shape) for v, part, shape in named}))

    return logp


def assert_matches(density, logp, x):
    value, gradient = density(x)
    assert value == pytest.approx(logp(x), rel=1e-8)
    for direction in np.random.default_rng(0).standard_normal((3, len(x))):
        slope = (logp(x + 1e-6 * direction) - logp(x - 1e-6 * direction)) / 2e-6
        assert gradient @ direction == pytest.approx(slope, rel=1e-5, abs=1e-5)


@pytest.fixture(scope="module")
def varied():
    with pm.Model(coords={"group": list("abc")}) as model:
        scale = pm.HalfNormal("scale", 2)
        effects = pm.ZeroSumNormal("effects", scale, dims="group")
        shares = pm.Dirichlet("shares", np.array([2.0, 3, 4]))
        bounded = pm.Uniform("bounded", -scale, 1 + scale)
        rate = pm.TruncatedNormal("rate", bounded, 1, lower=0)
        size = pm.Gamma("size", 2, 0.1)
        walk = pm.GaussianRandomWalk("walk", 0, scale, init_dist=pm.Normal.dist(), shape=5)
        mean = 20 * rate * pm.math.exp(walk)
        pm.NegativeBinomial("counts", mu=mean, alpha=size, observed=pm.Data("y", COUNTS))
        pm.NegativeBinomial("failures", n=size, p=pm.Beta("p", 2, 3), observed=COUNTS)
        pm.NormalMixture("mixed", shares, effects, sigma=0.1, observed=[-1.0, 40.0])
        pm.Potential("extra", pm.logp(pm.StudentT.dist(4), bounded))
    return model, Density(model), np.random.default_rng(1).normal(0, 0.5, 14)


def test_it_is_pymcs_log_density(varied):
    model, density, x = varied
    assert density.to_dict() is not None
    assert_matches(density, pymcs(model, density), x)


def test_the_jacobian_can_be_left_out(varied):
    model, density, x = varied
    assert_matches(density.without_jacobian(), pymcs(model, density, False), x)


def test_constraining_and_unconstraining_are_inverses(varied):
    _, density, _ = varied
    x = np.random.default_rng(2).standard_normal((20, density.size))
    values = density.constrain(x)
    np.testing.assert_allclose(values["scale"], np.exp(x[:, 0]))
    np.testing.assert_allclose(values["shares"].sum(axis=1), 1)
    assert values["effects"].shape == (20, 3)
    assert (values["bounded"] > -values["scale"]).all()
    np.testing.assert_allclose(density.unconstrain(values), x, atol=1e-9)


def test_data_change_only_their_terms(varied):
    _, density, x = varied
    at = {name: value[0] for name, value in density.constrain(x[None]).items()}
    mean, before = 20 * at["rate"] * np.exp(at["walk"]), density(x)[0]
    terms = scipy.stats.nbinom(at["size"], at["size"] / (at["size"] + mean)).logpmf
    other = COUNTS[::-1]
    changed = density.with_data({"y": other})
    assert changed(x)[0] - before == pytest.approx(terms(other).sum() - terms(COUNTS).sum())
    assert density.with_data({"y": [-1, *COUNTS[1:]]})(x)[0] == -np.inf
    assert density(x)[0] == before
    with pytest.raises(eb.EpibayesError, match="no data z"):
        density.with_data({"z": 1})


def test_a_negative_binomial_of_huge_size_is_a_poisson():
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=8, alpha=pm.HalfFlat("size"), observed=COUNTS)
    value = Density(model).without_jacobian()(np.array([50.0]))[0]
    assert value == pytest.approx(scipy.stats.poisson(8).logpmf(COUNTS).sum(), abs=1e-3)


def test_an_improper_prior_may_have_dims():
    with pm.Model(coords={"group": list("abc")}) as model:
        pm.Normal("y", pm.HalfFlat("x", dims="group"), observed=[1.0, 2.0, 3.0])
    density = Density(model).without_jacobian()
    np.testing.assert_allclose(density(np.zeros(3))[1], [0, 1, 2])
    assert density.constrain(np.zeros((5, 3)))["x"].shape == (5, 3)


def test_a_discrete_variable_is_refused():
    with pm.Model() as model:
        pm.Poisson("count", 3)
    with pytest.raises(eb.EpibayesError, match="'count' is discrete"):
        Density(model)


@pytest.mark.slow
def test_a_graph_that_no_tape_can_hold_goes_through_numba():
    """If this fails in `compat.numba_function`, PyTensor has moved its compiled function."""
    with pm.Model() as model:
        x = pm.LogNormal("x", shape=3)
        pm.Normal("y", x[pm.Data("which", [0, 2])], observed=[1.0, 2.0])
    density, point = Density(model), np.array([0.1, -0.4, 0.7])
    assert density.to_dict() is None
    assert_matches(density, pymcs(model, density), point)
    model["which"].set_value(np.array([1, 1], dtype="int32"))
    assert_matches(density.with_data({"which": [1, 1]}), pymcs(model, density), point)


def test_a_study_has_pymcs_log_density_and_counts_failed_solves(sir_study):
    density = smooth.density_of(sir_study, 2)
    logp = pymcs(build_model(sir_study, 2), density)
    assert_matches(density, logp, np.log([0.5, 0.2]))
    before = failed_solves()
    value, gradient = density(np.array([9.0, 9.0]))
    assert (value, gradient.any(), failed_solves() - before) == (-np.inf, False, 1)


def test_a_coarser_tolerance_is_taken_only_if_allowed_and_harmless(sir_study):
    fixed = smooth.density_of(sir_study.replace(steps=None), 1)
    free = fixed.with_free_tolerance()
    x = np.log([0.6, 0.25]) + np.random.default_rng(0).normal(0, 0.02, (20, 2))
    assert fixed.slack_at(x) == 1
    assert (slack := free.slack_at(x)) > 1
    exact = smooth.density_of(sir_study, 32).rows(x)[0]
    assert 0 < abs(free.coarser(slack).rows(x)[0] - exact).max() < 0.003
    assert free.error(1e5, x) > 0.003


def test_the_gradient_is_right_where_steps_could_outgrow_stability():
    """Near an endemic level, accuracy alone allows steps under which fast errors grow."""
    system = eb.System(
        infection="S -> E: beta * S * I / 8e5",
        onset="E -> I: sigma * E",
        recovery="I -> R: gamma * I",
        waning="R -> S: R / 29",
    )
    point = {"beta": 0.571, "sigma": 0.679, "gamma": 0.467}
    blank = eb.Study(
        system,
        parameters=dict.fromkeys(point, "LogNormal(mu=0, sigma=1)"),
        initial={"S": 8e5, "E": 18},
        observe={"cases": eb.Observation("onset", alpha=8)},
        start=0,
        end=150,
    )
    study = blank.with_data(blank.at(point).simulate(seed=1))
    x = np.log([*point.values()]) + np.random.default_rng(0).normal(0, 0.03, (1000, 3))
    loose, tight = (smooth.density_of(study.replace(tolerance=t), 1) for t in (1e-5, 1e-10))
    assert abs(loose.rows(x)[1] - tight.rows(x)[1]).max() < 0.5


@pytest.fixture
def builds(monkeypatch, tmp_path, sir_study):
    """Count the models built, with an empty cache."""
    smooth.density_of(sir_study, 2)  # machine code stays in the usual cache
    calls = []
    monkeypatch.setattr(cache, "directory", lambda: tmp_path)
    monkeypatch.setattr(smooth, "_RECENT", type(smooth._RECENT)())
    monkeypatch.setattr(
        smooth, "build_model", lambda *a, **k: calls.append(1) or build_model(*a, **k)
    )
    return calls


def afresh(study, steps=2):
    smooth._RECENT.clear()
    return smooth.density_of(study, steps)(np.log([0.5, 0.2]))[0]


def test_other_data_and_scenarios_reuse_the_density_on_disk(builds, sir_study):
    other = sir_study.replace(
        data=sir_study.data + 1, scenarios={"less": eb.Scenario(scale={"beta": 0.5})}
    )
    first, second = afresh(sir_study), afresh(other)
    assert len(builds) == 1
    assert first != second == Density(build_model(other, 2))(np.log([0.5, 0.2]))[0]
    assert smooth.density_of(other, 2).model.free_RVs


def test_another_structure_does_not(builds, sir_study):
    gap = sir_study.data.copy()
    gap.iloc[-2] = np.nan
    prior = sir_study.replace(parameters={**sir_study.parameters, "beta": "LogNormal(0, 2)"})
    values = [afresh(study) for study in (sir_study, prior, sir_study.replace(data=gap))]
    assert len({*values, afresh(sir_study, 4)}) == len(builds) == 4


def test_a_damaged_density_is_built_again(builds, sir_study, tmp_path):
    value = afresh(sir_study)
    (file,) = tmp_path.glob("*.npz")
    whole = file.read_bytes()
    file.write_bytes(whole[:200] + bytes(len(whole) // 2) + whole[200 + len(whole) // 2 :])
    assert afresh(sir_study) == afresh(sir_study) == value
    assert len(builds) == 2


def test_another_process_builds_no_model_for_it(sir_study):
    value = afresh(sir_study)
    script = (
        "import json, sys, numpy, epibayes; from epibayes.inference.plans import smooth\n"
        "smooth.build_model = lambda *arguments, **options: sys.exit(1)\n"
        "density = smooth.density_of(epibayes.Study.from_dict(json.load(sys.stdin)), 2)\n"
        "print(density(numpy.log([0.5, 0.2]))[0])"
    )
    text = json.dumps(sir_study.to_dict())
    output = subprocess.check_output([sys.executable, "-c", script], input=text, text=True)
    assert float(output) == value


def test_a_covariate_is_part_of_the_structure(sir_study):
    def value(level):
        study = sir_study.replace(
            data=sir_study.data.assign(effort=level),
            parameters={**sir_study.parameters, "share": eb.covariate("effort")},
            observe={"cases": eb.Observation("share * infection", "poisson")},
        )
        return smooth.density_of(study, 2)(np.log([0.6, 0.25]))[0]

    assert value(0.3) > value(0.9) + 100
