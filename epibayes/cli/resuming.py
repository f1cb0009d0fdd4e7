"""A fit that can be interrupted, looked at, and continued by the same command."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click

from epibayes import cache
from epibayes.cli import console, keeping, printing
from epibayes.errors import EpibayesError
from epibayes.inference.samplers.checkpoints import saved_seed
from epibayes.workflow.fit import Fit
from epibayes.workflow.study import Study

_PARTIAL = "partial"
_OF_A_FIT = {"fit.nc", "summary.csv", "comparison.csv"}
_AGAIN = "Run the same command again to go on from there."


@dataclass
class Resumable:
    """Runs the fits of one command, each with a checkpoint."""

    options: dict[str, Any]
    #: The checkpoints go here, or into the cache if the fit is not to be saved.
    out: Path | None
    _used: list[Path] = field(default_factory=list)

    def fit(self, study: Study, part: str = "") -> Fit:
        """Sample a study. `part` tells the stages of one command apart."""
        if self.out is None:
            command = cache.digest(repr([os.getcwd(), sys.argv[1:]]))
            checkpoint = cache.directory() / "checkpoints" / f"{command}{part}.npz"
        else:
            checkpoint = self.out / part / "checkpoint.npz"
        options: dict[str, Any] = {"checkpoint": checkpoint, "seed": saved_seed(checkpoint)}
        options |= self.options
        self._used.append(checkpoint)
        try:
            return study.fit(**options)
        except KeyboardInterrupt as stop:
            console.end_workers()
            if (seed := saved_seed(options["checkpoint"])) is not None:
                _say(f"\nThe sampler's state (seed {seed}) is in {options['checkpoint']}. {_AGAIN}")
                # A scheduler that sends SIGTERM allows no time for more.
                if not isinstance(stop, console.Terminated):
                    self._offer(study, options | {"seed": seed}, part)
            raise

    def _offer(self, study: Study, options: dict[str, Any], part: str) -> None:
        _say("Gathering the draws so far. Press Ctrl-C again to do without them.")
        try:
            options.update(time_limit=0, progressbar=False)
            so_far = study.fit(**options)
        except EpibayesError as error:
            return _say(str(error))
        if self.out is None:
            _say(keeping.rescue(so_far))
        else:
            keeping.save(so_far, self.out / part / _PARTIAL)
            _say(keeping.kept_in(so_far, self.out / part / _PARTIAL))
        printing.summary(so_far)

    def finish(self, fits: list[Fit]) -> None:
        """Remove the checkpoints and the draws of earlier attempts, unless there is more to do."""
        if any(fit.record.get("stopped") for fit in fits):
            if any(checkpoint.exists() for checkpoint in self._used):
                _say(f"Sampling stopped at the time limit. {_AGAIN}")
            return
        for checkpoint in self._used:
            partial = checkpoint.with_name(_PARTIAL)
            with contextlib.suppress(OSError):
                checkpoint.unlink()
                if self.out and {f.name for f in partial.iterdir()} <= _OF_A_FIT:
                    shutil.rmtree(partial)


def _say(text: str) -> None:
    click.echo(text, err=True)
