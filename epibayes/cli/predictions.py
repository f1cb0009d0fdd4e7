"""`epibayes forecast` and `epibayes backtest`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import epibayes as eb
from epibayes.cli import printing
from epibayes.cli.batching import batch_options
from epibayes.cli.results import directory_argument, json_option
from epibayes.cli.studies import assignments, study_options
from epibayes.dynamics.clock import plain
from epibayes.workflow.study import Study

if TYPE_CHECKING:
    import pandas as pd


def _dated(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns, and its dates as ISO text."""
    flat = frame.reset_index()
    return flat.assign(**{k: flat[k].map(plain) for k in ("date", "time", "origin") if k in flat})


def _print_values(frame: pd.DataFrame, observed: str) -> None:
    when = frame.index.names[1]
    for name, part in _dated(frame).groupby("series", sort=False):
        shown = ["median", "q25", "q75", "q2.5", "q97.5", "observed"]
        rows = [
            [str(row[when]), median, f"{q25} to {q75}", f"{low} to {high}", seen]
            for _, row in part.iterrows()
            for median, q25, q75, low, high, seen in [[printing.number(row[k], 3) for k in shown]]
        ]
        header = [
            str(name),
            "median",
            "50%",
            "95%",
            observed * part["observed"].notna().any().item(),
        ]
        click.echo()
        printing.table(header, rows)


@click.command(short_help="Forecast the observed series from a saved fit.")
@directory_argument
@click.argument("name", metavar="[SCENARIO]", required=False)
@click.option("--horizon", type=float, metavar="DAYS", help="How far past the last fitted row.")
@click.option("--until", metavar="DATE", help="The last date, in place of --horizon.")
@click.option("--set", multiple=True, metavar="PARAMETER=VALUE", help="Change a parameter.")
@click.option("--scale", multiple=True, metavar="PARAMETER=FACTOR", help="Multiply a parameter.")
@click.option("--from", "start", metavar="DATE", help="When they begin; by default at once.")
@click.option("--to", "end", metavar="DATE", help="When they end.")
@click.option("--nowcast", is_flag=True, help="Complete the latest truncated counts instead.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@json_option
def forecast(
    directory: str,
    name: str | None,
    horizon: float | None,
    until: str | None,
    nowcast: bool,
    as_csv: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Print the values to come after the last fitted row, on the data's own intervals.

    By default that is four rows, and for dates at least 14 days.
    """
    for key in ("set", "scale"):
        flags[key] = assignments(flags[key], f"--{key}")
    changes = {key: value for key, value in flags.items() if value not in (None, {})}
    if changes and not {"set", "scale"} & changes.keys():
        raise eb.EpibayesError("--from and --to date a change. Give one with --set or --scale.")
    if nowcast and (name or changes or horizon is not None or until):
        raise eb.EpibayesError("--nowcast looks back. Leave out the scenario and the horizon.")
    if as_csv and as_json:
        raise eb.EpibayesError("Give --csv or --json, not both.")
    fit = eb.load(directory)
    frame = fit.nowcast() if nowcast else fit.forecast(horizon, name, until=until, **changes)
    printing.caution(fit, err=as_json or as_csv)
    if as_json:
        return printing.records(_dated(frame))
    if as_csv:
        return click.echo(_dated(frame).to_csv(index=False, lineterminator="\n"), nl=False)
    what = "Counts once all reports are in" if nowcast else "Values that will be reported"
    click.echo(f"{what}: medians, with 50% and 95% equal-tailed intervals.")
    _print_values(frame, "so far" if nowcast else "observed")
    click.echo()
    return printing.caveats(fit)


@click.command(short_help="Score a study's forecasts from earlier dates.")
@study_options
@click.option("--origins", "count", type=int, metavar="N", help="How many; by default 4.")
@click.option("--origin", "dates", multiple=True, metavar="DATE", help="A last date fitted.")
@click.option("--horizon", "horizons", type=float, multiple=True, metavar="DAYS", help="7 and 14.")
@click.option("--foresight", is_flag=True, help="Keep the changes dated after each origin.")
@click.option("--sampler", type=click.Choice(["nuts", "smc", "map"]), help="By default nuts.")
@click.option("--draws", type=int, metavar="N", help="Draws in each chain.")
@click.option("--tune", type=int, metavar="N", help="Tuning draws in each chain.")
@click.option("--chains", type=int, metavar="N", help="By default 4.")
@click.option("--target-accept", type=float, metavar="P", help="Raise it against divergences.")
@click.option("--seed", type=int, metavar="N", help="By default 0.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", help="Keep results here, and resume."
)
@batch_options
@json_option
def backtest(
    study: Callable[[], Study],
    count: int | None,
    dates: tuple[str, ...],
    horizons: tuple[float, ...],
    quiet: bool,
    out: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Fit STUDY up to each origin, forecast, and score against what came and a naive baseline.

    Each horizon is scored on the values since the horizon before: 7 and 14 on days 1 to 7 and 8 to
    14. --out gets scores.csv, forecasts.csv and fits.csv.
    """
    if dates and count is not None:
        raise eb.EpibayesError("Give --origins or --origin, not both.")
    origins = dates or (4 if count is None else count)
    folder = out and out / "tasks"
    result = study().backtest(
        origins, horizons or None, directory=folder, progressbar=not quiet, **settings
    )
    if out is not None:
        _dated(result.scores).to_csv(out / "scores.csv", index=False)
        _dated(result.forecasts).drop(columns="index").to_csv(out / "forecasts.csv", index=False)
        _dated(result.fits).to_csv(out / "fits.csv", index=False)
    if as_json:
        return printing.records(result.scores.reset_index())
    return click.echo(result.table())
