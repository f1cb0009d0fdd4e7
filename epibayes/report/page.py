"""The report: one HTML file that needs no network and runs no script."""

from __future__ import annotations

import base64
import functools
import io
import math
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis import rounding
from epibayes.analysis.summary import estimates
from epibayes.dynamics import printing
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.report import (
    comparisons,
    plot_comparison,
    plot_estimates,
    plot_system,
    plot_time,
    tables,
)
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario
from epibayes.workflow import description, storage
from epibayes.workflow.fit import Fit
from epibayes.workflow.side_by_side import compare_published

_DRAWS = 1000  # behind the bands of the figures
_SCENARIO_DRAWS, _AGENT_DRAWS = 400, 40  # each of which is simulated under every scenario
_MAX_OUTCOMES = 3
_MAX_DIAGRAM = 30  # compartments
_MAX_NUMBERS = 18  # reproduction numbers in the opening


def write_report(
    fit: Fit,
    directory: str | os.PathLike[str],
    command: str | None = None,
    *,
    beside: Mapping[str, Fit] | None = None,
) -> Path:
    """Write report.html: one page with the verdict, the comparison, the figures and the model.

    Parameters
    ----------
    fit
        The fit.
    directory
        The folder to write it in.
    command
        The command that made the fit, which the page then quotes.
    beside
        Other fits of the same paper by label, such as under its own objective. They stand beside
        this one in the comparison.

    Returns
    -------
    Path
        The file.
    """
    storage.write_files(Path(directory), {"report.html": render(fit, command, beside)})
    return Path(directory) / "report.html"


def render(fit: Fit, command: str | None = None, beside: Mapping[str, Fit] | None = None) -> str:
    """The page."""
    import jinja2

    loader = jinja2.PackageLoader("epibayes.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpibayesWarning)  # the page opens with the verdict
        contents = _contents(fit)
        for part in (_comparison(fit, beside), _scenarios(fit)):
            contents["figures"] |= part.pop("figures", {})
            contents |= part
        return environment.get_template("page.html").render(command=command, **contents)


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    text = tables.as_text(frame)
    right = [tables.is_numeric(text.iloc[:, i]) for i in range(text.shape[1])]
    return {"head": list(text), "rows": text.to_numpy().tolist(), "right": right, **text.attrs}


def _contents(fit: Fit) -> dict[str, Any]:
    study, summary, findings = fit.study, fit.summary(), fit.check()
    numbers = summary[summary.index.str.fullmatch(r"R[0c](_\w+)?(\[.*\])?")]
    numbers = numbers[~numbers.index.str.startswith("Rc") | (len(numbers) <= _MAX_NUMBERS)]
    published = {f.name: f"{f.relation.strip('=')} {f.value}".strip() for f in study.published}
    contents: dict[str, Any] = {
        "study": study,
        "source": "truth" if getattr(study, "simulated", False) else "paper",
        "verdict": fit.diagnose(),
        "findings": findings,
        "indicators": fit._headline,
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
        "figures": _figures(fit),
        "settings": {k: fit.record[k] for k in _SETTINGS if k in fit.record},
    }
    if isinstance(study, Declaration):
        flows = {**(system := printing.shown(study.system)).flows, **system.where}
        contents["sections"] = {"Flows": flows, **description.sections(study)}
        contents["notes"] = description.notes(study)
    else:
        contents["declared"] = repr(study)
    return contents


def _comparison(fit: Fit, beside: Mapping[str, Fit] | None) -> dict[str, Any]:
    if not fit.study.published and not beside:
        return {}
    own, driven = fit.compare(), fit.check().prior_driven
    table = compare_published({"this fit": fit, **beside}) if beside else own
    outside = comparisons.comparison(own[own["verdict"] == "outside"])
    diagnostics = comparisons.diagnostics(table)
    rows = len(table[table["q2.5"] < table["q97.5"]].index.unique("name"))
    height = plot_comparison.height(rows, 1 + len(beside or ()))
    simulated = getattr(fit.study, "simulated", False)
    return {
        "tally": comparisons.tally(own, "simulated values" if simulated else "published figures"),
        "circular": [note.partition(" ")[2] for note in comparisons.marks(own["note"])[1]],
        "outside": _table(outside.iloc[:, :2]) | {"legend": ""},
        "comparison": _table(comparisons.comparison(table, () if beside else driven)),
        "diagnostics": None if diagnostics is None else _table(diagnostics),
        "remarks": comparisons.remarks(table),
        "figures": {
            "comparison": _figure(lambda ax: plot_comparison.comparison(table, ax=ax), height)
        },
    }


def _scenarios(fit: Fit) -> dict[str, Any]:
    """Each scenario's outcomes: the distributions of numbers, and the chances of events."""
    study = fit.study
    if not study.scenarios:
        return {}
    few = fit._thinned(_SCENARIO_DRAWS if isinstance(study, Declaration) else _AGENT_DRAWS)
    try:
        found = {"As fitted": few.outcomes()}
        found |= {name: few.outcomes(name) for name in study.scenarios}
    except EpibayesError as error:
        return {"scenarios": {"missing": str(error)}}
    kinds = {name: value.attrs.get("kind", "number") for name, value in found["As fitted"].items()}
    numbers = [name for name, kind in kinds.items() if kind == "number"][:_MAX_OUTCOMES]
    draws = {k: {label: own[k].to_numpy().ravel() for label, own in found.items()} for k in kinds}
    text = pd.DataFrame(index=pd.Index(list(found), name="scenario"))
    text["change"] = ["", *map(_change, study.scenarios.values())]
    for name in numbers:
        text[name] = [rounding.interval(estimates(values)) for values in draws[name].values()]
    for name in (name for name, kind in kinds.items() if kind == "probability"):
        text[name] = [comparisons.share(np.nanmean(values)) for values in draws[name].values()]
    figures = {
        f"outcome {name}": _figure(
            functools.partial(plot_estimates.ridges, draws[name], name), 1.1 + 0.24 * len(found)
        )
        for name in numbers
    }
    count = math.prod(found["As fitted"].sizes.values())
    return {
        "scenarios": {"table": _table(text), "shown": numbers, "draws": count},
        "figures": figures,
    }


def _change(scenario: Scenario) -> str:
    return scenario.description + (f" (until {scenario.until})" if scenario.until else "")


_SETTINGS = ("sampler", "seed", "chains", "draws", "tune", "target_accept")


def _figures(fit: Fit) -> dict[str, dict[str, str]]:
    study, few = fit.study, fit._thinned(_DRAWS)
    count = len(getattr(study, "series", None) or fit._groups.get("observed_data", ()))
    columns = 1 if count <= 4 else 2
    shown = min(len(fit._summary), plot_estimates.MAX_PANELS)
    grid = (math.ceil(count / columns), columns)
    height = (2.4 if count <= 4 else 1.7) * grid[0]
    figures = {"fit": _figure(lambda ax: plot_time.fit(few, ax=ax), height, grid)} if count else {}
    figures |= {
        "priors": _figure(
            lambda ax: plot_estimates.priors(fit, ax=ax),
            1.2 * math.ceil(shown / 4),
            (math.ceil(shown / 4), 4),
        ),
    }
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
