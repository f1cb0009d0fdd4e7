"""What an update for one more week costs beside a fresh fit, and whether their posteriors agree.

Both must first record the density of the new rows. That is timed apart, unless it is in the cache.
"""

from __future__ import annotations

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.inference.plans.smooth import density_of
from epibayes.workflow import revisions
from epibayes.workflow.model_files.starters import RESPIRATORY, STARTERS


def named(name: str) -> eb.Study:
    """A model file, a paper's study, or the respiratory starter on a simulated season."""
    if name != "respiratory":
        return eb.read_model(name) if Path(name).is_file() else eb.papers.find(name).study()
    starter = STARTERS[name]
    empty = eb.read_model(RESPIRATORY, start=starter.start)
    point = empty.at(starter.values_for(empty))
    return eb.read_model(RESPIRATORY, point.simulate(until=empty.clock.at(starter.days), seed=1))


def timed(work: Callable[[], object]) -> tuple[float, object]:
    """The CPU seconds that it takes, and its result."""
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def compare(study: eb.Study, seed: int) -> dict[str, object]:
    """Fit all but the last week, and then all of it in both ways."""
    settings, data = {"cores": 1, "progressbar": False}, study.data.loc[: study.fitted_index[-1]]
    earlier = study.replace(fit_until=data.index[-1] - pd.Timedelta(days=7))
    with tempfile.TemporaryDirectory() as folder:
        saved = eb.load(earlier.fit(seed=seed, **settings).save(folder))
    whole = revisions.updated(saved.study, data, {})
    recording, _ = timed(lambda: density_of(whole, saved.record["steps"]))
    quick, updated = timed(lambda: saved.update(data, seed=seed + 1, **settings))
    slow, fresh = timed(lambda: whole.fit(seed=seed + 2, **settings))
    one, other = fresh.summary(), updated.summary()
    apart = (one["mean"] - other["mean"]) / np.hypot(one["mcse"], other["mcse"])
    return {
        "recording s": recording,
        "fresh s": slow,
        "update s": quick,
        "ratio": quick / slow,
        "gradient ratio": updated.record["gradients"] / fresh.record["gradients"],
        "most MCSEs apart": apart.abs().max(),
        "converged": fresh.diagnose().converged and updated.diagnose().converged,
    }


@click.command(help=__doc__)
@click.argument("studies", nargs=-1, metavar="[STUDY|MODEL.toml]...")
@click.option("--seed", default=1)
def main(studies: tuple[str, ...], seed: int) -> None:
    warnings.simplefilter("ignore", eb.EpibayesWarning)
    for name in studies or ("respiratory", "fangcang"):
        row = pd.DataFrame([compare(named(name), seed)], index=[name])
        click.echo(row.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
