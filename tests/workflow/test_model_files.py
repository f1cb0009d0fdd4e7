import codecs
import contextlib
import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import epibayes as eb
from epibayes.simulation.draws import Draws

EXAMPLES = Path(__file__).parents[2] / "examples"
SCHOOL = (EXAMPLES / "boarding-school.toml").read_text(encoding="utf-8")
IN_BED = pd.DataFrame({"date": pd.date_range("1978-01-22", periods=4), "in_bed": [2, 9, 31, 80]})
VALUES = {"beta": 1.7, "gamma": 0.5, "inv_phi": 0.1}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model.toml"

    def read(text, data=None, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return eb.read_model(path, data, **options)

    return read


def school(*changes):
    text = SCHOOL
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def solved(slopes, initial, times):
    options = {"t_eval": times, "rtol": 1e-11, "atol": 1e-11}
    return scipy.integrate.solve_ivp(slopes, (0, times[-1]), initial, "DOP853", **options).y


def test_the_boarding_school_file_means_what_it_says(read):
    def slopes(_, y):
        return [-1.7 * y[0] * y[1] / 763, 1.7 * y[0] * y[1] / 763 - 0.5 * y[1]]

    ill = solved(slopes, [762, 1], np.arange(1, 5))[1]
    expected = scipy.stats.nbinom.logpmf(IN_BED["in_bed"], 10, 10 / (10 + ill)).sum()
    point = read(SCHOOL, IN_BED.assign(remark="x", other=-0.5)).at(VALUES)
    assert point.log_likelihood() == pytest.approx(expected, abs=1e-5)
    assert point.evaluate("R0") == pytest.approx(3.4)


@pytest.mark.slow
def test_the_boarding_school_posterior_matches_integration_on_a_grid(others_file):
    data = others_file("outside/boarding_school_1978.csv")
    study = eb.read_model(EXAMPLES / "boarding-school.toml", data)
    fit = study.fit(seed=1, progressbar=False)
    r0 = fit.summary().loc["R0"]
    assert fit.diagnose().converged
    assert r0["mean"] == pytest.approx(3.222, abs=4 * r0["mcse"])
    draws = np.ravel(fit.evaluate("R0"))
    error = np.sqrt(0.025 * 0.975 / r0["ess_tail"])
    assert [(draws < 2.737).mean(), (draws > 3.826).mean()] == pytest.approx(
        [0.025] * 2, abs=4 * error
    )


def test_the_consett_chain_gives_its_published_log_likelihood(others_file):
    data = others_file("outside/consett_measles_1948.csv")
    point = eb.read_model(EXAMPLES / "consett-measles.toml", data).at()
    assert point.log_likelihood(particles=5000, seed=1) == pytest.approx(-104.3, abs=0.5)


def test_predators_and_prey_with_a_row_at_the_start():
    times = np.array([0, 0.5, 2, 2.25, 7])
    data = pd.DataFrame({"t": times, "hare": [30, 41.5, 66, 70, 21], "lynx": [4, 4.2, 9, 12, 15.5]})
    values = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024, "hare_0": 34, "lynx_0": 6}
    study = eb.read_model(EXAMPLES / "predator-prey.toml", data)
    path = solved(
        lambda _, y: [(0.55 - 0.028 * y[1]) * y[0], (0.024 * y[0] - 0.8) * y[1]], [34, 6], times
    )
    expected = scipy.stats.lognorm.logpdf(
        data[["hare", "lynx"]].T, [[0.2], [0.3]], scale=path
    ).sum()
    point = study.at(values, sigma_hare=0.2, sigma_lynx=0.3)
    assert point.log_likelihood() == pytest.approx(expected, abs=1e-4)
    assert "R0" not in study.reported


@pytest.mark.parametrize("name", ["lambda", "E", "pi", "in", "None", "print", "exp", "N_", "β"])
def test_any_word_can_name_a_parameter(read, name):
    study = read(school('beta = "', f'"{name}" = "', "beta *", f"{name} *"), IN_BED)
    point = study.at({"pi_" if name == "pi" else name: 1.7}, gamma=0.5)
    assert point.evaluate("R0") == pytest.approx(3.4)


@pytest.mark.parametrize("name", ["I", "recovery", "gamma", "R0", "stage", "in bed", "ill/day"])
def test_any_word_can_name_a_series(read, name):
    text = school("observe.in_bed", f'observe."{name}"')
    study = read(text, IN_BED.rename(columns={"in_bed": name}))
    point = study.at(VALUES)
    assert point.log_likelihood() == read(SCHOOL, IN_BED).at(VALUES).log_likelihood()
    assert list(point.simulate()) == [name]
    assert len(point.counterfactual(scale={"beta": 0.5}))


@pytest.mark.parametrize(
    "text",
    [
        codecs.BOM_UTF8 + SCHOOL.replace("\n", "\r\n").encode(),
        SCHOOL.encode("utf-16"),
        SCHOOL.replace(" = ", "\xa0= "),
        "format = 1\n" + SCHOOL,
        school("N - 1", "N − 1", "gamma * I", "gamma × I"),
        school("1978-01-21", '"1978-01-21"'),
        school("1978-01-21", "1978-01-21T00:00:00"),
        school("start =", "# start =", "column =", "# column ="),
        school("763", "7.63e2", "I = 1", 'I = "1"', '["I"]', '"I"'),
        school('"N - 1"', '"N - I"', "/ N", "/ alive", "N = 763", 'N = 763\nalive = "S + I + R"'),
        school("Exponential(lam=5)", "pm.Exponential(5)"),
    ],
    ids=lambda _: "",
)
def test_other_spellings_give_the_same_likelihood(read, text):
    expected = read(SCHOOL, IN_BED).at(VALUES).log_likelihood()
    assert read(text, IN_BED).at(VALUES).log_likelihood() == pytest.approx(expected)


def test_the_file_names_its_data_and_their_options(read, tmp_path):
    (tmp_path / "ill.csv").write_text(
        "day;Krank;school\n22.01.1978;2;a\n23.01.1978;9;a\n23.01.1978;4;b\n"
    )
    path = tmp_path / "model.toml"
    table = '[data]\nfile = "ill.csv"\ncolumns = { in_bed = "Krank" }\nwhere = { school = "a" }\n'
    path.write_text(school('"date"', '"day"') + table)
    study = eb.read_model(path)
    assert study.data["in_bed"].tolist() == [2, 9]
    assert eb.read_model(path, where={"school": "b"}).data["in_bed"].tolist() == [4]
    assert eb.read_model(path, study.data).data.equals(study.data)


def test_rows_without_data_follow_every_and_end(read):
    weekly = read(school("[time]", '[time]\nevery = "week"\nend = 1978-02-12')).at(VALUES).path()
    daily = read(SCHOOL).at(VALUES).path()
    assert len(daily) == 100
    assert weekly.index.strftime("%m-%d").tolist() == ["01-28", "02-04", "02-11"]
    assert weekly["infection"].iloc[1] == pytest.approx(
        daily["infection"].iloc[7:14].sum(), rel=1e-5
    )
    assert len(read(school("[time]", "[time]\nend = 1978-01-23"), IN_BED).fitted_index) == 2


def test_schedules_scenarios_and_published_figures(read):
    study = read(
        school(
            'beta = "',
            'beta = { schedule = "stages", values = ["b", "b / 2"], breaks = [1978-01-23] }\nb = "',
        )
        + """
        [derived]
        days = "1 / gamma"
        [scenarios.late]
        move = { 1978-01-23 = 1978-01-24 }
        [published]
        b = { value = 1.70, interval = [1.6, 1.8] }
        R0 = 3.30
        second = { value = 1.7, expression = "Rc[1]" }
        [published_values]
        gamma = 0.5
        """,
        IN_BED,
    )
    verdicts = study.reproduce().set_index("name")["verdict"].to_dict()
    assert verdicts == {"R0": "differs", "second": "reproduced"}
    assert study.published[1].rounding == 0.005
    assert study.at().evaluate("beta", "late").tolist() == [1.7, 1.7, 1.7, 0.85]
    assert eb.Study.from_dict(json.loads(json.dumps(study.to_dict()))).to_dict() == study.to_dict()


def test_walks_and_surveillance_are_written_as_in_python(read):
    walk = {"schedule": "random_walk", "initial": "LogNormal(mu=0.5, sigma=0.2)", "every": 2}
    seen = {"mean": "infection", "reporting": "Beta(2, 2)", "delay": "Gamma(mu=2, sigma=1)"}
    text = SCHOOL.partition("[observe")[0] + f"[observe]\nin_bed = {toml(seen)}"
    study = read(text.replace('"TruncatedNormal(mu=2, sigma=1, lower=0)"', toml(walk)), IN_BED)
    python = read(SCHOOL, IN_BED).with_parameters(beta=eb.random_walk(walk["initial"], every=2))
    assert study.to_dict() == python.replace(observe={"in_bed": eb.Observation(**seen)}).to_dict()
    assert {"beta_steps", "beta_sigma", "reporting_in_bed"} < study.definitions.priors.keys()
    assert "beta_sigma" not in study.with_parameters(beta_sigma=0.1).definitions.priors


def test_strata_and_erlang_stages():
    study = eb.read_model(EXAMPLES / "age-groups.toml")
    assert study.definitions.priors["susceptibility"].dims == ("age",)
    point = study.at(beta=0.03, susceptibility=[0.5, 1], I_0=[3, 4])
    size, contacts = np.array([30_000, 70_000]), np.array([[12, 7], [3, 9]])
    matrix = 0.03 * 5 * np.array([[0.5], [1]]) * contacts * size[:, None] / size
    assert point.evaluate("R0") == pytest.approx(max(np.linalg.eigvals(matrix)))
    assert (
        Draws.of(study, {k: v[None] for k, v in point.values.items()}, 1)
        .run()
        .initial["S_old"]
        .item()
        == 69_996
    )
    halved = point.evaluate("R0", eb.Scenario(scale={"susceptibility": 0.5}))
    assert halved == pytest.approx(point.evaluate("R0") / 2)
    assert eb.Study.from_dict(study.to_dict()).to_dict() == study.to_dict()


MISTAKES = [
    ("beta * S", "bta * S", "line 9, flows.infection", "Did you mean 'beta'"),
    ("gamma * I", "gamma I", "flows.recovery", "every product has its *"),
    ("gamma * I", "expp(gamma) * I", "flows.recovery", "Did you mean 'exp'"),
    ("I -> R:", "I - R:", "flows.recovery", "not of the form"),
    ('["I"]', '["i"]', "system.infected", "Did you mean 'I'"),
    ('"ode"', '"chian"', "system.process", "Did you mean 'chain'"),
    ("# steps = 4", "steps = 0", "system.steps", "positive number"),
    ("# steps = 4", "steps = true", "system.steps", "takes a number, not true"),
    ("# steps = 4", "start = 0", "system.start", "belongs under [time]"),
    ("[parameters]", "[priors]", "line 16, priors", "Did you mean 'parameters'"),
    ("[system]", "format = 2\n[system]", "format", "Upgrade"),
    ('S = "N - 1"', "S = N - 1", "line 13", "Put text in quotes"),
    ('S = "N - 1"', "S = “N - 1”", "line 13", "straight quotes"),
    ('S = "N - 1"', 's = "N - 1"', "initial.s", "Did you mean 'S'"),
    ('S = "N - 1"', 'S = "rnd(N)"', "initial.S", "Did you mean 'round'"),
    ("[parameters]", 'R = "R0"\n[parameters]\nR0 = 5', "parameters.R0", "hide the reproduction"),
    ("N = 763", "N = [.5]", "line 17", "leading zero"),
    ("1978-01-21", "0", "time.start", "both as dates"),
    ("I = 1", "I = -1", "initial.I", "negative"),
    ("I = 1", "I = 1\nI = 2", "line 15", "twice"),
    ("N = 763", "N = nan", "parameters.N", "finite number"),
    ("N = 763", 'N = "2 * N"', "parameters.N", "circle"),
    ("N = 763", "N = 763\nI = 1", "parameters.I", "names a compartment and a parameter"),
    ("N = 763", "N = { values = [1, 2] }", "parameters.N", 'schedule = "stages"'),
    (
        "N = 763",
        'N = { schedule = "stages", values = [1], breaks = [1978-01-23] }',
        "N",
        "2 values",
    ),
    (
        "N = 763",
        'N = { schedule = "stages", values = [1, 2], breaks = [3] }',
        "N",
        "a date such as",
    ),
    ("Exponential", "Exponental", "parameters.inv_phi", "Did you mean 'Exponential'"),
    ("Exponential", "exponential", "parameters.inv_phi", "write 'Exponential'"),
    ("lam=5", "rate=5", "parameters.inv_phi", "Did you mean 'lam'"),
    ("1978-01-21", "21/01/1978", "line 24", "Write a date as"),
    ("1978-01-21", "1978-01-23", "time.start", "before the start"),
    ('mean = "I"', 'mean = "Ill"', "observe.in_bed.mean", "'Ill', which is not defined"),
    ('mean = "I"', "", "observe.in_bed", "lacks 'mean'"),
    ('"negbin"', '"negbinom"', "observe.in_bed.likelihood", "Did you mean 'negbin'"),
    ("alpha =", "alfa =", "observe.in_bed.alfa", "Did you mean 'alpha'"),
    ('"1 / inv_phi"', '"Gama(2, 1)"', "observe.in_bed", "Did you mean 'Gamma'"),
    ("[time]", "[data]\nshet = 1\n[time]", "data.shet", "Did you mean 'sheet'"),
    ("[time]", "[scenarios.a]\nscale = { bta = 2 }\n[time]", "scenarios.a", "Did you mean 'beta'"),
    ("[time]", '[[published]]\nname = "R9"\nvalue = 1\n[time]', "published", "'R9'"),
]


@pytest.mark.parametrize(("old", "new", "place", "remedy"), MISTAKES)
def test_a_mistake_is_reported_with_its_key_and_a_remedy(
    read, monkeypatch, old, new, place, remedy
):
    monkeypatch.setattr("epibayes.cache.load", lambda _: pytest.fail("something compiled"))
    with pytest.raises(eb.EpibayesError) as caught:
        read(school(old, new), IN_BED)
    first, _, rest = str(caught.value).partition("\n")
    assert place in first
    assert remedy in rest


@pytest.mark.parametrize(
    "code", ["open('{}', 'w')", "__import__('os').mkdir('{}')", "CustomDist(open('{}', 'w'))"]
)
@pytest.mark.parametrize("place", ["gamma * I", "N - 1", "Exponential(lam=5)", "1 / inv_phi"])
def test_a_file_cannot_run_code(read, tmp_path, code, place):
    with pytest.raises(eb.EpibayesError):
        read(school(place, code.format((tmp_path / "made").as_posix())), IN_BED)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("#" * 2_000_001, "2,000,000 bytes"),
        ("a = " + "[" * 2000 + "]" * 2000, "nested"),
        (school("N - 1", "1 + " * 300 + "1"), "more than 250 deep"),
        ("[flows]\n" + "\n".join(f'f{i} = "a{i} -> b{i}: 1"' for i in range(251)), "limit is 500"),
        (
            school(
                "N = 763",
                'N = "a99"\na0 = 1\n' + "\n".join(f'a{i + 1} = "a{i}"' for i in range(99)),
            ),
            "60",
        ),
        (school("[time]", "[time]\nevery = 1e-6\nend = 1979-01-01"), "over the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_limits(read, text, limit):
    with pytest.raises(eb.EpibayesError, match=limit):
        read(text)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def places(table, key=()):
    for name, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield (*key, name)
        if isinstance(value, dict | list):
            yield from places(value, (*key, name))


RICH = (EXAMPLES / "age-groups.toml").read_text(encoding="utf-8")
VOCABULARY = (
    "S I beta gamma N t R0 age young old stages random_walk chain normal start end values breaks "
    "schedule mean value set scale then kind every delay weekday interval file 2024-01-05 week "
    "Normal(0,1) S[2] max(I) 1/0 I* "
)
WORDS = st.sampled_from(VOCABULARY.split(" "))
LEAVES = WORDS | st.booleans() | st.sampled_from([0, 1, -1, 2, 0.5, 1e300, 10**18, np.inf, np.nan])
ANYTHING = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=250)
@given(st.data())
def test_any_value_anywhere_gives_a_study_or_our_own_error(read, data):
    text, table = data.draw(st.sampled_from([(SCHOOL, IN_BED), (SCHOOL, None), (RICH, None)]))
    node = document = tomllib.loads(text)
    *path, last = data.draw(st.sampled_from(list(places(document))))
    for step in path:
        node = node[step]
    if isinstance(node, dict) and data.draw(st.booleans()):
        last = data.draw(WORDS)
    node[last] = data.draw(ANYTHING)
    with contextlib.suppress(eb.EpibayesError):
        study = read("\n".join(f"{json.dumps(k)} = {toml(v)}" for k, v in document.items()), table)
        assert repr(eb.Study.from_dict(json.loads(json.dumps(study.to_dict())))) == repr(study)


@settings(max_examples=150)
@given(
    st.integers(0, len(SCHOOL)), st.integers(0, 8), st.text("\"'[]{}=.,:#\n-^()1e I\\é", max_size=3)
)
def test_any_slip_of_the_keyboard_gives_a_study_or_our_own_error(read, at, removed, typed):
    with contextlib.suppress(eb.EpibayesError):
        assert repr(read(SCHOOL[:at] + typed + SCHOOL[at + removed :])).startswith("model")
