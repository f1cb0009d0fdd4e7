"""How studies and fits show in a notebook. Users' names are always escaped."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import pandas as pd

from epibayes.analysis.checks.convergence import Diagnosis
from epibayes.dynamics import printing
from epibayes.specification.declaration import Declaration
from epibayes.workflow import description

_LEFT = 'style="text-align: left"'


def _bullets(sentences: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)
    return f"<ul>{items}</ul>" if items else ""


def fit_html(
    study: Declaration, verdict: Diagnosis, headline: Iterable[str], table: pd.DataFrame
) -> str:
    """The verdict, and the summary as rounded for print."""
    word = "converged" if verdict.converged else '<span style="color: #D55E00">NOT CONVERGED</span>'
    return (
        f"<p><strong>{escape(study.name)}: {word}.</strong> {escape(verdict.headline)}.</p>"
        f"{_bullets([*verdict.problems, *verdict.notes])}<p>{escape(' '.join(headline))}</p>"
        f"{table.to_html(border=0, index_names=False)}<p>{escape(table.attrs['legend'])}</p>"
        f"{_bullets(study.caveats)}"
    )


def study_html(study: Declaration) -> str:
    """The priors and observations, with the rest folded away."""
    system = printing.shown(study.system)
    flows = {name: str(item) for name, item in {**system.flows, **system.where}.items()}
    parts = [f"<p><strong>{escape(study.name)}</strong> {escape(study.title)}</p>"]
    for title, rows in {"Flows": flows, **description.sections(study)}.items():
        cells = "".join(
            f"<tr><th {_LEFT}>{escape(name)}</th><td {_LEFT}>{escape(text)}</td></tr>"
            for name, text in rows.items()
        )
        shown = " open" * (title in ("Flows", "Priors", "Observations") and len(rows) <= 30)
        parts.append(
            f"<details{shown}><summary>{escape(title)}</summary><table>{cells}</table></details>"
        )
    return "".join(parts) + _bullets([*description.notes(study), *study.caveats])
