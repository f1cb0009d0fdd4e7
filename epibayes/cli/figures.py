"""The --plot option, and what the commands that decide take in place of a fit."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import epibayes as eb
from epibayes import papers
from epibayes.cli import printing


def check_plot(file: Path | None, to_be_made: Path | None = None) -> None:
    """Refuse, before any work, a file that a plot could not be saved as."""
    if file is None:
        return
    if file.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise eb.EpibayesError(f"Cannot save a plot as {file}. End its name in .png, .svg or .pdf.")
    if not file.parent.is_dir() and file.parent != to_be_made:
        raise eb.EpibayesError(f"Cannot save {file}: there is no folder {file.parent}. Create it.")


def _checked(context: click.Context, parameter: click.Parameter, file: Path | None) -> Path | None:
    check_plot(file)
    return file


plot_option = click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=_checked,
    metavar="FILE",
    help="Save a plot.",
)


def save_plot(kind: str, result: Any, file: Path | None) -> None:
    """Draw one of `eb.plot`, if there is a file to put it in."""
    if file is None:
        return
    import numpy as np

    axes = np.ravel(getattr(eb.plot, kind)(result))
    try:
        axes[0].figure.savefig(file, dpi=150)
    except OSError as error:
        raise eb.EpibayesError(f"Cannot save {file}: {error.strerror}. Choose another.") from None


def fit_or_point(source: str, quiet: bool) -> Any:
    """A saved fit; or, given the name of a study, that study at its published parameters."""
    if source in papers.STUDIES and not Path(source).exists():
        study = papers.find(source).study()
        if not getattr(study, "published_values", None):
            raise eb.EpibayesError(f"'{source}' has no published parameters. Give a saved fit.")
        click.echo(f"At the published parameters of {source}, without uncertainty.", err=True)
        return study.at()
    fit = eb.load(source)
    if not hasattr(fit.study, "system"):
        raise eb.EpibayesError("This needs the fit of a compartmental model, not of agents.")
    printing.caution(fit, err=quiet)
    return fit
