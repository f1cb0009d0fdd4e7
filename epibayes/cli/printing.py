"""Tables and notes as plain text or JSON."""

from __future__ import annotations

import json
import math
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import pandas as pd

    from epibayes.workflow.fit import Fit


def number(value: float, digits: int = 4) -> str:
    """A number to so many significant digits, with all the digits of a whole one up to 1e9."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:.{digits}g}"


def interval(row: Any, digits: int = 3) -> str:
    """A row's median with its interval."""
    median, low, high = (number(row[key], digits) for key in ("median", "q2.5", "q97.5"))
    return median if low == high else f"{median} ({low} to {high})"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text: Sequence[int] = (0,)) -> None:
    """Aligned columns: to the left for those numbered in `text`, otherwise to the right."""
    lines = [header, *rows]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    for line in lines:
        cells = (
            c.ljust(widths[i]) if i in text else c.rjust(widths[i]) for i, c in enumerate(line)
        )
        click.echo("  ".join(cells).rstrip())


def paragraph(text: str, err: bool = False) -> None:
    """Text wrapped to the terminal."""
    width = min(shutil.get_terminal_size((100, 0)).columns, 100)
    for line in text.splitlines():
        click.echo(
            textwrap.fill(line, width, subsequent_indent="  ", break_on_hyphens=False), err=err
        )


def records(frame: pd.DataFrame) -> None:
    """A table as a JSON list. What is not finite is null."""

    def cell(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    rows = [{key: cell(value) for key, value in row.items()} for row in frame.to_dict("records")]
    click.echo(json.dumps(rows, indent=2, default=str))


def caution(fit: Fit, err: bool = False) -> None:
    """The verdict, if the fit has not converged."""
    if not fit.diagnose().converged:
        paragraph(f"{fit.diagnose()!r}\nDo not rely on the figures below.\n", err)


def caveats(fit: Fit) -> None:
    """What the study says about its own results."""
    for caveat in fit.study.caveats:
        paragraph(f"Caveat: {caveat}")


def summary(fit: Fit) -> None:
    """The verdict, and the posterior rounded to what its Monte Carlo error supports."""
    frame = fit.summary()
    paragraph(repr(fit.diagnose()))
    click.echo("\nPosterior, with 95% equal-tailed intervals")
    columns = [key for key in ("map", "mean", "sd", "q2.5", "median", "q97.5") if key in frame]
    checks = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
    checks = {key: style for key, style in checks.items() if frame[key].notna().any()}
    rows = []
    for name, row in frame.iterrows():
        error = row["mcse"] if row["mcse"] > 0 else row["sd"] / 30
        places = max(-math.floor(math.log10(error)), 0) if 0 < error < math.inf else None
        plain = places is None or places > 8
        cells = [number(row[key]) if plain else f"{row[key]:,.{places}f}" for key in columns]
        cells += ["" if math.isnan(row[k]) else style.format(row[k]) for k, style in checks.items()]
        rows.append([str(name), *cells])
    table(["name", *columns, *checks], rows)


def comparison(frame: pd.DataFrame) -> None:
    """Published figures beside the posterior."""
    intervals = bool(frame["published_low"].notna().any())
    rows = []
    for name, row in frame.iterrows():
        published = number(row["published"], 6)
        if not math.isnan(row["published_low"]):
            published += f" ({number(row['published_low'])} to {number(row['published_high'])})"
        extra = [number(row["overlap"], 2), number(row["width_ratio"], 2)] * intervals
        rows.append([str(name), published, interval(row), row["verdict"], *extra])
    header = ["name", "published", "posterior (95%)", "verdict"]
    table(header + ["overlap", "width ratio"] * intervals, rows, text=(0, 3))
