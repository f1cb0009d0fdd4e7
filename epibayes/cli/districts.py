"""`epibayes districts`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import epibayes as eb
from epibayes.arrays import Workers
from epibayes.cli import printing
from epibayes.cli.batching import batch_options
from epibayes.cli.figures import plot_option, save_plot
from epibayes.cli.results import directory_argument, json_option

_INTERVAL = ("q2.5", "median", "q97.5")


@click.command()
@directory_argument
@click.option("--releases", is_flag=True, help="The boundary group's releases.")
@click.option("--surfaces", is_flag=True, help="A linked release, over its level and date.")
@click.option("--level", "levels", type=float, multiple=True, metavar="SHARE", help="For surfaces.")
@click.option("--date", "dates", multiple=True, metavar="DATE", help="For surfaces.")
@click.option("--draws", type=int, metavar="N", help="By default 1,000, or 200 for surfaces.")
@batch_options
@plot_option
@json_option
def districts(
    directory: str,
    releases: bool,
    surfaces: bool,
    executor: Workers,
    plot: Path | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Print each district's Rc, the date it falls under 5 cases a day, and the relation to density.

    DIR is a fit of the study tracing-districts.
    """
    options = {key: value for key, value in given.items() if value not in (None, ())}
    if releases and surfaces:
        raise eb.EpibayesError("Give --releases or --surfaces, not both.")
    if not surfaces and (options.keys() - {"draws"} or executor):
        raise eb.EpibayesError("--level, --date and the workers are for --surfaces. Add it.")
    paper, fit = eb.papers.tracing_districts, eb.load(directory)
    printing.caution(fit, err=as_json)
    if surfaces:
        kind, result = "release_surfaces", paper.surfaces(fit, executor=executor or 1, **options)
        _surfaces(result, as_json)
    elif releases:
        kind, result = "releases", paper.releases(fit, **options)
        _releases(result, as_json)
    else:
        kind, result = "districts", paper.districts(fit, **options)
        _districts(result, as_json)
    if not as_json:
        click.echo()
        printing.caveats(fit)
    save_plot(kind, result, plot)


def _districts(frame: Any, as_json: bool) -> None:
    dated = [f"under_5_{key}" for key in _INTERVAL]
    if as_json:
        days = {key: frame[key].dt.strftime("%Y-%m-%d") for key in dated}
        printing.records(frame.assign(**days).reset_index())
    else:
        click.echo("Medians with 95% equal-tailed intervals")
        rows = []
        for name, row in frame.iterrows():
            numbers = (
                "{1:.2f} ({0:.2f} to {2:.2f})".format(*(row[f"Rc_{when}_{k}"] for k in _INTERVAL))
                for when in ("march", "may", "reopened")
            )
            ends = [f"{day.day} {day:%b}" if day == day else "later" for day in row[dated]]
            date = "{1} ({0} to {2})".format(*ends)
            rows.append([name, row["group"], f"{row['density']:,.0f}", *numbers, date])
        header = ["district", "group", "per km2", "Rc, March", "Rc, 31 May", "Rc, reopened"]
        printing.table([*header, "under 5 a day from"], rows, text=(0, 1, 6))
    if relation := frame.attrs.get("density"):
        rank, slope = (printing.interval(relation[k], 2) for k in ("spearman", "days_per_doubling"))
        printing.paragraph(
            f"\nThat date against density: Spearman's correlation {rank}; {slope} days later for "
            "each doubling.",
            err=as_json,
        )


def _releases(frame: Any, as_json: bool) -> None:
    if as_json:
        return printing.records(frame.reset_index())
    rows = (
        [name, printing.interval(row), printing.number(row["published"])]
        + [printing.percent(row[key]) for key in ("resurgence", "resurgence_in_any")]
        for name, row in frame.iterrows()
    )
    header = ["release", "June cases (95%)", "published", "resurgence", "in any district"]
    return printing.table(header, rows)


def _surfaces(surface: Any, as_json: bool) -> None:
    cells = surface["june_cases"].to_series().unstack("statistic")[list(_INTERVAL)]
    cells = cells.assign(resurgence=surface["resurgence"].to_series()).reset_index()
    cells["date"] = cells["date"].map(printing.when)
    if as_json:
        return printing.records(cells)
    layers = {
        "Probability of resurgence": ("resurgence", printing.percent),
        "Cases in June, median": ("median", lambda value: printing.number(value, 3)),
    }
    for title, (key, shown) in layers.items():
        grid = cells.pivot(index="date", columns="level", values=key)
        click.echo(f"\n{title}, by the date of release and the share of normal contact")
        rows = ([date, *map(shown, row)] for date, row in grid.iterrows())
        printing.table(["date", *(f"{level:.0%}" for level in grid.columns)], rows)
    return None
