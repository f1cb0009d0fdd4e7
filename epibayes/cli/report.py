"""`epibayes report`."""

from __future__ import annotations

from pathlib import Path

import click

import epibayes as eb
from epibayes.cli import printing
from epibayes.cli.results import directory_argument

_TABLES = {"summary": "summary", "comparison": "compare", "scenarios": "counterfactual"}


@click.command(short_help="Write a fit's HTML report, or export a table.")
@directory_argument
@click.option("--table", type=click.Choice(list(_TABLES)), help="Print this table instead.")
@click.option(
    "--format",
    "style",
    type=click.Choice(["markdown", "latex", "csv"]),
    help="The table's format; by default markdown.",
)
def report(directory: str, table: str | None, style: str | None) -> None:
    """Write DIR/report.html, one file that opens offline, and print its path."""
    fit = eb.load(directory)
    printing.caution(fit, err=True)
    if table or style:
        frame = getattr(fit, _TABLES[table or "summary"])()
        click.echo(eb.format_table(frame, style or "markdown"), nl=False)
    else:
        path = Path(directory)
        click.echo(eb.write_report(fit, path if path.is_dir() else path.parent))
