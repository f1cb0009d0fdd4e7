"""Commands about a study before it is fitted, and the options that choose one."""

from __future__ import annotations

import functools
import inspect
import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import click

from epibayes import papers
from epibayes.cli import overview, printing
from epibayes.cli.data import table_options
from epibayes.cli.results import format_option
from epibayes.dynamics.clock import moment, plain
from epibayes.errors import EpibayesError, nearest
from epibayes.report import comparisons
from epibayes.report.tables import format_table
from epibayes.specification.declaration import Declaration
from epibayes.tables import read_table
from epibayes.workflow.changes import read_observed
from epibayes.workflow.model_files.reading import read_model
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


def _is_file(name: str) -> bool:
    if name in papers.STUDIES:
        return False
    return name.lower().endswith(".toml") or os.sep in name or os.path.isfile(name)


def _paper(name: str) -> Any:
    try:
        return papers.find(name)
    except EpibayesError as error:
        raise EpibayesError(f"{error} Or give a model file, such as {name}.toml.") from None


@dataclass(frozen=True)
class _Choice:
    """A study as the command line describes it."""

    name: str
    table: dict[str, Any]
    data: str | None = None
    likelihood: str | None = None
    running_totals: bool = False
    options: tuple[str, ...] = ()
    definitions: tuple[str, ...] = ()
    start: str | None = None
    move: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    solver: str | None = None

    def study(self) -> Study:
        if self.running_totals and self.likelihood in (None, "paper"):
            raise EpibayesError("--running-totals needs a --likelihood, such as normal or chisq.")
        study = self._from_file() if _is_file(self.name) else self._from_paper()
        if self.running_totals:
            study = study.with_likelihood(str(self.likelihood), cumulative=True)
        if self.definitions:
            study = study.with_parameters(assignments(self.definitions, "--set"))
        return study.replace(solver=self.solver) if self.solver else study

    def _from_file(self) -> Study:
        for flag in (f for f in ("options", "move", "without") if getattr(self, f)):
            raise EpibayesError(
                f"--{flag.removesuffix('s')} varies a paper's study. Edit the model file instead."
            )
        study = read_model(self.name, self.data, start=self.start, **self.table)
        if self.data is None and study.data is not None and study.data.notna().any(axis=None):
            click.echo(f"Using the data that {self.name} names under [data].", err=True)
        if self.likelihood in (None, "paper"):
            return study
        return study.with_likelihood(str(self.likelihood))

    def _from_paper(self) -> Study:
        options = assignments(self.options, "--option")
        build = functools.partial(_called, _paper(self.name).study, options)
        adapted = self.start or self.move or self.without
        if self.data is None and (self.table or adapted):
            raise EpibayesError("These options describe your own data. Give the file with --data.")
        if self.data is None:
            return build(likelihood=self.likelihood, data=None)
        original = build(likelihood=self.likelihood, data=None)
        own_reader = getattr(_paper(self.name), "READS_DATA", False) and not adapted
        if isinstance(original, Declaration) and not own_reader:
            return self._elsewhere(
                original, lambda data: build(likelihood=self.likelihood, data=data)
            )
        if adapted:
            raise EpibayesError(f"{self.name} takes no --start, --move or --without. Remove them.")
        source = read_table(self.data, **self.table) if self.table else self.data
        return build(likelihood=self.likelihood, data=source)

    def _elsewhere(self, original: Any, build: Callable[[Any], Study]) -> Study:
        """A paper's study on other data, which it is handed on its own dates."""
        import pandas as pd

        without = [name.strip() for names in self.without for name in names.split(",")]
        for name in (name for name in without if name not in original.observe):
            raise EpibayesError(f"There is no series '{name}'. {nearest(name, original.observe)}")
        kept = {k: v for k, v in original.observe.items() if k not in without}
        if not kept:
            raise EpibayesError("--without leaves no series. Keep at least one.")
        try:
            table = read_observed(self.data, kept, self.table)
        except EpibayesError as error:
            if len(kept) > 1 and re.search("no (column|series)", str(error)):
                raise EpibayesError(f"{error} If you lack a series, add --without NAME.") from None
            raise
        for name in without:
            table[original.observe[name].column or name] = float("nan")
        start = original.clock.start if self.start is None else moment(self.start)
        if not isinstance(table.index, pd.DatetimeIndex) or not isinstance(start, pd.Timestamp):
            raise EpibayesError(f"{self.name} needs dates, in the data and as --start. Give dates.")
        shift = start - original.clock.start
        first, last = table.index[0], original.fitted_index[-1] + shift
        if first > last or table.index[-1] <= start:
            raise EpibayesError(
                f"The study runs from {plain(start)} to {plain(last)}, but the data from "
                f"{plain(first)} to {plain(table.index[-1])}. Add --start DATE: the day of the "
                "initial state, with which all the study's dates move."
            )
        if first < start:
            table = table.loc[start:]
            table.attrs["notes"] = [
                *table.attrs["notes"],
                f"Rows before {plain(start)} are left out.",
            ]
        study = build(table.set_axis(table.index - shift))
        if shift or self.move:
            data = study.data.set_axis(study.data.index + shift)
            study = study.with_data(data, start=start, move=assignments(self.move, "--move"))
        if without:
            study = study.replace(
                observe={k: v for k, v in study.observe.items() if k not in without}
            )
        return study


def _flag(flag: str, name: str, metavar: str, text: str, **settings: Any) -> Any:
    return click.option(flag, f"study_{name}", metavar=metavar, help=text, **settings)


_FLAGS = (
    click.argument("study_name", metavar="STUDY|MODEL.toml"),
    _flag("--data", "data", "FILE", "Your table of observations.", type=click.Path()),
    _flag(
        "--likelihood",
        "likelihood",
        "NAME",
        "negbin, poisson, normal, lognormal, chisq, or paper. Add -ar, as in negbin-ar, for "
        "autocorrelated errors.",
    ),
    _flag(
        "--running-totals",
        "running_totals",
        "",
        "Apply --likelihood to running totals.",
        is_flag=True,
    ),
    _flag(
        "--set",
        "definitions",
        "NAME=VALUE",
        "Another number, expression or prior for a parameter or an initial compartment.",
        multiple=True,
    ),
    _flag(
        "--start", "start", "TIME", "When the initial state holds. A paper's dates move with it."
    ),
    _flag(
        "--move", "move", "OLD=NEW", "Move one of a paper's dates, such as a break.", multiple=True
    ),
    _flag("--without", "without", "SERIES", "A paper's series that your data lack.", multiple=True),
    _flag("--option", "options", "NAME=VALUE", "A variant of a paper's study.", multiple=True),
    _flag("--solver", "solver", "NAME", "auto (the default), explicit, stiff, rk4 or sunode."),
)


def study_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the arguments that choose a study. The command gets `study`, which builds it."""

    @table_options
    @functools.wraps(command)
    def with_study(table: dict[str, Any], **others: Any) -> Any:
        own = [key for key in others if key.startswith("study_")]
        choice = _Choice(table=table, **{k.removeprefix("study_"): others.pop(k) for k in own})
        return command(study=choice.study, **others)

    for flag in reversed(_FLAGS):
        with_study = flag(with_study)
    return with_study


def chosen_file() -> str | None:
    """The model file that the running command was given, unless it was given a paper's name."""
    name = click.get_current_context().params["study_name"]
    return name if _is_file(name) else None


@click.command()
@study_options
def show(study: Callable[[], Study]) -> None:
    """Print a study's equations, priors, data and scenarios."""
    click.echo(repr(study()))


@click.command()
@click.argument("name", metavar="STUDY|MODEL.toml")
@click.option("--data", type=click.Path(), metavar="FILE", help="Data that give a model its rows.")
@click.option(
    "--option", "options", multiple=True, metavar="NAME=VALUE", help="A variant of the study."
)
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")
@format_option("Export the table.")
def reproduce(
    name: str, data: str | None, options: tuple[str, ...], as_json: bool, style: str | None
) -> None:
    """Run the published parameters forward, and set each result beside the published one."""
    import pandas as pd

    if _is_file(name):
        frame = _Choice(name, {}, data, options=options).study().reproduce()
    elif data is not None:
        raise EpibayesError("A paper's figures are reproduced without data. Leave out --data.")
    else:
        frame = pd.DataFrame(_called(_paper(name).reproduce, assignments(options, "--option")))
    if as_json:
        return printing.records(frame)
    if style:
        return click.echo(format_table(frame, style), nl=False)
    overview.text_table(comparisons.reproduction(frame))
    failed = frame[frame["verdict"] != "reproduced"]
    for note, names in comparisons.remarks(failed).items():
        printing.paragraph(f"- {names}: {note}")
    return None
