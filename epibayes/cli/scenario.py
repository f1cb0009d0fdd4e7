"""`epibayes scenario` and `epibayes surface`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import epibayes as eb
from epibayes.arrays import Workers
from epibayes.cli import printing
from epibayes.cli.batching import batch_options
from epibayes.cli.results import directory_argument, json_option
from epibayes.cli.studies import assignments
from epibayes.dynamics.clock import DAY, moment, plain

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MAX_VALUES = 10_000


def _many(flag: str, metavar: str, text: str) -> Any:
    return click.option(flag, multiple=True, metavar=metavar, help=text)


_CHANGES = (
    _many("--set", "PARAMETER=VALUE", "Give a parameter a number or an expression."),
    _many("--scale", "PARAMETER=FACTOR", "Multiply a parameter."),
    click.option("--from", "start", metavar="DATE", help="When --set and --scale begin."),
    click.option("--to", "end", metavar="DATE", help="When they end."),
    click.option("--on", metavar="CONDITION", help="Apply them only once, say, 'cases > 1000'."),
    click.option("--off", metavar="CONDITION", help="Lift them then; by default when --on fails."),
    _many("--move", "OLD=NEW", "Move a break to another date."),
    click.option("--shift", type=float, metavar="DAYS", help="Move every break; -7 is earlier."),
    _many("--only", "PARAMETER", "Move only this parameter's breaks."),
    _many("--initial", "COMPARTMENT=VALUE", "Change the initial state."),
    _many("--outcome", "[NAME=]EXPRESSION", "What to report, in place of the study's outcomes."),
    click.option("--until", metavar="DATE", help="The last date simulated."),
    json_option,
)


def _change_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_CHANGES):
        command = option(command)
    return command


def _arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as arguments of `counterfactual` and `surface`."""
    for key in ("set", "scale", "move", "initial"):
        flags[key] = assignments(flags[key], f"--{key}")
    flags["outcomes"] = {}
    for text in flags.pop("outcome"):
        name, equals, expression = (part.strip() for part in text.partition("="))
        named = equals and not name.endswith(("<", ">"))
        flags["outcomes"] |= {name: expression} if named else {text: text}
    return {key: value for key, value in flags.items() if value not in (None, (), {})}


@click.command()
@directory_argument
@click.argument("names", metavar="[NAME]...", nargs=-1)
@_change_options
@click.option("--given", metavar="PARAMETER", help="Also show results for each fifth of this.")
@click.option(
    "--history",
    type=click.Choice(["fitted", "resimulated"]),
    help="For a stochastic fit: change the outbreak that happened (the default), or a new one.",
)
@click.option("--capacity", type=float, metavar="N", help="Beds, for an agent model.")
def scenario(directory: str, names: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Simulate each posterior draw under the named scenarios, or under the changes given.

    With neither, every scenario of the study is run. Differences are paired draw by draw.
    """
    arguments = _arguments(flags)
    fit = eb.load(directory)
    frame = fit.counterfactual(names or None, **arguments)
    printing.caution(fit, err=as_json)
    if as_json:
        return printing.records(frame.reset_index())
    click.echo("Medians with 95% equal-tailed intervals. A negative share averted is an increase.")
    if "never" in frame:
        click.echo("A date is 'never' if it is not reached by the last day simulated.")
    parts = {str(label): part for label, part in frame.groupby("scenario", sort=False)}
    while parts:
        label = next(iter(parts))
        part, prefix = parts.pop(label), f"{label} | "
        bands = {k.removeprefix(prefix): parts.pop(k) for k in list(parts) if k.startswith(prefix)}
        known = fit.study.scenarios.get(label)
        click.echo(f"\n{label}" + (f": {known.description}" if known and known.description else ""))
        for band, own in bands.items():
            click.echo(f"Given {band}")
            _effects(own)
        if bands:
            click.echo("Over all of these, weighted as in the posterior")
        _effects(part)
    click.echo()
    return printing.caveats(fit)


def _effects(part: pd.DataFrame) -> None:
    rows = []
    for name, four in part.groupby("outcome", sort=False):
        before, after, difference, averted = (row for _, row in four.iterrows())
        levels = [printing.outcome(before), printing.outcome(after)]
        share = printing.interval(100 * averted[["q2.5", "median", "q97.5"]])
        rows.append([str(name), *levels, printing.outcome(difference, signed=True), share])
    printing.table(["outcome", "baseline", "scenario", "difference", "averted, %"], rows)


def _values(name: str, text: str) -> list[Any]:
    """A,B,C, or FIRST:LAST:STEP with both ends included."""
    if ":" not in text:
        return [assignments((f"{name}={item}",), "--vary")[name] for item in text.split(",")]
    try:
        ends, _, width = text.rpartition(":")
        first, last = map(moment, ends.split(":"))
        step = float(width) * (1 if isinstance(first, float) else DAY)
        count = int((last - first) / step + 1e-9) + 1 if (last - first) / step >= 0 else 0
    except (ArithmeticError, TypeError, ValueError):
        count = 0
    if not 0 < count <= _MAX_VALUES:
        raise eb.EpibayesError(
            f"Write --vary {name}=FIRST:LAST:STEP, such as 0.4:1:0.1 or 2022-05-18:2022-06-15:7, "
            f"for at most {_MAX_VALUES:,} values; or list them with commas."
        )
    values = [first + i * step for i in range(count)]
    return [plain(round(value, 12) if isinstance(value, float) else value) for value in values]


@click.command()
@directory_argument
@click.argument("name", required=False)
@_many("--vary", "SETTING=VALUES", "Once or twice: A,B,C or FIRST:LAST:STEP.")
@_change_options
@click.option("--draws", type=int, metavar="N", help="Use only so many draws.")
@click.option("--keep", "directory_kept", metavar="DIR", help="Keep finished cells, to resume.")
@batch_options
def surface(
    directory: str,
    name: str | None,
    vary: tuple[str, ...],
    as_json: bool,
    executor: Workers,
    directory_kept: str | None,
    **flags: Any,
) -> None:
    """Print each outcome over a grid of one or two settings, on top of the scenario NAME.

    A setting is a parameter, from, to, shift, scale.PARAMETER, initial.COMPARTMENT or move.DATE:

    \b
      --vary activity=0.4:1:0.1 --vary from=2022-05-18:2022-06-15:7
    """
    over = {}
    for text in vary:
        key, equals, values = (part.strip() for part in text.partition("="))
        key = {"from": "start", "to": "end"}.get(key, key)
        if not (key and equals and values) or key in over:
            raise eb.EpibayesError(f"Write --vary SETTING=VALUES once a setting, not '{text}'.")
        over[key] = _values(key, values)
    if not 1 <= len(over) <= 2:
        raise eb.EpibayesError("Give --vary once or twice, as in --vary beta=0.1:0.5:0.1.")
    fit = eb.load(directory)
    result = fit.surface(
        over, name, executor=executor, directory=directory_kept, **_arguments(flags)
    )
    printing.caution(fit, err=as_json)
    cells = _cells(result, list(over))
    if as_json:
        return printing.records(cells)
    click.echo(f"Medians with 95% equal-tailed intervals, simulated until {result.attrs['until']}.")
    labels = [[_label(value) for value in result.get_index(key)] for key in over]
    for outcome, part in cells.groupby("outcome", sort=False):
        texts = [printing.outcome(row) for _, row in part.iterrows()]
        width = len(texts) // len(labels[0])
        click.echo(f"\n{outcome}")
        header = [" \\ ".join(over), *(labels[1] if len(over) == 2 else [""])]
        rows = ([label, *texts[i * width : (i + 1) * width]] for i, label in enumerate(labels[0]))
        printing.table(header, rows)
    click.echo()
    return printing.caveats(fit)


def _label(value: Any) -> str:
    return value if isinstance(value, str) else printing.when(value)


def _cells(result: xr.Dataset, settings: list[str]) -> pd.DataFrame:
    """A row for each outcome and cell, with the columns of a counterfactual table."""
    import pandas as pd

    parts = []
    for name, variable in result.data_vars.items():
        if "expression" not in variable.attrs:
            continue
        kind, columns = variable.attrs["kind"], {"mean": variable}
        if kind != "probability":
            columns = {key: variable.sel(statistic=key) for key in result["statistic"].values}
        if kind == "date":
            columns = {f"date_{key}": columns[key] for key in ("q2.5", "median", "q97.5")}
            columns["never"] = result[f"{name}_never"]
        grid = pd.MultiIndex.from_product([result.get_index(key) for key in settings])
        table = pd.DataFrame({key: column.values.ravel() for key, column in columns.items()}, grid)
        parts.append(
            table.assign(outcome=name, kind=kind).set_index(["outcome", "kind"], append=True)
        )
    return pd.concat(parts).reset_index()
