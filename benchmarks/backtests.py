"""Backtests of the four fitted papers under each likelihood, as the table in docs/forecasts.md.

A row is what `epibayes backtest STUDY --likelihood NAME` prints for all series together.
"""

from __future__ import annotations

import time
import warnings
from pathlib import Path
from typing import Any

import click

import epibayes as eb
from epibayes.cli.batching import batch_options

STUDIES = ("fangcang", "tracing", "aerosol", "two-patch")
LIKELIHOODS = ("negbin-ar", "negbin", "poisson", "paper")
HEADER = [
    "Study",
    "Likelihood",
    *(f"{what}, {days} d" for what in ("Coverage", "CRPS", "Log CRPS") for days in (7, 14)),
    "Not converged",
    "Worst R-hat",
]


def cells(study: eb.Study, **settings: Any) -> list[str]:
    """The scores of one study."""
    result = study.backtest(progressbar=False, **settings)
    pooled, fits = result.scores.loc["all"], result.fits
    failed = f" ({fits['failed'].sum()} failed)" * bool(fits["failed"].any())
    return [
        *map("{:.0%}".format, pooled["coverage"]),
        *map("{:.2f}".format, [*pooled["relative"], *pooled["relative_log"]]),
        f"{(~fits['converged']).sum()} of {len(fits)}{failed}",
        f"{fits['r_hat'].max():.2f}",
    ]


@click.command(help=__doc__)
@click.option("--study", "studies", multiple=True, default=STUDIES)
@click.option("--likelihood", "likelihoods", multiple=True, default=LIKELIHOODS)
@click.option("--origins", default=4)
@click.option("--draws", type=int)
@click.option("--tune", type=int)
@click.option("--chains", type=int)
@click.option("--target-accept", type=float)
@click.option("--keep", "directory", type=click.Path(path_type=Path), help="Resume from here.")
@batch_options
def main(studies: tuple[str, ...], likelihoods: tuple[str, ...], **settings: Any) -> None:
    warnings.simplefilter("ignore", eb.EpibayesWarning)
    click.echo(f"| {' | '.join(HEADER)} |\n|{'---|' * len(HEADER)}")
    for likelihood in likelihoods:
        for name in studies:
            began = time.process_time()
            row = cells(eb.papers.find(name).study(likelihood), **settings)
            click.echo(f"| `{name}` | `{likelihood}` | {' | '.join(row)} |")
            click.echo(f"{time.process_time() - began:.0f} CPU s in this process", err=True)


if __name__ == "__main__":
    main()
