"""Many runs of one population, on threads or a cluster."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from epibayes.agents.checks import whole
from epibayes.agents.parameters import Parameters
from epibayes.agents.population import Population
from epibayes.agents.simulation import simulate
from epibayes.arrays import Workers
from epibayes.batches import Failure, run_batch
from epibayes.errors import EpibayesError

# The size of a task does not depend on the workers, so a rerun with others finds the same tasks.
_RUNS_A_TASK, _AGENT_DAYS_A_TASK = 50, 10**8
# By default, threads hold this many agents between them at most, which is about 2 GB.
_AGENTS_AT_ONCE = 40_000_000


class Job(NamedTuple):
    """The arguments of `simulate` that differ from run to run."""

    parameters: Parameters
    seed: int
    changes: Mapping[int, Mapping[str, Any]]


def run_jobs(
    population: Population,
    jobs: Sequence[Job],
    days: int,
    *,
    series: Sequence[str] | None = None,
    executor: Workers = None,
    directory: str | os.PathLike[str] | None = None,
    progressbar: bool = False,
) -> dict[str, np.ndarray]:
    """Each of `series`, by default all, as an array by job and day."""
    base = dict(jobs[0].parameters)
    listed = [
        [_changed(base, job.parameters), job.seed, [[int(k), v] for k, v in job.changes.items()]]
        for job in jobs
    ]
    size = max(1, min(_RUNS_A_TASK, _AGENT_DAYS_A_TASK // (len(population) * days)))
    tasks = [listed[start : start + size] for start in range(0, len(listed), size)]
    shared = {"population": population._arrays(), "base": base, "days": days, "series": series}
    with _workers(executor, len(population)) as pool:
        results = run_batch(
            _run_task,
            tasks,
            shared=shared,
            executor=pool,
            directory=directory,
            label="Simulating",
            progressbar=progressbar,
        )
    done = [result for result in results if not isinstance(result, Failure)]
    if failed := [result for result in results if isinstance(result, Failure)]:
        kept = f" The others are kept in {directory}; run it again to resume." if directory else ""
        raise EpibayesError(
            f"{len(failed)} of {len(tasks)} tasks failed. {failed[0].message}{kept}"
        )
    return {name: np.concatenate([result[name] for result in done]) for name in done[0]}


def _changed(base: Mapping[str, Any], parameters: Parameters) -> dict[str, Any] | list[Any]:
    """What differs from `base`; or, in a list, all the values if it lacks some of its names."""
    values = parameters._values
    if base.keys() - values.keys():
        return [values]
    return {name: value for name, value in values.items() if base.get(name, ...) != value}


@contextlib.contextmanager
def _workers(executor: Workers, agents: int) -> Iterator[Any]:
    """Local workers are threads: the kernel frees the GIL, and they share one population."""
    if executor is None:
        import loky

        executor = max(1, min(loky.cpu_count(), _AGENTS_AT_ONCE // agents))
    if isinstance(executor, int) and whole("The number of workers", executor, 1) > 1:
        with ThreadPoolExecutor(executor) as pool:
            yield pool
    else:
        yield executor


def _run_task(shared: Mapping[str, Any], task: Sequence[Any]) -> dict[str, np.ndarray]:
    population, base = Population._from_arrays(shared["population"]), Parameters(shared["base"])
    runs = []
    for values, seed, changes in task:
        parameters = Parameters(*values) if isinstance(values, list) else base.replace(values)
        runs.append(
            simulate(population, parameters, shared["days"], seed=seed, changes=dict(changes))
        )
    names = shared["series"] or [name for name in runs[0] if name != "day"]
    return {name: np.array([run[name] for run in runs]) for name in names}
