"""Commands that read a saved fit."""

from __future__ import annotations

import click

import epibayes as eb
from epibayes.cli import printing

directory_argument = click.argument("directory", metavar="DIR", type=click.Path())
json_option = click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")


@click.command()
@directory_argument
@json_option
def summary(directory: str, as_json: bool) -> None:
    """Print a fit's verdict and posterior."""
    fit = eb.load(directory)
    if as_json:
        printing.caution(fit, err=True)
        printing.records(fit.summary().reset_index())
    else:
        printing.summary(fit)
        printing.caveats(fit)


@click.command()
@directory_argument
@json_option
def compare(directory: str, as_json: bool) -> None:
    """Set the published figures beside the posterior."""
    fit = eb.load(directory)
    frame = fit.compare()
    printing.caution(fit, err=as_json)
    if as_json:
        return printing.records(frame.reset_index())
    printing.comparison(frame)
    printing.diagnostics(frame)
    click.echo()
    for note, names in frame[frame["note"] != ""].reset_index().groupby("note", sort=False)["name"]:
        printing.paragraph(f"- {'; '.join(names)}: {note}")
    return printing.caveats(fit)


@click.command(short_help="Print sensitivity indices and thresholds.")
@directory_argument
@click.option("--of", metavar="EXPRESSION", help="By default the reproduction number.")
@click.option("--on", "date", metavar="DATE", help="The row to read it in; by default the start.")
@click.option("--parameter", "names", multiple=True, metavar="NAME", help="By default all rates.")
@click.option("--level", type=float, help="The threshold sought; 1 for the reproduction number.")
@json_option
def sensitivity(
    directory: str,
    of: str | None,
    date: str | None,
    names: tuple[str, ...],
    level: float | None,
    as_json: bool,
) -> None:
    """Print the percentage change in a quantity for 1% in each parameter, over the posterior.

    The threshold is the value of that parameter, alone, at which the quantity reaches --level.
    """
    fit = eb.load(directory)
    frame = fit.sensitivity(of, names or None, date=date)
    printing.caution(fit, err=as_json)
    level = 1.0 if level is None and of is None else level
    roots = None if level is None else fit.threshold(frame.index, of=of, level=level, date=date)
    if as_json:
        both = frame if roots is None else frame.join(roots.add_prefix("threshold_"))
        return printing.records(both.reset_index())
    header = ["parameter", "index (95%)"]
    rows = [[str(name), printing.interval(row)] for name, row in frame.iterrows()]
    if roots is not None:
        header += [f"threshold for {level:g} (95%)", "draws that have one"]
        for row, (_, root) in zip(rows, roots.iterrows(), strict=True):
            row += [printing.interval(root), f"{root['reachable']:.0%}"]
    return printing.table(header, rows)
