"""Independent tasks on local cores or a cluster, kept as they finish so that a rerun resumes."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import hashlib
import importlib.util
import json
import os
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from epibayes.arrays import Workers
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.provenance import code_digest

Result = dict[str, Any]
Task = Callable[[Any, Any], Mapping[str, Any]]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Failure:
    """What stands in a batch's results for a task that failed. A rerun tries it again."""

    task: Any
    message: str


def run_batch(
    function: Task,
    tasks: Sequence[Any],
    *,
    shared: Any = None,
    executor: Workers = None,
    directory: str | os.PathLike[str] | None = None,
    label: str = "",
    progressbar: bool = True,
) -> list[Result | Failure]:
    """`function(shared, task)` for each task, in the order of the tasks.

    A task carries its own seed, so the results do not depend on where or when it runs.

    Parameters
    ----------
    function
        A function at the top level of a module. It returns arrays and JSON values by name.
    tasks, shared
        JSON values, which may hold arrays.
    executor
        None for all local cores; a number of local processes (1 runs in this one); any
        `concurrent.futures.Executor`; a Dask client; or the address of a Dask scheduler.
    directory
        Where finished tasks are kept, each under a name made from its inputs and from the code
        that it runs.
    label, progressbar
        What the progress bar says, and whether to show one.

    Returns
    -------
    list
        Each task's result, or a `Failure` in its place.
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    files = _files(Path(directory), function, shared, tasks) if directory is not None else None
    results: dict[int, Result | Failure] = {}
    for i, file in enumerate(files or ()):
        with contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            results[i] = _read(file)
    pending = {i: task for i, task in enumerate(tasks) if i not in results}
    console = Console(stderr=True)
    widgets = console.is_jupyter and importlib.util.find_spec("ipywidgets") is not None
    hidden = not progressbar or not (widgets or (console.is_terminal and not console.is_jupyter))
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, disable=hidden, transient=True) as progress:
        bar = progress.add_task(label, total=len(tasks), completed=len(results))
        for i, result in _finished(function, shared, pending, executor):
            if files and not isinstance(result, Failure):
                try:
                    _write(files[i], result)
                except OSError as error:
                    files = None
                    warnings.warn(
                        f"Cannot keep finished tasks in {directory}: {error.strerror}. The batch "
                        "goes on, but a rerun would repeat the tasks from here.",
                        EpibayesWarning,
                        stacklevel=2,
                    )
            results[i] = result
            progress.advance(bar)
    return [results[i] for i in range(len(tasks))]


def _attempt(function: Task, shared: Any, task: Any) -> Result | Failure:
    try:
        result = function(shared, task)
        arrays = {key: value for key, value in result.items() if isinstance(value, np.ndarray)}
        # Through JSON, so that a fresh result is the same as one read back.
        plain = json.loads(
            _json({key: value for key, value in result.items() if key not in arrays})
        )
        return plain | arrays
    except EpibayesError as error:
        return Failure(task, str(error))
    except Exception as error:
        return Failure(task, f"{type(error).__name__}: {error}")


def _finished(
    function: Task, shared: Any, tasks: Mapping[int, Any], executor: Workers
) -> Iterator[tuple[int, Result | Failure]]:
    """Each task's result, as it comes."""
    if isinstance(executor, bool) or (isinstance(executor, int) and executor < 1):
        raise EpibayesError(f"The number of workers must be 1 or more, not {executor}.")
    if executor is None or isinstance(executor, int):
        import loky

        workers = min(executor or loky.cpu_count(), len(tasks))
        if workers <= 1:
            yield from ((i, _attempt(function, shared, task)) for i, task in tasks.items())
        else:
            yield from _on_local_cores(function, shared, tasks, workers)
    elif tasks:
        with _connected(executor) as pool:
            for i, result in _submitted(pool, function, shared, tasks, cancel=True):
                yield i, _lost(tasks[i], result) if isinstance(result, Exception) else result


def _submitted(
    pool: Any, function: Task, shared: Any, tasks: Mapping[int, Any], cancel: bool = False
) -> Iterator[Any]:
    """With `cancel`, what is left on leaving is cancelled. loky fails if that precedes a kill."""
    running = {pool.submit(_attempt, function, shared, task): i for i, task in tasks.items()}
    try:
        for future in futures.as_completed(running):
            try:
                result = future.result()
            except Exception as error:  # the worker was lost, since `_attempt` raises nothing
                result = error
            yield running[future], result
    finally:
        for future in running if cancel else ():
            future.cancel()


def _on_local_cores(
    function: Task, shared: Any, tasks: Mapping[int, Any], workers: int
) -> Iterator[tuple[int, Result | Failure]]:
    """A worker that dies takes its pool with it, so the tasks it cut off then run one by one."""
    import loky

    def pool() -> Any:
        return loky.get_reusable_executor(workers, timeout=60, env=_ONE_THREAD)

    cut_off = []
    try:
        for i, result in _submitted(pool(), function, shared, tasks):
            if isinstance(result, Exception):
                cut_off.append(i)
            else:
                yield i, result
        for i in cut_off:
            for _, result in _submitted(pool(), function, shared, {i: tasks[i]}):
                yield i, _lost(tasks[i], result) if isinstance(result, Exception) else result
    except BaseException:
        pool().shutdown(wait=False, kill_workers=True)
        raise


def _lost(task: Any, error: Exception) -> Failure:
    cause = " ".join(str(error).split())[:200]
    return Failure(task, f"The worker was lost ({type(error).__name__}: {cause})")


@contextlib.contextmanager
def _connected(executor: Workers) -> Iterator[Any]:
    if isinstance(executor, str):
        try:
            from distributed import Client
        except ImportError:
            raise EpibayesError(
                "A scheduler address needs Dask. Install it with pip install 'epibayes[cluster]'."
            ) from None
        try:
            client = Client(executor, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise EpibayesError(
                f"No Dask scheduler answers at {executor} ({error}). Start one with "
                "`dask scheduler`, and give the address that it prints."
            ) from None
        with client:
            yield client.get_executor(pure=False)
    elif executor is not None and hasattr(executor, "get_executor"):
        yield executor.get_executor(pure=False)
    elif hasattr(executor, "submit"):
        yield executor
    else:
        raise EpibayesError(
            f"{executor!r} is no executor. Give a number of workers, a concurrent.futures "
            "executor, a Dask client or a scheduler's address."
        )


def _json(value: Any, fingerprint: bool = False) -> str:
    def convert(item: Any) -> Any:
        if fingerprint and isinstance(item, np.ndarray) and item.dtype != object:
            return [item.shape, item.dtype.str, hashlib.sha256(item.tobytes()).hexdigest()]
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, Mapping):
            return dict(item)
        raise TypeError(f"a batch cannot keep a {type(item).__name__}")

    return json.dumps(value, default=convert)


def _files(directory: Path, function: Task, shared: Any, tasks: Sequence[Any]) -> list[Path]:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise EpibayesError(
            f"Cannot keep finished tasks in {directory}: {error.strerror}. Choose another folder."
        ) from None
    common = hashlib.sha256(_json([code_digest(function), shared], True).encode()).hexdigest()
    digests = (hashlib.sha256(_json([common, task], True).encode()) for task in tasks)
    return [directory / f"task-{digest.hexdigest()[:24]}.npz" for digest in digests]


def _write(file: Path, result: Result) -> None:
    arrays = {key: value for key, value in result.items() if isinstance(value, np.ndarray)}
    plain = {key: value for key, value in result.items() if key not in arrays}
    partial = file.with_suffix(f".{os.getpid()}.part")
    try:
        with partial.open("wb") as stream:
            np.savez(stream, *arrays.values(), plain=json.dumps([list(arrays), plain]))
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def _read(file: Path) -> Result:
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
        names, plain = json.loads(str(stored["plain"]))
        return plain | {name: stored[f"arr_{i}"] for i, name in enumerate(names)}
