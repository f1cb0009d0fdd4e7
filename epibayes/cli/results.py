"""Commands that read a saved fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import epibayes as eb
from epibayes.cli import overview, printing, replay
from epibayes.cli.figures import plot_option, save_plot
from epibayes.errors import nearest
from epibayes.workflow.fit import Fit

if TYPE_CHECKING:
    import pandas as pd


directory_argument = click.argument("directory", metavar="DIR", type=click.Path())
json_option = click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")


def format_option(text: str) -> Callable[..., Any]:
    """The --format option of a command that can export its table."""
    choices = click.Choice(["markdown", "latex", "csv"])
    return click.option("--format", "style", type=choices, help=text)


def labelled_fits(directories: Sequence[str]) -> dict[str, Fit]:
    """Saved fits, by the names of their folders."""
    short = [Path(directory).name for directory in directories]
    labels = short if len(set(short)) == len(short) and all(short) else directories
    return dict(zip(labels, map(replay.load, directories), strict=True))


@click.command()
@directory_argument
@click.option("--full", is_flag=True, help="Also the whole comparison, and every warning.")
@json_option
def summary(directory: str, full: bool, as_json: bool) -> None:
    """Print a fit's verdict and posterior."""
    fit = replay.load(directory)
    if as_json:
        printing.caution(fit, err=True)
        printing.records(fit.summary().reset_index())
    elif full:
        overview.full(fit)
    else:
        printing.summary(fit)
        printing.caveats(fit)


@click.command()
@click.argument("directories", metavar="DIR [DIR]...", nargs=-1, required=True, type=click.Path())
@click.option("--only", "names", multiple=True, metavar="NAME", help="A figure, or as 'Table 3'.")
@format_option("Export the table.")
@plot_option
@json_option
def compare(
    directories: tuple[str, ...],
    names: tuple[str, ...],
    style: str | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Set the published figures beside the posterior, or beside those of several fits.

    Give the default fit and one made with --likelihood paper to see what the paper's own objective
    changes.
    """
    if style and as_json:
        raise eb.EpibayesError("Give --format or --json, not both.")
    fits = labelled_fits(directories)
    first = next(iter(fits.values()))
    frame = eb.compare_published(fits) if len(fits) > 1 else first.compare()
    frame = _only(frame, names) if names else frame
    for label, fit in fits.items():
        if len(fits) > 1 and not fit.diagnose().converged:
            click.echo(f"{label}:", err=bool(as_json or style))
        printing.caution(fit, err=bool(as_json or style))
    if as_json:
        printing.records(frame.reset_index())
    elif style:
        click.echo(eb.format_table(frame, style), nl=False)
    else:
        overview.comparison(frame)
        for caveat in dict.fromkeys(text for fit in fits.values() for text in fit.study.caveats):
            whose = [label for label, fit in fits.items() if caveat in fit.study.caveats]
            which = f" ({', '.join(whose)})" * (len(whose) < len(fits))
            printing.paragraph(f"Caveat{which}: {caveat}")
    save_plot("comparison", frame, plot)


def _only(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The rows with these names or sources. "Rc" stands for every "Rc[...]"."""
    rows = frame.index.get_level_values("name")
    keys = [
        {k, k.partition("[")[0], source} for k, source in zip(rows, frame["source"], strict=True)
    ]
    for name in (name for name in names if not any(name in own for own in keys)):
        known = dict.fromkeys([*frame["source"], *rows])
        raise eb.EpibayesError(f"There is no published figure '{name}'. {nearest(name, known)}")
    return frame[[not own.isdisjoint(names) for own in keys]]


@click.command()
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
