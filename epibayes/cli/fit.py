"""`epibayes fit`."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import epibayes as eb
from epibayes.cli import console, keeping, overview, printing
from epibayes.cli.studies import assignments, study_options
from epibayes.specification.declaration import Declaration
from epibayes.workflow import description, preflight, storage
from epibayes.workflow.study import Study


@click.command()
@study_options
@click.option("--sampler", type=click.Choice(["nuts", "smc", "map"]), help="By default nuts.")
@click.option("--draws", type=int, metavar="N", help="Draws in each chain.")
@click.option("--tune", type=int, metavar="N", help="Tuning draws in each chain.")
@click.option("--chains", type=int, metavar="N", help="By default 4.")
@click.option("--cores", type=int, metavar="N", help="Chains run at once.")
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same draws.")
@click.option("--target-accept", type=float, metavar="P", help="Raise it against divergences.")
@click.option(
    "--sampler-option", "extra", multiple=True, metavar="NAME=VALUE", help="Such as starts=16."
)
@click.option("--steps", type=float, metavar="N", help="Solver steps per unit of time.")
@click.option("--by-stage", is_flag=True, help="Fit one stage after another, as some papers do.")
@click.option("--full", is_flag=True, help="Print every row, warning and caveat.")
@click.option("--strict", is_flag=True, help="Exit with status 3 unless the fit converged.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Save the fit here.")
def fit(
    study: Callable[[], Study],
    extra: tuple[str, ...],
    steps: float | None,
    by_stage: bool,
    full: bool,
    strict: bool,
    quiet: bool,
    out: Path | None,
    **settings: Any,
) -> None:
    """Sample the posterior of STUDY, and print its verdict, summary and reproduction numbers."""
    if out is not None:
        storage.check_writable(out)
    declared = study() if steps is None else study().replace(steps=steps)
    for note in getattr(declared, "notes", None) or description.notes(declared):
        printing.paragraph(f"Note: {note}", err=True)
    if isinstance(declared, Declaration):
        preflight.check_scenarios(declared)
    options = settings | assignments(extra, "--sampler-option")
    if by_stage:
        staged = declared.fit_stages(progressbar=not quiet, **options)
        results = {f"stage-{i}": result for i, result in enumerate(staged.values(), 1)}
    else:
        results = {"": declared.fit(progressbar=not quiet, **options)}
    if out is not None:
        for folder, result in results.items():
            keeping.save(result, out / folder)
    for folder, result in results.items():
        with keeping.guarding(result, out and out / folder):
            click.echo(f"\n{folder}\n" * by_stage, nl=False)
            if full:
                overview.full(result)
            else:
                overview.brief(result, out and out / folder)
            if out is not None:
                eb.write_report(result, out / folder, shlex.join(["epibayes", *sys.argv[1:]]))
    if lost := console.output_error():
        click.echo(f"The results could not all be printed: {lost.strerror}.", err=True)
    where = f"Saved in {out}." if out else "Not saved: add --out DIR to keep it."
    if lost and out is None:
        where = " ".join(map(keeping.rescue, results.values()))
    click.echo(f"Seed {result.record['seed']}. {where}", err=True)
    if strict and not all(result.diagnose().converged for result in results.values()):
        raise click.exceptions.Exit(3)
