"""The report: one HTML file that needs no network and runs no script."""

from __future__ import annotations

import base64
import io
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from epibayes.analysis import rounding
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.report import plot_estimates, plot_system, plot_time, tables
from epibayes.specification.declaration import Declaration
from epibayes.workflow import description, storage
from epibayes.workflow.fit import Fit

_DRAWS = 1000  # behind the bands of the figures
_MAX_DIAGRAM = 30  # compartments
_MAX_NUMBERS = 18  # reproduction numbers in the opening


def write_report(fit: Fit, directory: str | os.PathLike[str], command: str | None = None) -> Path:
    """Write report.html in `directory`, and return its path. It quotes `command`, if given."""
    storage.write_files(Path(directory), {"report.html": render(fit, command)})
    return Path(directory) / "report.html"


def render(fit: Fit, command: str | None = None) -> str:
    """The page."""
    import jinja2

    loader = jinja2.PackageLoader("epibayes.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpibayesWarning)  # the page opens with the verdict
        return environment.get_template("page.html").render(command=command, **_contents(fit))


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    text = tables.as_text(frame)
    right = [tables.is_numeric(text.iloc[:, i]) for i in range(text.shape[1])]
    return {"head": list(text), "rows": text.to_numpy().tolist(), "right": right, **text.attrs}


def _contents(fit: Fit) -> dict[str, Any]:
    study, summary, findings = fit.study, fit.summary(), fit.check()
    numbers = summary[summary.index.str.fullmatch(r"R[0c](_\w+)?(\[.*\])?")]
    numbers = numbers[~numbers.index.str.startswith("Rc") | (len(numbers) <= _MAX_NUMBERS)]
    compared = fit.compare() if study.published else None
    published = {} if compared is None else dict(compared["published"].map(rounding.number))
    contents: dict[str, Any] = {
        "study": study,
        "source": "truth" if getattr(study, "simulated", False) else "paper",
        "verdict": fit.diagnose(),
        "findings": findings,
        "record": fit.record,
        "numbers": [
            {
                "name": name,
                "median": rounding.number(row["median"], 3),
                "range": f"{rounding.number(row['q2.5'], 3)} to {rounding.number(row['q97.5'], 3)}",
                "published": published.get(name),
                "prior_driven": row["prior_driven"],
            }
            for name, row in numbers.head(_MAX_NUMBERS).iterrows()
        ],
        "summary": _table(summary),
        "figures": _figures(fit, compared),
        "settings": {k: fit.record[k] for k in _SETTINGS if k in fit.record},
    }
    if compared is not None:
        outside = compared[compared["verdict"] == "outside"]
        contents["outside"] = _table(outside[list(compared)].assign(published_low=math.nan))
        contents["judged"] = int(
            compared["verdict"].isin(["inside", "outside", "bound holds"]).sum()
        )
        contents["comparison"] = _table(compared)
        remarks = compared[compared["note"] != ""].reset_index().groupby("note", sort=False)["name"]
        contents["remarks"] = {note: "; ".join(names) for note, names in remarks}
    if isinstance(study, Declaration):
        flows = {**study.system.flows, **study.system.where}
        contents["sections"] = {"Flows": flows, **description.sections(study)}
        contents["notes"] = description.notes(study)
    else:
        contents["declared"] = repr(study)
    return contents


_SETTINGS = ("sampler", "seed", "chains", "draws", "tune", "target_accept")


def _figures(fit: Fit, compared: pd.DataFrame | None) -> dict[str, dict[str, str]]:
    study, few = fit.study, fit._thinned(_DRAWS)
    count = len(fit._groups["observed_data"])
    columns = 1 if count <= 4 else 2
    shown = min(len(fit._summary), plot_estimates.MAX_PANELS)
    grid = (math.ceil(count / columns), columns)
    figures = {
        "fit": _figure(
            lambda ax: plot_time.fit(few, ax=ax), (2.4 if count <= 4 else 1.7) * grid[0], grid
        ),
        "priors": _figure(
            lambda ax: plot_estimates.priors(fit, ax=ax),
            1.2 * math.ceil(shown / 4),
            (math.ceil(shown / 4), 4),
        ),
    }
    if compared is not None:
        rows = int((compared["q2.5"] < compared["q97.5"]).sum())
        figures["comparison"] = _figure(
            lambda ax: plot_estimates.comparison(fit, ax=ax), 1.1 + 0.2 * rows
        )
    if isinstance(study, Declaration):
        if study.system.infected:
            figures["R"] = _figure(lambda ax: plot_time.reproduction_number(few, ax=ax), 3)
        if len(study.system.compartments) <= _MAX_DIAGRAM:
            height = 1 + len(study.system.compartments) / 4
            figures["system"] = _figure(lambda ax: plot_system.system(study.system, ax=ax), height)
    return figures


def _figure(
    draw: Callable[[Any], Any], height: float, grid: tuple[int, int] = (1, 1)
) -> dict[str, str]:
    """A plot as an embedded image, or the reason that this fit has none."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, height), layout="constrained")
    panels = figure.subplots(*grid, squeeze=False).ravel()
    try:
        draw(panels)
    except EpibayesError as error:
        return {"missing": str(error)}
    for panel in panels:
        if not panel.has_data() and not panel.texts:
            panel.remove()
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser sets the text
        with _text_as_text():
            figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return {"source": "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()}


def _text_as_text() -> Any:
    import matplotlib

    return matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "epibayes"})
