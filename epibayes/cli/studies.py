"""Commands about a study before it is fitted, and the options that choose one."""

from __future__ import annotations

import functools
import inspect
import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from epibayes import papers
from epibayes.cli import printing
from epibayes.cli.data import table_options
from epibayes.errors import EpibayesError, nearest

if TYPE_CHECKING:
    from epibayes.workflow.study import Study


def assignments(texts: tuple[str, ...], flag: str) -> dict[str, Any]:
    """NAME=VALUE flags. A value is a number, true, false or a list if it reads as one."""
    found = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise EpibayesError(f"Write {flag} NAME=VALUE, not '{text}'.")
        try:
            found[name] = json.loads(value)
        except ValueError:
            found[name] = value
    return found


def _called(function: Callable[..., Any], options: dict[str, Any], **given: Any) -> Any:
    valid = [name for name in inspect.signature(function).parameters if name not in given]
    options = {name.replace("-", "_"): value for name, value in options.items()}
    for name in (name for name in options if name not in valid):
        raise EpibayesError(f"This study has no option '{name}'. {nearest(name, valid)}")
    return function(**options, **given)


def _build(name: str, data: str | None, likelihood: str | None, options: Any, table: Any) -> Study:
    from epibayes.tables import read_table

    if table and data is None:
        raise EpibayesError("Table options describe a file. Give it with --data.")
    source = read_table(data, **table) if data and table else data
    return _called(papers.find(name).study, options, likelihood=likelihood, data=source)


def study_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the arguments that choose a study. The command gets `study`, which builds it."""

    @click.argument("name", metavar="STUDY")
    @click.option("--data", type=click.Path(), metavar="FILE", help="Your table of observations.")
    @click.option(
        "--likelihood", metavar="NAME", help="negbin, poisson, normal, lognormal, chisq, or paper."
    )
    @click.option("--running-totals", is_flag=True, help="Apply --likelihood to running totals.")
    @click.option(
        "--option",
        "options",
        multiple=True,
        metavar="NAME=VALUE",
        help="A variant of a paper's study.",
    )
    @table_options
    @functools.wraps(command)
    def with_study(
        name: str,
        data: str | None,
        likelihood: str | None,
        running_totals: bool,
        options: tuple[str, ...],
        table: dict[str, Any],
        **others: Any,
    ) -> Any:
        if running_totals and likelihood in (None, "paper"):
            raise EpibayesError("--running-totals needs a --likelihood, such as normal or chisq.")

        def study() -> Study:
            built = _build(name, data, likelihood, assignments(options, "--option"), table)
            return (
                built.with_likelihood(str(likelihood), cumulative=True) if running_totals else built
            )

        return command(study=study, **others)

    return with_study


@click.command("list")
def list_studies() -> None:
    """List the published studies."""
    printing.table(["study", ""], ([k, title] for k, (_, title) in papers.STUDIES.items()), (0, 1))


@click.command()
@study_options
def show(study: Callable[[], Study]) -> None:
    """Print a study's equations, priors, data and scenarios."""
    click.echo(repr(study()))


@click.command(short_help="Recompute a paper's figures from its parameters.")
@click.argument("name", metavar="STUDY")
@click.option(
    "--option", "options", multiple=True, metavar="NAME=VALUE", help="A variant of the study."
)
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")
def reproduce(name: str, options: tuple[str, ...], as_json: bool) -> None:
    """Run the published parameters forward, and set each result beside the published one."""
    import pandas as pd

    frame = pd.DataFrame(_called(papers.find(name).reproduce, assignments(options, "--option")))
    if as_json:
        return printing.records(frame)
    rows = (
        [row.name, printing.number(row.published, 6), printing.number(row.computed, 6), row.verdict]
        for row in frame.itertuples()
    )
    printing.table(["name", "published", "computed", "verdict"], rows, text=(0, 3))
    failed = frame[frame["verdict"] != "reproduced"]
    click.echo(f"\n{len(frame) - len(failed)} of {len(frame)} figures reproduce.")
    for note, names in failed.groupby("note", sort=False)["name"]:
        printing.paragraph(f"- {'; '.join(names)}: {note}")
    return None
