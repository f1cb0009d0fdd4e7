"""`epibayes fit`."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import epibayes as eb
from epibayes.cli import console, keeping, overview, printing, replay
from epibayes.cli.results import compare, summary
from epibayes.cli.resuming import Resumable
from epibayes.cli.studies import assignments, study_options
from epibayes.errors import EpibayesError
from epibayes.inference.samplers.table import SAMPLERS
from epibayes.specification.declaration import Declaration
from epibayes.workflow import description, preflight, stages, storage
from epibayes.workflow.fit import Fit
from epibayes.workflow.study import Study


@click.command()
@study_options
@click.option(
    "--sampler",
    type=click.Choice(list(SAMPLERS)),
    help="By default nuts.",
)
@click.option("--draws", type=int, metavar="N", help="Draws in each chain.")
@click.option("--tune", type=int, metavar="N", help="Tuning draws in each chain.")
@click.option("--chains", type=int, metavar="N", help="By default 4.")
@click.option("--cores", type=int, metavar="N", help="Chains run at once.")
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same draws.")
@click.option("--target-accept", type=float, metavar="P", help="Raise it against divergences.")
@click.option("--max-treedepth", type=int, metavar="N", help="The most doublings of a NUTS path.")
@click.option("--time-limit", type=float, metavar="SECONDS", help="Stop with the draws so far.")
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
    """Sample the posterior of STUDY, and print its verdict, summary and reproduction numbers.

    A fit that is interrupted or killed goes on where it stopped when the same command is run again.
    Ctrl-C also saves the draws so far.
    """
    if out is not None:
        storage.check_writable(out)
    declared = study() if steps is None else study().replace(steps=steps)
    for note in getattr(declared, "notes", None) or description.notes(declared):
        printing.paragraph(f"Note: {note}", err=True)
    if isinstance(declared, Declaration):
        preflight.check_scenarios(declared)
    given = {name: value for name, value in settings.items() if value is not None}
    run = Resumable(
        {"progressbar": not quiet} | given | assignments(extra, "--sampler-option"), out
    )
    results: dict[str, Fit] = {}

    def sample(study: Study) -> Fit:
        part = f"stage-{len(results) + 1}" * by_stage
        results[part] = run.fit(study, part)
        if out is not None:
            keeping.save(results[part], out / part)
        return results[part]

    if not by_stage:
        sample(declared)
    elif isinstance(declared, Declaration):
        stages.fit_in_turn(declared, sample)
    else:
        raise EpibayesError("A study of agents has no stages. Leave out --by-stage.")
    run.finish(list(results.values()))
    for part, result in results.items():
        folder = out and out / part
        with keeping.guarding(result, folder):
            click.echo(f"\n{part}\n" * by_stage, nl=False)
            if full:
                overview.full(result)
            else:
                overview.brief(result, folder)
            if folder is not None:
                eb.write_report(result, folder, shlex.join(["epibayes", *sys.argv[1:]]))
                replay.prepare(result, folder, summary)
                if result.study.published:
                    replay.prepare(result, folder, compare)
    if lost := console.output_error():
        click.echo(f"The results could not all be printed: {lost.strerror}.", err=True)
    where = f"Saved in {out}." if out else "Not saved: add --out DIR to keep it."
    if lost and out is None:
        where = " ".join(map(keeping.rescue, results.values()))
    click.echo(f"Seed {result.record['seed']}. {where}", err=True)
    if strict and not all(result.diagnose().converged for result in results.values()):
        raise click.exceptions.Exit(3)
