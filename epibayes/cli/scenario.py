"""`epibayes scenario`."""

from __future__ import annotations

from typing import Any

import click

import epibayes as eb
from epibayes.cli import printing
from epibayes.cli.results import directory_argument, json_option
from epibayes.cli.studies import assignments


def _many(flag: str, metavar: str, text: str) -> Any:
    return click.option(flag, multiple=True, metavar=metavar, help=text)


@click.command(short_help="Simulate the posterior again under a change.")
@directory_argument
@click.argument("names", metavar="[NAME]...", nargs=-1)
@_many("--set", "PARAMETER=VALUE", "Give a parameter a number or an expression.")
@_many("--scale", "PARAMETER=FACTOR", "Multiply a parameter.")
@click.option("--from", "start", metavar="DATE", help="When --set and --scale begin.")
@click.option("--to", "end", metavar="DATE", help="When they end.")
@_many("--move", "OLD=NEW", "Move a break to another date.")
@click.option("--shift", type=float, metavar="DAYS", help="Move every break; negative is earlier.")
@_many("--only", "PARAMETER", "Move only this parameter's breaks.")
@_many("--initial", "COMPARTMENT=VALUE", "Change the initial state.")
@_many("--outcome", "NAME=EXPRESSION", "What to report, in place of the study's outcomes.")
@click.option("--until", metavar="DATE", help="The last date simulated.")
@json_option
def scenario(
    directory: str,
    names: tuple[str, ...],
    outcome: tuple[str, ...],
    until: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Simulate each posterior draw under the named scenarios, or under the changes given.

    With neither, every scenario of the study is run. Differences are paired draw by draw.
    """
    for key in ("set", "scale", "move", "initial"):
        flags[key] = assignments(flags[key], f"--{key}")
    changes = {key: value for key, value in flags.items() if value not in (None, (), {})}
    if {"start", "end"} & changes.keys() and not {"set", "scale"} & changes.keys():
        raise eb.EpibayesError("--from and --to date a change. Give one with --set or --scale.")
    outcomes = {name: str(text) for name, text in assignments(outcome, "--outcome").items()}
    fit = eb.load(directory)
    frame = fit.counterfactual(names or None, outcomes=outcomes or None, until=until, **changes)
    printing.caution(fit, err=as_json)
    if as_json:
        return printing.records(frame.reset_index())
    click.echo("Medians with 95% equal-tailed intervals. A negative share averted is an increase.")
    for label, part in frame.groupby("scenario", sort=False):
        known = fit.study.scenarios.get(label)
        click.echo(
            f"\n{label}: {known.description}" if known and known.description else f"\n{label}"
        )
        rows = []
        for name, four in part.groupby("outcome", sort=False):
            *levels, averted = (row for _, row in four.iterrows())
            rows.append([name, *map(printing.interval, [*levels, 100 * averted])])
        printing.table(["outcome", "baseline", "scenario", "difference", "averted, %"], rows)
    click.echo()
    return printing.caveats(fit)
