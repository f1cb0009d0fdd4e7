"""A fit and its comparison with a paper in the terminal: on one screen, or in full."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path

import click
import pandas as pd

from epibayes.cli import printing
from epibayes.report import comparisons
from epibayes.report.tables import is_numeric
from epibayes.specification.published import Published
from epibayes.workflow.fit import Fit

_ROWS = 22  # of the table, on one screen
_CAVEATS = 3
_WIDTH = 120  # of a screen whose size is not known


def text_table(text: pd.DataFrame, optional: Sequence[str] = ()) -> None:
    """A table of text with its legend. The `optional` columns go, in turn, if it is too wide."""

    cells, room = text.reset_index().astype(str), shutil.get_terminal_size((_WIDTH, 0)).columns
    widths = {name: max(len(name), *map(len, cells[name])) for name in cells}
    dropped = []
    for column in (name for name in optional if name in cells):
        if sum(widths.values()) + len(widths) - 1 > room:
            del widths[column]
            dropped.append(column)
    gap = "  " if sum(widths.values()) + 2 * (len(widths) - 1) <= room else " "
    sides = {k: ">" if i and is_numeric(cells[k]) else "<" for i, k in enumerate(widths)}
    for row in [{name: name for name in widths}, *cells.to_dict("records")]:
        click.echo(gap.join(f"{row[k]:{sides[k]}{width}}" for k, width in widths.items()).rstrip())
    printing.paragraph(text.attrs["legend"])
    if dropped:
        printing.paragraph(f"A wider window also shows: {', '.join(dropped)}.")


def comparison(table: pd.DataFrame, prior_driven: Sequence[str] = ()) -> None:
    """Every row of a comparison, then the paper's own diagnostics and the notes."""

    text_table(comparisons.comparison(table, prior_driven))
    if (diagnostics := comparisons.diagnostics(table)) is not None:
        click.echo("\nThe paper's diagnostics beside ours")
        text_table(diagnostics)
    if remarks := comparisons.remarks(table):
        click.echo()
    for note, names in remarks.items():
        printing.paragraph(f"- {names}: {note}")


def _title(fit: Fit) -> str:
    return f"\nBeside the {'true values' if getattr(fit.study, 'simulated', False) else 'paper'}"


def full(fit: Fit) -> None:
    """The verdict, the whole posterior and comparison, and every warning and caveat."""
    printing.summary(fit)
    if fit.study.published:
        click.echo(_title(fit))
        comparison(fit.compare(), fit.check().prior_driven)
    click.echo()
    for sentence in fit.check().warnings:
        printing.paragraph(f"Warning: {sentence}")
    printing.caveats(fit)


def brief(fit: Fit, saved: Path | None = None) -> None:
    """One screen: the verdict, one table, the three chief caveats, and where the rest is."""
    rest = []
    if fit.study.published:
        printing.paragraph(repr(fit.diagnose()))
        for line in fit._headline:
            printing.paragraph(line)
        click.echo(_title(fit))
        rest = _estimates(fit)
    else:
        printing.summary(fit)
    click.echo()
    cautions = _cautions(fit)
    for sentence in cautions[:_CAVEATS]:
        printing.paragraph(sentence)
    if more := len(cautions[_CAVEATS:]):
        rest.append(f"{more} more warning{'s and caveats' if more > 1 else ' or caveat'}")
    if rest:
        where = "Add --full to print them"
        if saved is not None:
            where = f"See {saved / 'report.html'}, or run: epibayes summary {saved} --full"
        printing.paragraph(f"\nNot shown: {', '.join(rest)}. {where}")


def _chief(figures: Sequence[Published]) -> list[Published]:
    """The estimates and reproduction numbers; or every figure, if there are few."""
    chief = [f for f in figures if f.estimate or f.name.startswith(("R0", "Rc"))]
    return chief if chief and len(figures) > _ROWS // 2 else list(figures)


def _estimates(fit: Fit) -> list[str]:
    """Print the table, and say what it leaves out."""

    table = fit.compare(_chief(fit.study.published))
    fixed = table["verdict"] == "fixed"
    held = list(table.index[fixed]) if len(table) > _ROWS and not fixed.all() else []
    table = table.drop(index=held)
    summary = fit.summary()
    others = summary[~summary.index.isin(table.index) & (summary["q2.5"] < summary["q97.5"])]
    # The first and the last reproduction number stand there even if the paper gives neither.
    stages = others.index[others.index.str.startswith("Rc[")]
    single = "R0" in summary.index and not table.index.str.startswith("Rc[").any()
    names = [*others.index.intersection(["R0"]), *stages[-1:]] if single else []
    if len(table) <= _ROWS // 2:
        names += list(others.index.drop(names)[: _ROWS - len(table) - len(names)])
    added = others.loc[names]
    unpublished = added.drop(columns="prior_driven").assign(verdict="", note="")
    text = comparisons.comparison(pd.concat([table, unpublished]), fit.check().prior_driven)
    text_table(text, optional=["width", "overlap", "P"])
    if held:
        printing.paragraph(f"Not estimated in this fit: {', '.join(held)}.")
    counts = {
        "published figures": len(fit.study.published) - len(table) - len(held),
        "rows of the posterior": len(others) - len(added),
    }
    return [f"{count} other {what}" for what, count in counts.items() if count]


def _cautions(fit: Fit) -> list[str]:
    """The study's caveats, in its own order, and the checks' warnings, with misfit first.

    The first warning always ranks among the first three, however many caveats there are.
    """
    found = fit.check()
    misfit = [] if found.predictive is None else found.predictive.attrs.get("warnings", [])
    urgent, ridges = {*misfit, *fit.record.get("warnings", ())}, set(map(repr, found.ridges))
    ranked = sorted(found.warnings, key=lambda text: (text not in urgent, text in ridges))
    warnings = [f"Warning: {text}" for text in ranked]
    caveats = [f"Caveat: {text}" for text in fit.study.caveats]
    return [*caveats[: _CAVEATS - 1], *warnings[:1], *caveats[_CAVEATS - 1 :], *warnings[1:]]
