import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pytest

import epibayes as eb


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_the_fit_shows_the_data_on_real_dates(sir_fit):
    (ax,) = eb.plot.fit(sir_fit, until="2022-04-20")
    cases = sir_fit.study.data["cases"].dropna()
    np.testing.assert_array_equal(line(ax, "Data").get_ydata(), cases)
    assert ax.get_ylabel() == "cases per day"
    assert str(matplotlib.dates.num2date(ax.dataLim.x1).date()) == "2022-04-20"
    band = ax.collections[0].get_paths()[0]
    points = np.column_stack([matplotlib.dates.date2num(cases.index), cases])[1:]
    assert band.contains_points(points).mean() > 0.75


def test_plots_draw_on_the_axes_given(sir_fit):
    _, (left, right) = plt.subplots(1, 2)
    assert eb.plot.trajectories(sir_fit, {"$ill": "I"}, log=True, ax=left) is left
    assert eb.plot.reproduction_number(sir_fit, ax=right) is right
    assert len(plt.get_fignums()) == 1
    median = sir_fit.summary().loc["R0", "median"]
    np.testing.assert_allclose(line(right, "Rc, everyone susceptible").get_ydata(), median)
    assert line(right, "Effective").get_ydata()[-1] < 1
    with pytest.raises(eb.EpibayesError, match="needs 3 axes"):
        eb.plot.priors(sir_fit, ax=[left, right])


def test_a_counterfactual_leaves_the_fit_on_its_date(sir_fit):
    ax = eb.plot.counterfactual(sir_fit, "distancing", "cumsum(infection)")
    changed, fitted = (line(ax, label).get_ydata() for label in ("distancing", "As fitted"))
    np.testing.assert_array_equal(changed[:10], fitted[:10])
    assert (changed[10:] < fitted[10:]).all()


def test_the_forest_plot_is_relative_to_the_published_value(sir_fit):
    ax = eb.plot.comparison(sir_fit)
    published, posterior = (bars.get_segments()[0][:, 0] for bars in ax.collections)
    assert published == pytest.approx(np.array([2.0, 2.8]) / 2.4)
    assert posterior == pytest.approx(sir_fit.compare().loc["R0", ["q2.5", "q97.5"]].values / 2.4)


def test_tables_plot_their_medians(sir_fit):
    table = sir_fit.counterfactual()
    ax = eb.plot.outcomes(table, "infections", "averted")
    averted = table.loc[("distancing", "infections", "averted"), "median"]
    assert ax.lines[0].get_xdata() == pytest.approx([100 * averted])
    ax = eb.plot.sensitivity(sir_fit.sensitivity(parameters=["beta", "gamma"]))
    assert sorted(ax.lines[0].get_xdata()) == pytest.approx([-1, 1])


def test_priors_are_wider_than_posteriors(sir_fit):
    (ax,) = eb.plot.priors(sir_fit, "beta")
    prior, posterior = (area.get_paths()[0].get_extents().width for area in ax.collections)
    assert prior > 2 * posterior


def test_a_diagram_has_every_compartment_apart_and_every_flow():
    system = eb.System(
        birth=" -> S: mu",
        infection="S -> I: b * S * I",
        cure="I -> S: g * I",
        death="I -> : d * I",
        vaccination="S -> V: v * S",
        breakthrough="V -> I: e * V * I",
        infected=["I"],
    )
    ax = eb.plot.system(system)
    texts = {text.get_text(): text.get_position() for text in ax.texts}
    assert {*system.compartments, *system.flows} <= set(texts)
    assert len({texts[name] for name in system.compartments}) == 3
    assert sum(hasattr(text, "arrow_patch") for text in ax.texts) == 6


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: eb.plot.fit(fit, "case"), "Did you mean 'cases'"),
        (lambda fit: eb.plot.priors(fit, "betta"), "Did you mean 'beta'"),
        (lambda fit: eb.plot.trajectories(fit, "max(I)"), "not one curve"),
    ],
)
def test_a_wrong_name_is_explained(sir_fit, draw, message):
    with pytest.raises(eb.EpibayesError, match=message):
        draw(sir_fit)
