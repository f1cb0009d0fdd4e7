"""`epibayes rt`."""

from __future__ import annotations

import os
from typing import Any

import click

import epibayes as eb
from epibayes.analysis.renewal import FLAGS
from epibayes.cli import printing
from epibayes.cli.data import table_options
from epibayes.cli.results import json_option
from epibayes.dynamics.clock import plain


def _probabilities(text: str) -> list[float]:
    """From numbers with commas between them, or from a file of lags and probabilities."""
    if not os.path.exists(text):
        try:
            return [float(item) for item in text.split(",")]
        except ValueError:
            raise eb.EpibayesError(
                f"--si '{text}' is neither a file nor probabilities such as 0,0.3,0.5,0.2."
            ) from None
    import pandas as pd

    try:
        lags, weights = pd.read_csv(text).astype(float).to_numpy().T
    except (OSError, ValueError):
        lags = weights = None
    if lags is None or weights is None or not len(lags):
        raise eb.EpibayesError(f"{text} must be a CSV with a header, lags and their probabilities.")
    if lags[0] not in (0, 1) or (lags[1:] - lags[:-1] != 1).any():
        raise eb.EpibayesError(f"The lags in {text} must count up from 0 or 1. Add those absent.")
    return [0.0] * int(lags[0]) + list(weights)


@click.command()
@click.argument("file", type=click.Path())
@click.option("--si-mean", "mean", type=float, metavar="DAYS", help="The mean serial interval.")
@click.option("--si-sd", "sd", type=float, metavar="DAYS", help="Its standard deviation.")
@click.option("--si", metavar="LIST|FILE", help="Or its probabilities from lag 0, or a CSV by lag.")
@click.option("--window", type=int, default=7, metavar="ROWS", help="By default 7.")
@click.option("--imported", metavar="COLUMN", help="Those of the cases infected elsewhere.")
@click.option("--prior-mean", type=float, default=5.0, metavar="R", help="By default 5.")
@click.option("--prior-sd", type=float, default=5.0, metavar="R", help="By default 5.")
@json_option
@table_options
def rt(
    file: str,
    si: str | None,
    imported: str | None,
    as_json: bool,
    table: dict[str, Any],
    **options: Any,
) -> None:
    """Estimate the reproduction number over time from the new cases in FILE.

    The method is the renewal equation of Cori et al. (2013). Estimates that the data do not inform
    are flagged. With --since, earlier rows are not shown but still count as sources of infection.
    """
    if si is None and None in (options["mean"], options["sd"]):
        raise eb.EpibayesError("Give the serial interval: --si-mean and --si-sd, or --si.")
    cases = eb.read_table(file, **table)
    if "since" in table:  # the rows before it are the source of its first cases
        whole = {key: value for key, value in table.items() if key != "since"}
        try:
            cases, table, options["since"] = eb.read_table(file, **whole), whole, cases.index[0]
        except eb.EpibayesError as error:
            printing.paragraph(f"Note: The rows before --since cannot be used. {error}", err=True)
    for note in cases.attrs.get("notes", ()):
        printing.paragraph(f"Note: {note}", err=True)
    if imported is not None:
        options["imported"] = eb.read_table(file, **(table | {"columns": [imported]}))
        cases = cases.drop(columns=[k for k in cases if k.casefold() == imported.casefold()])
    frame = eb.estimate_rt(cases, None if si is None else _probabilities(si), **options)
    if as_json:
        return printing.records(frame.reset_index())
    rows = (
        [str(plain(end)), printing.number(row["cases"], 6), printing.interval(row), row["flag"]]
        for end, row in frame.iterrows()
    )
    printing.table(["window ends", "cases", "Rt (95% equal-tailed)", "flag"], rows, text=(0, 3))
    for flag in (flag for flag in FLAGS if flag in set(frame["flag"])):
        printing.paragraph(f"- {flag}: {FLAGS[flag]}.")
    return None
