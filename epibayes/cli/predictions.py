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
from epibayes.cli.studies import assignments, chosen_file, study_options
from epibayes.dynamics.clock import plain
from epibayes.tables.writing import to_csv, write_csv
from epibayes.workflow import revisions
from epibayes.workflow.regions.reading import file_options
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


@click.command()
@directory_argument
@click.argument("name", metavar="[SCENARIO]", required=False)
@click.option("--horizon", type=float, metavar="DAYS", help="How far past the last fitted row.")
@click.option("--until", metavar="DATE", help="The last date, in place of --horizon.")
@click.option("--set", multiple=True, metavar="PARAMETER=VALUE", help="Change a parameter.")
@click.option("--scale", multiple=True, metavar="PARAMETER=FACTOR", help="Multiply a parameter.")
@click.option("--from", "start", metavar="DATE", help="When they begin; by default at once.")
@click.option("--to", "end", metavar="DATE", help="When they end.")
@click.option("--nowcast", is_flag=True, help="Complete the latest truncated counts instead.")
@click.option("--hub", metavar="LOCATION", help="Print the hubverse's CSV, for this location.")
@click.option("--target", metavar="NAME", help="With --hub, the name of the series.")
@click.option("--reference-date", metavar="DATE", help="With --hub, the date of horizon 0.")
@click.option("--samples", type=click.IntRange(1), metavar="N", help="With --hub, N paths.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@json_option
def forecast(
    directory: str,
    name: str | None,
    horizon: float | None,
    until: str | None,
    nowcast: bool,
    hub: str | None,
    as_csv: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Print the values to come after the last fitted row, on the data's own intervals.

    By default that is four rows, and for dates at least 14 days.
    """
    for_hub = {key: flags.pop(key) for key in ("target", "reference_date", "samples")}
    if hub is None and any(for_hub.values()):
        raise eb.EpibayesError("--target, --reference-date and --samples go with --hub LOCATION.")
    for key in ("set", "scale"):
        flags[key] = assignments(flags[key], f"--{key}")
    changes = {key: value for key, value in flags.items() if value not in (None, {})}
    if changes and not {"set", "scale"} & changes.keys():
        raise eb.EpibayesError("--from and --to date a change. Give one with --set or --scale.")
    if nowcast and (name or changes or horizon is not None or until):
        raise eb.EpibayesError("--nowcast looks back. Leave out the scenario and the horizon.")
    if as_csv and as_json:
        raise eb.EpibayesError("Give --csv or --json, not both.")
    if hub is not None and (nowcast or changes or as_json):
        raise eb.EpibayesError("--hub takes none of --nowcast, --set, --scale and --json.")
    fit = eb.load(directory)
    if hub is not None:
        printing.caution(fit, err=True)
        table = fit.hub_forecast(horizon, name, until=until, location=hub, **for_hub)
        return click.echo(to_csv(table, index=False, float_format="%.10g"), nl=False)
    frame = fit.nowcast() if nowcast else fit.forecast(horizon, name, until=until, **changes)
    printing.caution(fit, err=as_json or as_csv)
    if as_json:
        return printing.records(_dated(frame))
    if as_csv:
        return click.echo(to_csv(_dated(frame), index=False), nl=False)
    what = "Counts once all reports are in" if nowcast else "Values that will be reported"
    click.echo(f"{what}: medians, with 50% and 95% equal-tailed intervals.")
    _print_values(frame, "so far" if nowcast else "observed")
    click.echo()
    return printing.caveats(fit)


def _versions(study: Study) -> str | Path | None:
    """The table that the study's data came from, if it has versions."""
    if revisions.remembered(study).get("as_of") is None:
        return None
    given = click.get_current_context().params["study_data"]
    return given or file_options(str(chosen_file())).get("file")


@click.command()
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
    14. With --as-of, each origin has only the data that were known then. --out gets
    scores.csv, forecasts.csv and fits.csv.
    """
    if dates and count is not None:
        raise eb.EpibayesError("Give --origins or --origin, not both.")
    origins = dates or (4 if count is None else count)
    folder = out and out / "tasks"
    declared = study()
    settings |= {"directory": folder, "progressbar": not quiet, "versions": _versions(declared)}
    result = declared.backtest(origins, horizons or None, **settings)
    if out is not None:
        write_csv(_dated(result.scores), out / "scores.csv", index=False)
        write_csv(
            _dated(result.forecasts).drop(columns="index"), out / "forecasts.csv", index=False
        )
        write_csv(_dated(result.fits), out / "fits.csv", index=False)
    if as_json:
        return printing.records(result.scores.reset_index())
    return click.echo(result.table())
