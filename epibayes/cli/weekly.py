"""The weekly job: `epibayes regions`, `update`, `score` and `ensemble`."""

from __future__ import annotations

import shlex
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pandas as pd

import epibayes as eb
from epibayes.analysis.forecasting.hub_scores import summarize
from epibayes.cli import keeping, printing
from epibayes.cli.batching import batch_options
from epibayes.cli.data import table_options
from epibayes.cli.results import json_option
from epibayes.cli.studies import assignments
from epibayes.tables.writing import to_csv, write_csv
from epibayes.workflow import storage
from epibayes.workflow.regions import saving
from epibayes.workflow.regions.regions import Regions

_PATH = click.Path(path_type=Path)
_SCORES = {
    "forecasts": "n",
    "wis": "WIS",
    "dispersion": "spread",
    "overprediction": "over",
    "underprediction": "under",
    "wis_log": "log WIS",
    "coverage_50": "in 50%",
    "coverage_95": "in 95%",
    "relative": "relative",
    "relative_log": "on logs",
}


def _run_options(command: Callable[..., Any]) -> Callable[..., Any]:
    flags = [
        click.option("--reference-date", metavar="DATE", help="The date of horizon 0."),
        click.option("--samples", type=click.IntRange(1), metavar="N", help="Add N sample paths."),
        click.option(
            "--sampler", type=click.Choice(["nuts", "smc", "map"]), help="By default nuts."
        ),
        click.option("--draws", type=int, metavar="N", help="Draws in each chain."),
        click.option("--tune", type=int, metavar="N", help="Tuning draws in each chain."),
        click.option("--chains", type=int, metavar="N", help="By default 4."),
        click.option("--target-accept", type=float, metavar="P", help="Against divergences."),
        click.option("--seed", type=int, metavar="N", help="The same seed gives the same draws."),
        click.option("--strict", is_flag=True, help="Exit with status 3 unless all converged."),
        click.option("--quiet", is_flag=True, help="Show no progress."),
    ]
    for flag in reversed(flags):
        command = flag(command)
    return command


def _split(items: tuple[str, ...]) -> list[str]:
    return [name.strip() for item in items for name in item.split(",") if name.strip()]


def _command() -> str:
    return shlex.join(["epibayes", *sys.argv[1:]])


@click.command()
@click.argument("model", metavar="MODEL.toml")
@click.option(
    "--data", metavar="FILE", help="A row for each region and date. --by names the regions."
)
@click.option("--values", metavar="FILE", help="A row for each region, with its parameters.")
@click.option("--take", multiple=True, metavar="PARAMETER=COLUMN", help="From --values.")
@click.option("--only", multiple=True, metavar="REGION,...", help="Fit only these regions.")
@click.option("--pool", multiple=True, metavar="PARAMETER,...", help="Pool these partially.")
@click.option("--ahead", default=4, metavar="ROWS", help="How many rows to forecast; by default 4.")
@click.option("--target", multiple=True, metavar="[SERIES=]NAME", help="The hub's name for it.")
@click.option("--no-backfill", is_flag=True, help="Take the newest counts as final.")
@click.option("--backtest-from", metavar="DATE", help="Run for every release from DATE, and score.")
@click.option("--out", type=_PATH, required=True, metavar="DIR", help="Save here, and resume.")
@_run_options
@batch_options
@table_options
def regions(
    model: str,
    data: str | None,
    values: str | None,
    take: tuple[str, ...],
    only: tuple[str, ...],
    pool: tuple[str, ...],
    ahead: int,
    target: tuple[str, ...],
    no_backfill: bool,
    backtest_from: str | None,
    table: dict[str, Any],
    **run: Any,
) -> None:
    """Fit MODEL to each region in the column --by, and forecast it.

    --out gets report.html, regions.csv, forecasts.csv in the hubverse's format, and every fit. A
    region that fails is named and does not stop the rest. `epibayes update` takes the next data.
    """
    if "by" not in table:
        raise eb.EpibayesError("Name the data's column of regions with --by COLUMN.")
    single = len(target) == 1 and "=" not in target[0]
    job = eb.Regions(
        model,
        data,
        values=values,
        take={name: str(column) for name, column in assignments(take, "--take").items()},
        only=_split(only) or None,
        pool=_split(pool),
        backfill=not no_backfill,
        ahead=ahead,
        target=target[0] if single else assignments(target, "--target"),
        **table,
    )
    if backtest_from is None:
        return _week(job, None, **run)
    return _backtest(job, backtest_from, **run)


def _week(
    job: Regions,
    previous: Path | None,
    out: Path,
    samples: int | None,
    strict: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eb.EpibayesWarning)  # they are printed last
        fits = job.fit(
            previous=previous, directory=out / "tasks", progressbar=not quiet, **settings
        )
    fits.save(out, samples, _command())
    table = fits.table
    shown = [
        k
        for k in table
        if k == "name" or k.endswith(("_latest", "_next", "_next_q2.5", "_next_q97.5"))
    ]
    rows = (
        [str(region), row["status"], *(_cell(row[key]) for key in shown)]
        for region, row in table.iterrows()
    )
    printing.table(["region", "status", *shown], rows, text=(0, 1, 2)[: 2 + ("name" in shown)])
    click.echo()
    for name, row in fits.between.iterrows():
        sd, low, high = (printing.number(value, 2) for value in row)
        click.echo(f"{name} is pooled. Its sd between regions is {sd} (95%: {low} to {high}).")
    for sentence in (*fits.notes, *(f"Warning: {text}" for text in fits.warnings), fits.headline):
        printing.paragraph(sentence)
    click.echo(f"Saved in {out}: open report.html.", err=True)
    if strict and fits.warnings:
        raise click.exceptions.Exit(3)


def _cell(value: str | float) -> str:
    return value if isinstance(value, str) else printing.number(value, 3)


def _backtest(
    job: Regions, first: str, out: Path, strict: bool, quiet: bool, **settings: Any
) -> None:
    if settings.pop("samples") or settings.pop("reference_date"):
        raise eb.EpibayesError("A backtest takes neither --samples nor --reference-date.")
    dates = job.releases(first)
    found = job.backtest(dates, directory=out / "tasks", progressbar=not quiet, **settings)
    write_csv(found.forecasts, out / "forecasts.csv", index=False, float_format="%.10g")
    write_csv(found.fits, out / "fits.csv")
    write_csv(found.scores(["location", "horizon"]), out / "scores.csv")
    _print_scores(found.scores())
    click.echo(found.headline)
    if strict and (found.fits["status"] != "converged").any():
        raise click.exceptions.Exit(3)


@click.command()
@click.argument("directory", type=_PATH, metavar="DIR")
@click.option("--data", required=True, metavar="FILE", help="The new rows and any revisions.")
@click.option("--out", type=_PATH, required=True, metavar="DIR", help="Save here. It may be DIR.")
@_run_options
@batch_options
@table_options
def update(directory: Path, data: str, table: dict[str, Any], **run: Any) -> None:
    """Fit what was saved in DIR to newer data, starting from what it has learned.

    The posterior is that of a fresh fit. The data are read as they were before, unless flags say
    otherwise.
    """
    if saving.holds_regions(directory):
        return _week(eb.Regions.load(directory, data, **table), directory, **run)
    for key in (key for key in ("reference_date", "samples", "executor") if run.pop(key)):
        flag = "--workers or --scheduler" if key == "executor" else f"--{key.replace('_', '-')}"
        raise eb.EpibayesError(f"{directory} holds one fit, not regions. Leave out {flag}.")
    out, strict, quiet = (run.pop(key) for key in ("out", "strict", "quiet"))
    storage.check_writable(out)
    fit = eb.load(directory).update(data, progressbar=not quiet, **table, **run)
    keeping.save(fit, out)
    printing.summary(fit)
    click.echo(
        f"Seed {fit.record['seed']}. Saved in {out}; `epibayes report {out}` adds its page.",
        err=True,
    )
    if strict and not fit.diagnose().converged:
        raise click.exceptions.Exit(3)
    return None


def _print_scores(scores: pd.DataFrame) -> None:
    def cell(key: str, value: float) -> str:
        if key.startswith("coverage") and value == value:
            return f"{value:.0%}"
        return f"{value:,.0f}" if key == "forecasts" else printing.number(value, 3)

    keys = list(scores.index.names)
    rows = (
        [*(str(row[key]) for key in keys), *(cell(key, row[key]) for key in _SCORES)]
        for _, row in scores.reset_index().iterrows()
    )
    printing.table([*keys, *_SCORES.values()], rows, text=range(len(keys)))
    printing.paragraph(
        "\nWIS is the weighted interval score: spread plus over- and underprediction. Lower is "
        "better, and a relative score below 1 beats the baseline."
    )


@click.command()
@click.argument("forecasts", metavar="FORECASTS.csv")
@click.option("--data", required=True, metavar="FILE", help="What came. --by names its locations.")
@click.option("--baseline", metavar="FILE", help="By default the last known value goes on.")
@click.option(
    "--per",
    multiple=True,
    default=["horizon"],
    metavar="WHAT,...",
    help="horizon (the default), location or reference_date.",
)
@click.option("--out", type=_PATH, metavar="FILE", help="Write each forecast's scores as CSV.")
@json_option
@table_options
def score(
    forecasts: str,
    data: str,
    baseline: str | None,
    per: tuple[str, ...],
    out: Path | None,
    as_json: bool,
    table: dict[str, Any],
) -> None:
    """Print the weighted interval score of FORECASTS, its parts, coverage and relative skill."""
    each = eb.score_forecasts(forecasts, data, baseline=baseline, per=None, **table)
    scores = summarize(each, _split(per))
    if out is not None:
        write_csv(each, out, index=False)
    return printing.records(scores.reset_index()) if as_json else _print_scores(scores)


@click.command()
@click.argument("forecasts", nargs=-1, required=True, metavar="FORECASTS.csv...")
@click.option("--method", type=click.Choice(["median", "mean", "mixture"]), default="median")
@click.option("--weight", "weights", type=float, multiple=True, help="One for each file, in order.")
@click.option("--out", type=_PATH, metavar="FILE", help="Write here, in place of printing.")
def ensemble(
    forecasts: tuple[str, ...], method: str, weights: tuple[float, ...], out: Path | None
) -> None:
    """Combine files in the hubverse's format, by their quantiles or as a mixture."""
    combined = eb.ensemble(forecasts, method, weights or None)
    if out is None:
        return click.echo(to_csv(combined, index=False, float_format="%.10g"), nl=False)
    return write_csv(combined, out, index=False, float_format="%.10g")
