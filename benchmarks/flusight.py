"""Forecast a FluSight season from what was known on each date, and score it as the hub does.

The model is the starter `respiratory`, run by `eb.Regions`. The forecasts rest on target_as_of.csv
and locations.csv alone. Scores need scores-SEASON.csv, or else target.csv.
"""

from __future__ import annotations

import re
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.cli.batching import batch_options
from epibayes.tables.writing import write_csv
from epibayes.workflow.model_files.starters import RESPIRATORY

TARGET = "wk inc flu hosp"
HORIZONS = range(4)
POOLED: tuple[str, ...] = ()
KEYS = ["reference_date", "location", "horizon"]
MEASURES = ("wis", "wis_log", "in50", "in95")


def read(path: Path) -> pd.DataFrame:
    """A table of the hub's, with its codes as text."""
    if not path.is_file():
        raise click.UsageError(f"There is no {path}.")
    table = pd.read_csv(path, dtype={"location": str})
    return table.assign(location=table["location"].str.zfill(2))


def population_column(locations: pd.DataFrame, year: int) -> str:
    """That of the season, or else of the nearest one."""
    found = {k: re.fullmatch(r"population(?:_(\d{4})\D\d+)?", k) for k in locations}
    years = {name: int(match[1] or year) for name, match in found.items() if match}
    if not years:
        raise click.UsageError("locations.csv has no column of populations.")
    return min(years, key=lambda name: abs(years[name] - year))


def scores(forecasts: pd.DataFrame, hub: pd.DataFrame) -> pd.DataFrame:
    """The hub's rows that were forecast, with our scores beside its own, without the nation."""
    weeks = pd.to_timedelta(7 * hub["horizon"], unit="D")
    truth = hub.assign(date=pd.to_datetime(hub["reference_date"]) + weeks)
    truth = truth[["location", "date", "observed"]].dropna().drop_duplicates(["location", "date"])
    ours = eb.score_forecasts(forecasts, truth, by="location", per=None, counts=False)
    ours = ours.rename(columns={"coverage_50": "in50", "coverage_95": "in95"})
    ours = ours[[*KEYS, *MEASURES]].rename(columns={key: f"epibayes_{key}" for key in MEASURES})
    return ours.merge(hub[hub["location"] != "US"], on=KEYS)


def compared(rows: pd.DataFrame) -> pd.DataFrame:
    """Each model's sum of scores over the baseline's, on the rows that both have."""
    table = {}
    for model in (name.removesuffix("_wis") for name in rows if name.endswith("_wis")):
        own = rows.dropna(subset=[f"{model}_wis", "baseline_wis"])

        def ratio(part: pd.DataFrame, score: str = "wis", model: str = model) -> float:
            return part[f"{model}_{score}"].sum() / (part[f"baseline_{score}"].sum() or np.nan)

        table[model] = {
            "forecasts": len(own),
            "relative WIS": ratio(own),
            "on logs": ratio(own, "wis_log"),
            "in 50%": own[f"{model}_in50"].astype(float).mean(),
            "in 95%": own[f"{model}_in95"].astype(float).mean(),
            **{f"horizon {h}": ratio(own[own["horizon"] == h]) for h in HORIZONS},
        }
    return pd.DataFrame.from_dict(table, orient="index")


def print_scores(folder: Path, season: str, forecasts: pd.DataFrame) -> None:
    """Beside the hub's models where their scores are given, or else alone."""
    if (folder / f"scores-{season}.csv").is_file():
        hub = read(folder / f"scores-{season}.csv")
        rows = scores(forecasts, hub)
        click.echo(
            f"\nScored on {len(rows):,} of the hub's {(hub['location'] != 'US').sum():,} rows, "
            "without the national total. Ours are retrospective; the hub's were made in real time."
        )
        table = compared(rows)
    elif (folder / "target.csv").is_file():
        click.echo(
            "\nThe hub's scores are absent, so these are against target.csv, with no baseline."
        )
        truth = read(folder / "target.csv")[["location", "date", "value"]]
        states = forecasts[forecasts["location"] != "US"]
        table = eb.score_forecasts(states, truth, by="location", counts=False)
        table = table.drop(columns=["relative", "relative_log"])
    else:
        return click.echo(f"\nNot scored: {folder} has no scores-{season}.csv.")
    return click.echo(table.to_string(float_format="{:.3f}".format))


@click.command(help=__doc__)
@click.option("--data", "folder", type=click.Path(path_type=Path), required=True, metavar="DIR")
@click.option("--season", required=True, metavar="2024-25")
@click.option("--locations", metavar="06,48", help="By default all.")
@click.option("--out", type=click.Path(path_type=Path), metavar="forecasts.csv")
@click.option("--every", type=click.IntRange(1), default=1, help="Only every Nth reference date.")
@click.option(
    "--model", type=click.Path(path_type=Path), default=RESPIRATORY, help="Another model file."
)
@click.option("--pool", default=",".join(POOLED), metavar="PARAMETER,...")
@click.option("--sampler", type=click.Choice(["nuts", "map"]))
@click.option("--seed", default=0)
@click.option("--keep", "directory", type=click.Path(path_type=Path), help="Resume from here.")
@batch_options
def main(
    folder: Path,
    season: str,
    locations: str | None,
    out: Path | None,
    every: int,
    model: Path,
    pool: str,
    **settings: object,
) -> None:
    if not (named := re.fullmatch(r"(\d{4})-(\d\d)", season)):
        raise click.UsageError(f"Write the season like 2024-25, not '{season}'.")
    year, warned = (
        int(named[1]),
        warnings.catch_warnings(action="ignore", category=eb.EpibayesWarning),
    )
    versions, places = read(folder / "target_as_of.csv"), read(folder / "locations.csv")
    versions = versions.loc[
        versions["reference_date"] < f"{year + 1}-09-01", [*KEYS[:2], "date", "value"]
    ]
    dates = sorted(date for date in versions["reference_date"].unique() if date >= f"{year}-09-01")
    if not dates:
        raise click.UsageError(f"target_as_of.csv has no reference date in {season}.")
    if out is not None and not out.parent.is_dir():
        raise click.UsageError(f"There is no folder {out.parent} for --out.")
    try:
        job = eb.Regions(
            model,
            versions,
            by="location",
            as_of="reference_date",
            time="date",
            since=f"{year}-{'09-01' if dates[0] >= f'{year}-10-01' else '07-01'}",
            columns={"admissions": "value"},
            fractional="round",
            negative="missing",
            values=places,
            take={"N": population_column(places, year)},
            only=locations and [code.strip().zfill(2) for code in locations.split(",")],
            pool=[name for name in pool.split(",") if name],
            target=TARGET,
        )
        with warned:
            result = job.backtest(dates[::every], **settings)
        forecasts, fits = result.forecasts[result.forecasts["horizon"].isin(HORIZONS)], result.fits
        if out is not None:
            write_csv(forecasts, out, index=False, float_format="%.10g")
        click.echo(result.headline)
        for (date, region), why in fits.loc[fits["status"] == "failed", "verdict"][:10].items():
            click.echo(f"{region} failed on {date:%Y-%m-%d}: {why}")
        weekly = fits["seconds"].groupby("reference_date").sum()
        click.echo(
            f"CPU seconds for a week: {weekly.median():.0f} (median), {weekly.max():.0f} (most)."
        )
        print_scores(folder, season, forecasts)
    except eb.EpibayesError as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
