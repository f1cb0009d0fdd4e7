"""One line on standard error that says what a sampler is doing, and for how long it has run."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Self

from epibayes.inference.samplers.settings import Settings


class Progress:
    """A terminal's line is rewritten every second, and a log gets a new one every ten."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._width = settings, 0
        self._live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._due, self._stage = 0.0, ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._clear()

    def show(self, stage: str, detail: Callable[[], str]) -> None:
        """Show a new stage at once, and the same one when it is time to."""
        if not self._settings.progressbar or (
            stage == self._stage and time.monotonic() < self._due
        ):
            return
        began = time.monotonic()
        line = f"{stage}: {detail()} ({self._settings.elapsed:.0f} s)"
        took = time.monotonic() - began
        self._due, self._stage = began + max(1 if self._live else 10, 20 * took), stage
        if self._live:
            print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(line)
        else:
            self._settings.say(line)

    def say(self, message: str) -> None:
        """A message that stays."""
        self._clear()
        self._settings.say(message)

    def _clear(self) -> None:
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = 0
