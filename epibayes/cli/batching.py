"""The options of every command that runs a batch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click


def batch_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --workers and --scheduler. The command gets `executor`, for `run_batch`."""

    @click.option("--workers", type=click.IntRange(1), metavar="N", help="By default all cores.")
    @click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
    @functools.wraps(command)
    def with_executor(*args: Any, workers: int | None, scheduler: str | None, **others: Any) -> Any:
        if workers and scheduler:
            raise click.UsageError("Give --workers or --scheduler, not both.")
        return command(*args, executor=scheduler or workers, **others)

    return with_executor
