"""`epibayes report`."""

from __future__ import annotations

from pathlib import Path

import click

import epibayes as eb
from epibayes.cli import printing
from epibayes.cli.results import directory_argument, format_option, labelled_fits
from epibayes.report import comparisons

_TABLES = ("summary", "comparison", "diagnostics", "scenarios")


@click.command()
@directory_argument
@click.option(
    "--beside",
    multiple=True,
    metavar="DIR",
    type=click.Path(),
    help="Another fit of the paper, such as under its own objective, to set beside this one.",
)
@click.option("--table", type=click.Choice(_TABLES), help="Print this table instead.")
@format_option("The table's format; by default markdown.")
def report(directory: str, beside: tuple[str, ...], table: str | None, style: str | None) -> None:
    """Write DIR/report.html, one file that opens offline, and print its path."""

    fits = labelled_fits([directory, *beside])
    fit = next(iter(fits.values()))
    printing.caution(fit, err=True)
    if not (table or style):
        folder = Path(directory) if Path(directory).is_dir() else Path(directory).parent
        return click.echo(eb.write_report(fit, folder, beside=dict(list(fits.items())[1:])))
    if table in ("comparison", "diagnostics"):
        frame = eb.compare_published(fits) if beside else fit.compare()
        frame = comparisons.diagnostics(frame) if table == "diagnostics" else frame
        if frame is None:
            raise eb.EpibayesError("The paper reports no diagnostics. Use --table comparison.")
    elif beside:
        raise eb.EpibayesError("--beside is for the report, or for --table comparison. Remove it.")
    else:
        frame = fit.counterfactual() if table == "scenarios" else fit.summary()
    return click.echo(eb.format_table(frame, style or "markdown"), nl=False)
