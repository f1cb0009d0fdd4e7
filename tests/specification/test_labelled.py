"""Values by stratum from files, and observations repeated over strata and units."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epibayes as eb

MODEL = """
[flows]
arrival = "-> X: mix(contacts, N)"
[strata.age]
labels = ["0-17", "18-64", "65+"]
vary = ["N"]
[parameters]
N = { file = "people.csv" }
contacts = { file = "contacts.csv" }
"""
PEOPLE = "age,people\n65+,100\n0-17,1\n18-64,10\nTotal,111\n"
CONTACTS = ",65+,0-17,18-64\n18-64,6,4,5\n0-17,3,1,2\n65+,9,7,8\n"
MATRIX = np.arange(1, 10).reshape(3, 3)
LABELS = ["0-17", "18-64", "65+"]
COLUMNS = ["y_0_17", "y_18_64", "y_65_plus"]
DATA = pd.DataFrame([[30, 70, 95], [35, 60, 99]], pd.Index([1, 2], name="time"), COLUMNS)


@pytest.fixture
def read(tmp_path):
    def read(model=MODEL, data=None, **files):
        for name, text in ({"people": PEOPLE, "contacts": CONTACTS} | files).items():
            (tmp_path / f"{name}.csv").write_text(text)
        (tmp_path / "model.toml").write_text(model)
        return eb.read_model(tmp_path / "model.toml", data)

    return read


@pytest.mark.parametrize(
    "contacts",
    [
        CONTACTS,
        "Contacts a day\n\nage;0–17;18–64;65 plus\n0–17;1,0;2;3\n18–64;4;5;6\n65 plus;7;8;9\n",
        '"X0.17" "X18.64" "X65plus"\n"0-17" 1 2 3\n"18-64" 4 5 6\n"65+" 7 8 9\n',
        "from,to,n\n"
        + "".join(
            f"{a},{b},{MATRIX[i, j]}\n" for j, b in enumerate(LABELS) for i, a in enumerate(LABELS)
        ),
    ],
)
def test_rows_and_columns_are_matched_by_label(read, contacts):
    study = read(contacts=contacts)
    np.testing.assert_array_equal(study.parameters["contacts"], MATRIX)
    np.testing.assert_array_equal(study.parameters["N"], [1, 10, 100])


def test_a_study_carries_the_values(read, tmp_path):
    saved = pickle.dumps(read(MODEL.replace('contacts.csv"', 'contacts.csv", transpose = true')))
    (tmp_path / "contacts.csv").unlink()
    np.testing.assert_array_equal(pickle.loads(saved).parameters["contacts"], MATRIX.T)


def test_an_initial_state_and_a_drift_for_each_label(read):
    walk = '{ schedule = "random_walk", initial = 1, sigma = 0.1 }'
    own = ", ".join(f'"{label}" = {walk}' for label in LABELS)
    model = MODEL.replace('N = { file = "people.csv" }', f"N = {{ {own} }}")
    study = read(model + '[initial]\nX = { file = "people.csv" }')
    np.testing.assert_array_equal(study.initial["X"], [1, 10, 100])
    assert list(study.definitions.priors) == ["N_0_17_steps", "N_18_64_steps", "N_65_plus_steps"]


def test_one_column_and_some_rows_can_be_chosen(read):
    people = "land,age,men,all\n" + "".join(
        f"{land},{age},0,{k + i}\n"
        for land, k in (("A", 1), ("B", 5))
        for i, age in enumerate(LABELS)
    )
    model = MODEL.replace('people.csv"', 'people.csv", column = "all", where = { land = "B" }')
    np.testing.assert_array_equal(read(model, people=people).parameters["N"], [5, 6, 7])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"people": PEOPLE.replace("65+", "60+")}, "(?s)line 8.*No row has the label '65\\+'"),
        ({"people": PEOPLE + "65+,3\n"}, "2 rows for 65"),
        ({"people": "age,a,b\n65+,1,2\n0-17,1,2\n18-64,1,2\n"}, "which `column`"),
        ({"contacts": CONTACTS.replace(",8", ",")}, "Row 4, column '18-64'"),
        ({"contacts": CONTACTS.replace(",65+,", ",old,")}, "No column has the label '65\\+'"),
        ({"contacts": "1,2,3\n4,5,6\n7,8,9\n"}, "contacts.csv"),
    ],
)
def test_mistakes_name_the_file_and_the_label(read, files, message):
    with pytest.raises(eb.EpibayesError, match=message):
        read(**files)


def test_rows_that_are_left_out_are_named(read):
    with pytest.warns(eb.EpibayesWarning, match="leaves out the rows for 'unknown'"):
        read(people=PEOPLE + "unknown,4\n")


OBSERVE = '[observe.y]\nby = "age"\nmean = "arrival"\n'
ARRIVALS = MATRIX @ [1, 10, 100]


def test_a_prior_is_shared_by_strata_unless_it_varies(read):
    settings = (
        'reporting = "Beta(alpha=1, beta=9)"\nalpha = "Exponential(lam=1)"\nvary = "reporting"'
    )
    study = pickle.loads(pickle.dumps(read(MODEL + OBSERVE + settings, DATA)))
    assert {k: v.dims for k, v in study.definitions.priors.items()} == {
        "alpha_y": (),
        "reporting_y": ("age",),
    }
    mean = ARRIVALS * [0.1, 0.2, 0.3]
    wanted = stats.nbinom(5, 5 / (5 + mean)).logpmf(DATA).sum()
    assert study.at(alpha_y=5, reporting_y=[0.1, 0.2, 0.3]).log_likelihood() == pytest.approx(
        wanted
    )


@pytest.mark.parametrize(
    "written",
    [
        OBSERVE + "reporting = [0.1, 0.2, 0.3]",
        OBSERVE + 'reporting = { "65+" = 0.3, "0-17" = 0.1, "18-64" = 0.2 }',
        "share = [0.2, 0.4, 0.6]\n" + OBSERVE + 'reporting = "share / 2"',
    ],
)
def test_a_setting_can_be_given_for_each_label(read, written):
    study = read(MODEL + written + '\nlikelihood = "poisson"', DATA)
    wanted = stats.poisson(ARRIVALS * [0.1, 0.2, 0.3]).logpmf(DATA).sum()
    assert study.at().log_likelihood() == pytest.approx(wanted)


def test_shares_by_stratum_are_multinomial(read):
    study = read(MODEL + OBSERVE + 'likelihood = "multinomial"\nreporting = [1, 1, 0.5]', DATA)
    weights = ARRIVALS * [1, 1, 0.5]
    wanted = stats.multinomial([195, 194], weights / weights.sum()).logpmf(DATA.to_numpy()).sum()
    assert study.at().log_likelihood() == pytest.approx(wanted)
    simulated = study.at().simulate(seed=1)
    assert list(simulated.sum(axis=1)) == list(DATA.sum(axis=1))


def test_units_take_values_by_label_and_have_their_own_errors():
    observe = eb.Observation(
        "arrival", "normal", by="town", column="{}", sigma="HalfNormal(sigma=1)", vary=["sigma"]
    )
    study = eb.Study(
        eb.System(arrival="-> X: rate"),
        parameters={"rate": pd.Series({"y_65_plus": 90, "y_0_17": 30, "y_18_64": 60})},
        initial={},
        observe={"cases": observe},
        data=DATA,
        coords={"town": COLUMNS},
        process={"kind": "units", "over": "town"},
    )
    wanted = stats.norm([30, 60, 90], [1, 2, 3]).logpdf(DATA).sum()
    assert study.at(sigma_cases=[1, 2, 3]).log_likelihood() == pytest.approx(wanted)


def test_a_model_file_takes_covariates_from_its_data_or_from_other_files(read):
    model = """
    [flows]
    arrival = "-> X: effort * people"
    [covariates]
    effort = "y_0_17"
    people = { file = "people.csv", column = "Count (all)", interpolation = "linear", time = "t" }
    [observe.y_18_64]
    mean = "arrival"
    """
    study = read(model, DATA, people="t,Count (all)\n0,0\n2,4\n")
    np.testing.assert_allclose(study.at(alpha_y_18_64=1).path()["arrival"], [30, 105], rtol=1e-6)
    with pytest.raises(eb.EpibayesError, match=r"(?s)line 6.*Did you mean 'interpolation'"):
        read(model.replace("interpolation", "interpolate"), DATA)


def test_each_stratum_has_its_own_introduction(read):
    model = """
    [flows]
    introduction = "-> I: seeds * pulse(arrival)"
    growth = "-> I: 0.1 * I"
    [strata.age]
    labels = ["0-17", "18-64", "65+"]
    vary = ["seeds", "arrival"]
    [parameters]
    seeds = { file = "people.csv" }
    arrival = "Uniform(lower=0, upper=20)"
    [time]
    end = 10
    """
    final = read(model).at(arrival=[2.5, 7, 12]).path().iloc[-1]
    wanted = [np.exp(0.75), 10 * np.exp(0.3), 0]
    np.testing.assert_allclose(final[["I_0_17", "I_18_64", "I_65_plus"]], wanted, rtol=1e-5)
