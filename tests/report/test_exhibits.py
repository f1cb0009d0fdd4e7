import matplotlib.image
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epibayes as eb

Exhibit = eb.plot.Exhibit


def _epidemic(fit, figure):
    eb.plot.curves(fit, {"Ill": "I"}, ax=figure.subplots())
    return "A computed sentence."


def _impossible(fit, figure):
    fit.evaluate("nothing")


EXHIBITS = [
    Exhibit("Fig. 1", "Broken", "given a posterior", draw=_impossible),
    Exhibit("Fig. 2", "The epidemic", "given a posterior", "A note.", draw=_epidemic, height=2),
    Exhibit("Fig. 3", "A map", "out of reach", "We have no map."),
    Exhibit("Table 1", "Estimates", "given a posterior"),
]


def test_every_exhibit_is_made_or_explained(sir_fit, tmp_path, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "savefig.bbox", "tight")  # As PreliZ leaves it.
    study = sir_fit.study.replace(published=[eb.Published("R0", "2.4", source="Table 1")])
    fit, formats = eb.Fit(study, sir_fit._groups, sir_fit.record), ["png", "pdf", "svg"]
    with pytest.warns(eb.EpibayesWarning, match="Fig. 1 was not made"):
        paths = eb.plot.save_exhibits(EXHIBITS, fit, tmp_path / "new", formats, captions=False)
    files = {path.name: path for path in paths}
    assert list(files) == [
        *(f"fig2.{k}" for k in formats),
        "table1.md",
        "table1.tex",
        "captions.md",
    ]
    assert matplotlib.image.imread(files["fig2.png"]).shape[:2] == (600, 2160)
    assert b"/Type3" not in files["fig2.pdf"].read_bytes()
    assert "| R0 | 2.4 |" in files["table1.md"].read_text("utf-8")
    captions = files["captions.md"].read_text("utf-8")
    assert "A note. A computed sentence." in captions
    assert "Fig. 3 (out of reach). A map. We have no map." in captions


def test_an_exhibit_draws_in_a_notebook_with_its_caption(sir_fit):
    figure = EXHIBITS[1].plot(sir_fit)
    assert figure.get_supxlabel().startswith("Fig. 2 (given a posterior). The epidemic.")
    plt.close(figure)
    with pytest.raises(eb.EpibayesError, match="We have no map"):
        EXHIBITS[2].plot()


def test_bad_requests_are_refused_before_anything_is_written(sir_fit, tmp_path):
    with pytest.raises(eb.EpibayesError, match="Give a fit"):
        eb.plot.save_exhibits(EXHIBITS, None, tmp_path / "new")
    with pytest.raises(eb.EpibayesError, match="no figure format 'jpg'"):
        eb.plot.save_exhibits(EXHIBITS, sir_fit, tmp_path / "new", "jpg")
    assert not list(tmp_path.iterdir())


def test_curves_show_the_posterior_the_published_values_and_the_data(sir_fit):
    point, data = sir_fit.study.at(beta=0.5, gamma=0.25), sir_fit.study.data["cases"]
    curves = {"Distancing": ("I", "distancing")}
    ax = eb.plot.curves(sir_fit, curves, published=point, data=data, start="2022-03-05")
    ours, papers, _, seen = (line.get_ydata() for line in ax.lines)
    expected = sir_fit.evaluate("I", "distancing").median(("chain", "draw")).to_series()
    np.testing.assert_allclose(ours, expected["2022-03-05":])
    np.testing.assert_allclose(papers, point.evaluate("I", "distancing")["2022-03-05":])
    np.testing.assert_array_equal(seen, data["2022-03-05":])
    plt.close(ax.figure)


@pytest.mark.parametrize("log", [False, True])
def test_contours_share_one_scale_that_spans_every_grid(log):
    low = xr.DataArray(
        [[1.2, 2], [3, 4]], {"a": [0, 1], "b": pd.date_range("2022-01-01", periods=2)}
    )
    first, second = eb.plot.contours([low, 20 * low], "Cases", log=log)
    np.testing.assert_array_equal(first.levels, second.levels)
    assert first.levels[0] <= 1.2 < 80 <= first.levels[-1]
    assert len(first.axes.figure.axes) == 3  # two panels and one colour bar
    plt.close(first.axes.figure)
