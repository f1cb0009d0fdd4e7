"""Tables and notes as plain text or JSON."""

from __future__ import annotations

import datetime
import json
import math
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

from epibayes.analysis import rounding
from epibayes.analysis.rounding import FOLDED, PRIOR_DRIVEN
from epibayes.dynamics.clock import plain
from epibayes.workflow.fit import Fit

if TYPE_CHECKING:
    import pandas as pd


def number(value: float, digits: int = 4) -> str:
    """A number to so many significant digits, with all the digits of a whole one up to 1e9."""
    return rounding.number(value, digits)


def interval(row: Any, digits: int = 3) -> str:
    """A row's median with its interval."""
    return rounding.interval(row, digits)


def percent(share: float, signed: bool = False) -> str:
    """A probability. One that is not quite 0 or 1 is not rounded to it."""
    if math.isnan(share):
        return ""
    rare = 0 < abs(share) < 0.01 or 0.99 < abs(share) < 1
    return f"{share:{'+' if signed and share else ''}.{2 if rare else 0}%}"


def when(value: Any) -> str:
    """A date or a plain time; "never" if it lies outside the rows."""
    return "never" if value != value or value in (math.inf, -math.inf) else str(plain(value))


def dates(low: Any, median: Any, high: Any, never: float) -> str:
    """A median date with its interval, and the share of draws that have none."""
    if math.isnan(never):
        return ""
    text = when(median) + (f" ({when(low)} to {when(high)})" if when(low) != when(high) else "")
    return text + (f"; never in {percent(never)}" if 0 < never < 1 else "")


def outcome(row: Any, signed: bool = False) -> str:
    """A row of a counterfactual table, as a number, a date or a probability."""
    if row.get("kind") == "probability":
        return percent(row["mean"], signed)
    if row.get("kind") == "date":
        return dates(row["date_q2.5"], row["date_median"], row["date_q97.5"], row["never"])
    return interval(row)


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
    """A table as a JSON list. Dates are ISO, and what is not finite is null."""

    def cell(value: Any) -> Any:
        if isinstance(value, datetime.date):
            return None if value != value else when(value)
        return None if isinstance(value, float) and not math.isfinite(value) else value

    rows = [{key: cell(value) for key, value in row.items()} for row in frame.to_dict("records")]
    click.echo(json.dumps(rows, indent=2, default=str))


def caution(fit: Fit, err: bool = False) -> None:
    """The verdict, if the fit has not converged. Beside JSON, `err` also brings the caveats."""
    if not fit.diagnose().converged:
        paragraph(f"{fit.diagnose()!r}\nDo not rely on the figures below.\n", err)
    if err:
        caveats(fit, err)


def caveats(fit: Fit, err: bool = False) -> None:
    """What the study says about its own results."""
    for caveat in fit.study.caveats:
        paragraph(f"Caveat: {caveat}", err)


def summary(fit: Fit) -> None:
    """The verdict, and the posterior rounded to what its Monte Carlo error supports."""
    text = fit._rounded()
    paragraph(repr(fit.diagnose()))
    for line in fit._headline:
        paragraph(f"\n{line}")
    click.echo("\nPosterior, with 95% equal-tailed intervals")
    table(["name", *text], text.itertuples())
    if text.index.str.endswith(" *").any():
        click.echo(PRIOR_DRIVEN)
    if FOLDED in text.attrs["legend"]:
        click.echo(FOLDED)
