"""Commands for a model of one's own: write one, simulate from it, and take its likelihood."""

from __future__ import annotations

import json
import secrets
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from epibayes.cli import printing
from epibayes.cli.studies import chosen_file, study_options
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes.stochastic import replicated
from epibayes.tables.writing import to_csv
from epibayes.workflow import description
from epibayes.workflow.model_files.reading import read_model, time_column
from epibayes.workflow.model_files.starters import STARTERS, Starter, starter
from epibayes.workflow.point import Point, prior_values, unset_priors
from epibayes.workflow.study import Study

if TYPE_CHECKING:
    import pandas as pd

_SEED = click.IntRange(min=0)
_LISTED = "\n".join(f"{name:12} {each.title}" for name, each in STARTERS.items())


@click.command(epilog=f"\b\nStarters:\n{_LISTED}")
@click.argument("kind", metavar="[STARTER]", default="sir")
@click.argument("file", required=False)
@click.option("--out", metavar="FILE", help="The same as FILE. Give - to print the model.")
@click.option("--force", is_flag=True, help="Replace files that exist.")
def new(kind: str, file: str | None, out: str | None, force: bool) -> None:
    """Write a commented model file, STARTER.toml or FILE, and simulated data to try it on."""
    if kind.lower().endswith(".toml") and not (file or out):
        kind, file = Path(kind).stem if Path(kind).stem.lower() in STARTERS else "sir", kind
    chosen, target = starter(kind), out or file or f"{kind.lower()}.toml"
    if target == "-":
        return click.echo(chosen.text("MODEL.toml", None), nl=False)
    path = Path(target)
    example = path.parent / f"{path.stem}-simulated.csv"
    for existing in (p for p in (path, example) if p.exists() and not force):
        raise EpibayesError(f"{existing} exists. Choose another name, or add --force.")
    _write(example, _csv(_example(chosen)))
    _write(path, chosen.text(path.name, json.dumps(example.name, ensure_ascii=False)))
    click.echo(f"Wrote {path}, and {example} to try it on.")
    return click.echo(f"Next: epibayes fit {path} --out run    (add --data FILE for your own data)")


def _example(chosen: Starter) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text(chosen.text(path.name, None), encoding="utf-8")
        study = read_model(path, start=chosen.start)
    return study.at(chosen.values_for(study)).simulate(until=study.clock.at(chosen.days), seed=1)


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise EpibayesError(f"Cannot write {path} ({error.strerror}). Choose another.") from None


def _csv(frame: pd.DataFrame) -> str:
    return to_csv(frame, float_format="%.12g")


def _seed(given: int | None) -> int:
    if given is None:
        given = secrets.randbits(32)
        click.echo(f"Seed {given}.", err=True)
    return given


@click.command()
@study_options
@click.option("--states", is_flag=True, help="Print compartments and flows, not observations.")
@click.option("--scenario", metavar="NAME", help="Simulate under one of the study's scenarios.")
@click.option("--until", metavar="TIME", help="The last row; by default the study's end.")
@click.option(
    "--draws", type=click.IntRange(1, 10_000), metavar="N", help="Repeat, with a column `draw`."
)
@click.option("--seed", type=_SEED, metavar="N", help="The same seed gives the same data.")
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="Write the CSV here.")
def simulate(
    study: Callable[[], Study],
    states: bool,
    scenario: str | None,
    until: str | None,
    draws: int | None,
    seed: int | None,
    out: Path | None,
) -> None:
    """Simulate STUDY, and print CSV that `fit --data` reads.

    A parameter takes its value from --set, or else the published one, or else a draw from its
    prior. The rows are those of the data; without data, one for each day or unit of time.
    """
    import pandas as pd

    declared, seed = study(), _seed(seed)
    heading = time_column(file) if (file := chosen_file()) else None
    frames = {}
    for draw, drawn in enumerate(prior_values(declared, draws or 1, seed, bool(scenario))):
        if drawn and draws is None:
            listed = ", ".join(f"{k} = {_rounded(value)}" for k, value in drawn.items())
            printing.paragraph(f"Drawn from the priors: {listed}.", err=True)
        point = Point(declared, {**declared.published_values, **drawn}, seed + (draw << 64))
        table = point.path if states or not declared.observe else point.simulate
        frame = table(scenario, until=until)
        frames[draw] = frame.rename_axis(heading or frame.index.name)
    text = _csv(frames[0] if draws is None else pd.concat(frames, names=["draw"]))
    return click.echo(text, nl=False) if out is None else _write(out, text)


def _rounded(value: Any) -> str:
    if value.ndim == 0:
        return f"{value:.4g}"
    return f"[{', '.join(map(_rounded, value[:8]))}{', ...' * (len(value) > 8)}]"


@click.command()
@study_options
@click.option("--particles", type=click.IntRange(min=1), metavar="N", help="For a chain.")
@click.option("--seed", type=_SEED, metavar="N", help="For a chain.")
@click.option(
    "--replicates",
    type=click.IntRange(min=2),
    default=10,
    show_default=True,
    metavar="N",
    help="For a chain: the runs of the filter that are averaged.",
)
def loglik(
    study: Callable[[], Study], particles: int | None, seed: int | None, replicates: int
) -> None:
    """Print the log-likelihood of the data under STUDY. The last line is the number.

    Every parameter needs a value: in the model file, from --set, or a published one. For a chain,
    the line before the number gives its Monte Carlo standard error.
    """
    declared = study()
    if unset := unset_priors(declared):
        raise EpibayesError(
            f"A log-likelihood needs a number for each parameter, but there are priors on "
            f"{', '.join(unset)}. Fix them in the model, or add --set {unset[0]}=VALUE."
        )
    for note in description.notes(declared):
        printing.paragraph(f"Note: {note}", err=True)
    if declared.process.random:
        point = declared.at()
        draws = Draws.of(declared, point._draws().values, point._steps, _seed(seed), replicates)
        value, error, used = replicated(draws.run(index=declared.fitted_index), particles)
        click.echo(
            f"Monte Carlo standard error: {error:.3f} ({replicates} runs of {used} particles)"
        )
        return click.echo(f"{value:.6f}")
    if particles is not None:
        click.echo("Note: only a chain has particles. This likelihood is exact.", err=True)
    click.echo(f"{declared.at().log_likelihood():.6f}")
