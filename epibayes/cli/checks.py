"""Commands that say what to believe: check, profile, prcc, sbc and models."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import epibayes as eb
from epibayes.cli import printing
from epibayes.cli.batching import batch_options
from epibayes.cli.figures import check_plot, save_plot
from epibayes.cli.results import format_option, labelled_fits
from epibayes.cli.studies import assignments, study_options
from epibayes.dynamics.clock import plain
from epibayes.errors import EpibayesError
from epibayes.workflow import storage
from epibayes.workflow.study import Study

if TYPE_CHECKING:
    import pandas as pd

_saved = click.argument("directory", metavar="DIR", type=click.Path())
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_strict = click.option("--strict", is_flag=True, help="Exit with status 3 unless it passes.")
_plot = click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), metavar="FILE", help="Save a plot."
)


def _show(frame: pd.DataFrame, digits: int = 3) -> None:
    """A table with its index, without the columns that are empty."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return printing.number(value, digits)
        return str(plain(value) if hasattr(value, "date") else value)

    cells = frame.reset_index().astype(object).map(cell)
    cells = cells.loc[:, (cells != "").any()]
    numeric = frame.reset_index().select_dtypes("number")
    text = [i for i, name in enumerate(cells) if name not in numeric]
    printing.table(list(map(str, cells)), cells.to_numpy().tolist(), text)


def _is_saved(name: str) -> bool:
    """Whether a name means a fit. A paper's name does only if a fit is saved under it."""
    path = Path(name)
    if name in eb.papers.STUDIES:
        return (path / "fit.nc").is_file()
    return (
        path.is_dir()
        or path.suffix == ".nc"
        or (len(path.parts) > 1 and not path.suffix and not path.exists())
    )


@click.command()
@study_options
@click.option("--at", multiple=True, metavar="NAME=VALUE", help="For a study: a value to examine.")
@click.option("--table", "tables", is_flag=True, help="Print the figures behind the sentences.")
@_strict
@_json
def check(
    study: Callable[[], Study], at: tuple[str, ...], tables: bool, strict: bool, as_json: bool
) -> None:
    """Print the cheap checks in plain sentences.

    Give the folder of a saved fit; or a paper or a model file, to check it before sampling.
    """
    context = click.get_current_context()
    path, converged = context.params["study_name"], True
    if _is_saved(path):
        own = ("study_name", "tables", "strict", "as_json")
        for option in (option for option in context.command.params if option.name not in own):
            source = context.get_parameter_source(str(option.name))
            if source is click.core.ParameterSource.COMMANDLINE:
                raise EpibayesError(
                    f"{option.opts[0]} changes a study, and {path} is a saved fit. Leave it out, "
                    "or name the study."
                )
        fit = eb.load(path)
        printing.caution(fit, err=as_json)
        found, converged = fit.check(), fit.diagnose().converged
    else:
        found = study().check(assignments(at, "--at"))
    if as_json:
        click.echo(json.dumps(found.to_dict(), indent=2, default=str))
    else:
        printing.paragraph(repr(found))
        for frame in (found.identifiability, found.predictive) if tables else ():
            if frame is not None and len(frame):
                click.echo()
                _show(frame.round(2))
    if strict and (found.warnings or not converged):
        raise click.exceptions.Exit(3)


@click.command()
@_saved
@click.argument("name")
@click.option("--at", multiple=True, type=float, metavar="VALUE", help="By default a range.")
@click.option("--priors", is_flag=True, help="Add the log-priors, to keep the rest plausible.")
@_plot
@_json
def profile(
    directory: str, name: str, at: tuple[float, ...], priors: bool, plot: Path | None, as_json: bool
) -> None:
    """Print the best log-likelihood that each value of NAME allows.

    NAME is a row of the summary, an expression for one number, or a fixed parameter.
    """
    check_plot(plot)
    fit = eb.load(directory)
    printing.caution(fit, err=as_json)
    frame = fit.profile(name, at or None, priors=priors)
    if as_json:
        printing.records(frame.reset_index())
    else:
        rows = (
            [
                printing.number(value),
                f"{row.log_likelihood:.2f}",
                f"{row.fall:.2f}",
                "" if row.converged else "stopped short",
            ]
            for value, row in frame.iterrows()
        )
        printing.table([name, "log-likelihood", "fall", ""], rows, text=(3,))
    printing.paragraph(frame.attrs["verdict"], err=as_json)
    save_plot("profile", frame, plot)


@click.command()
@_saved
@click.argument("outcome", default="R0")
@click.option("--scenario", metavar="NAME", help="Take the outcome under this scenario.")
@click.option("--effect", is_flag=True, help="Take the scenario's difference from the baseline.")
@click.option("--parameter", "names", multiple=True, metavar="NAME", help="By default all.")
@click.option("--until", metavar="DATE", help="The last date simulated.")
@_plot
@_json
def prcc(
    directory: str, names: tuple[str, ...], plot: Path | None, as_json: bool, **question: Any
) -> None:
    """Print partial rank correlations with OUTCOME over the posterior, by default with R0."""
    check_plot(plot)
    fit = eb.load(directory)
    frame = fit.prcc(parameters=names or None, **question)
    printing.caution(fit, err=as_json)
    if as_json:
        printing.records(frame.reset_index())
    else:
        click.echo(f"PRCC with {frame.attrs['outcome']}, and its 95% Monte Carlo interval")
        _show(frame.round(2) + 0)
    for sentence in frame.attrs["warnings"]:
        printing.paragraph(f"Warning: {sentence}", err=True)
    save_plot("prcc", frame, plot)


@click.command()
@study_options
@click.option("--fits", type=int, default=200, metavar="N", help="By default 200.")
@click.option("--truth", metavar="LIKELIHOOD", help="Simulate with this likelihood instead.")
@click.option("--sampler", type=click.Choice(["nuts", "smc", "map"]), help="By default nuts.")
@click.option("--draws", type=int, default=400, metavar="N", help="By default 400 a fit.")
@click.option("--tune", type=int, default=300, metavar="N", help="By default 300.")
@click.option("--seed", type=int, default=0, metavar="N", help="By default 0.")
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Keep fits, to resume.")
@batch_options
@_strict
@_plot
@_json
def sbc(
    study: Callable[[], Study],
    truth: str | None,
    out: Path | None,
    strict: bool,
    plot: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Run simulation-based calibration of STUDY. With --out, an interrupted run resumes."""
    check_plot(plot, out)
    declared = study()
    source = declared.with_likelihood(truth) if truth else None
    result = declared.sbc(truth=source, directory=out and out / "fits", **settings)
    printing.paragraph(repr(result), err=as_json)
    if as_json:
        printing.records(result.table.reset_index())
    else:
        click.echo()
        _show(result.table, 2)
    if out is not None:
        tables = {"calibration.csv": result.table, "ranks.csv": result.ranks}
        storage.write_files(out, {name: storage.to_csv(frame) for name, frame in tables.items()})
    save_plot("ranks", result, plot)
    if strict and not result.passed:
        raise click.exceptions.Exit(3)


@click.command()
@click.argument("directories", metavar="DIR DIR...", nargs=-1, required=True, type=click.Path())
@click.option("--quantity", "names", multiple=True, metavar="NAME", help="By default R0.")
@_json
@format_option("Export the table.")
def models(
    directories: tuple[str, ...], names: tuple[str, ...], as_json: bool, style: str | None
) -> None:
    """Print R0 under each fit, with LOO and evidence where they fit the same observations."""
    if len(set(directories)) < 2:
        raise EpibayesError("There is only one fit to compare. Give two or more folders.")
    result = eb.compare_fits(labelled_fits(directories), names or None)
    if style:
        return click.echo(eb.format_table(result, style), nl=False)
    if as_json:
        wide = result.estimates.unstack("quantity")
        wide.columns = [f"{quantity} {column}" for column, quantity in wide.columns]
        reasons = [result.refused.get(label, "") for label in result.scores.index]
        printing.records(result.scores.join(wide).assign(refused=reasons).reset_index())
    else:
        click.echo(result.tables() + "\n")
    printing.paragraph("\n".join(result.sentences()), err=as_json)
