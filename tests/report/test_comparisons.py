"""The comparison with a paper in the terminal, in exports and in the report."""

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import epibayes as eb
from epibayes.cli import main, overview

FIGURES = [
    eb.Published("R0", "2.4", interval=(2.0, 2.8), source="Table 1"),
    eb.Published("beta", "0.60", sd=0.1, geweke=0.987, estimate=True, caveat="We chose its prior."),
    eb.Published("peak", 5000, "max(I)", relation="<"),
]


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def fits(sir_fit):
    """The same draws under two likelihoods, with beta half as high again in the second."""
    study = sir_fit.study.replace(published=FIGURES, caveats=[f"Number {i}." for i in range(5)])
    posterior = sir_fit._groups["posterior"]
    higher = sir_fit._groups | {"posterior": posterior.assign(beta=1.5 * posterior["beta"])}
    return {
        "default": eb.Fit(study, sir_fit._groups, sir_fit.record),
        "paper": eb.Fit(study.with_likelihood("chisq", cumulative=True), higher, sir_fit.record),
    }


@pytest.fixture(scope="module")
def saved(fits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    return [fit.save(folder / label) for label, fit in fits.items()]


def test_one_screen_has_one_table_three_caveats_and_the_way_to_the_rest(
    fits, saved, capsys, monkeypatch
):
    monkeypatch.setenv("COLUMNS", "120")
    overview.brief(fits["default"], saved[0])
    text = capsys.readouterr().out
    lines = text.splitlines()
    assert lines[0].startswith("Converged")
    (header,) = (line for line in lines if line.startswith("name"))
    assert header.split()[-7:] == ["P", "overlap", "width", "R-hat", "ESS", "MC", "error"]
    assert "2.4 (2 to 2.8)" in text
    assert any(line.startswith("gamma") for line in lines)
    assert sum(line.startswith(("Caveat:", "Warning:")) for line in lines) == 3
    assert "--full" in text
    assert "Number 4." not in text
    assert "Number 4." in run("summary", saved[0], "--full").stdout


def test_a_narrow_window_drops_columns_and_says_so(fits, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "88")
    overview.brief(fits["default"])
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 88
    assert "A wider window also shows: width" in text


@pytest.mark.parametrize(
    ("style", "bound", "mark"),
    [("markdown", r"\< 5000", "beta †"), ("latex", r"\textless{} 5000", r"beta \dag{}")],
)
def test_an_export_keeps_bounds_and_caveats(saved, style, bound, mark):
    text = run("compare", saved[0], "--format", style).stdout
    assert bound in text
    assert mark in text
    assert "We chose its prior." in text
    assert style == "markdown" or text.isascii()


def test_two_fits_share_one_table_that_says_what_differs(fits, saved, tmp_path):
    table = eb.compare_published(fits)
    medians = table.loc["beta", "median"]
    assert medians["paper"] / medians["default"] == pytest.approx(1.5)
    meaning = " ".join(table.attrs["meaning"])
    assert "'paper' fits running totals" in meaning
    assert "depend on the likelihood" in meaning
    text = run("compare", *saved, "--only", "Table 1", "--plot", tmp_path / "forest.svg").stdout
    assert text.count("2.4 (2 to 2.8)") == 1
    assert "fits running totals" in text
    assert "\nbeta" not in text
    assert (tmp_path / "forest.svg").exists()


def test_two_fits_share_one_forest_plot(fits):
    ax = eb.plot.comparison(fits, "beta", relative=False)
    drawn = {line.get_label().partition(":")[0]: line.get_xdata()[0] for line in ax.lines}
    expected = {label: fit.compare().loc["beta", "median"] for label, fit in fits.items()}
    assert drawn == pytest.approx({"Published": 0.6, **expected})
    assert [label.get_text() for label in ax.get_yticklabels()] == ["beta †"]
    plt.close(ax.figure)


def test_the_report_has_the_other_fit_the_papers_diagnostics_and_the_scenarios(saved):
    run("report", saved[0], "--beside", saved[1])
    page = (saved[0] / "report.html").read_text(encoding="utf-8")
    for text in (
        "fits running totals",
        "their Geweke",
        "0.987",
        "We chose its prior",
        "distancing",
    ):
        assert text in page
    assert "0.987" in run("report", saved[0], "--table", "diagnostics", "--format", "latex").stdout


def test_a_scenarios_distribution_is_that_of_its_outcome(sir_fit):
    ax = eb.plot.distributions(sir_fit, "infections")
    medians = sir_fit.counterfactual()["median"].xs("infections", level="outcome")["distancing"]
    assert ax.lines[0].get_xdata() == pytest.approx(medians[["baseline", "scenario"]], rel=1e-3)
    plt.close(ax.figure)


def test_what_cannot_be_compared_is_refused(fits, saved):
    fit = fits["default"]
    with pytest.raises(eb.EpibayesError, match="different studies"):
        eb.compare_published([fit, eb.Fit(fit.study.replace(name="x"), fit._groups, fit.record)])
    assert "Did you mean 'beta'" in run("compare", saved[0], "--only", "betta").stderr
