"""What the cases share: their options, their results, and ways to count CPU time."""

from __future__ import annotations

import importlib.util
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
# Idle threads spin, which would be charged to whoever started them.
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
    "JAX_ENABLE_X64": "1",
    "JAX_PLATFORMS": "cpu",
}


class Disagreement(Exception):
    """Two methods gave different answers, so their times cannot be compared."""


@dataclass(frozen=True)
class Options:
    """The command line."""

    peers: tuple[str, ...]
    quick: bool
    data: Path
    corpus: Path

    def wants(self, peer: str, *modules: str) -> bool:
        """Whether to run a peer that needs these modules."""
        if self.peers and not any(word in peer for word in self.peers):
            return False
        for module in (module for module in modules if not importlib.util.find_spec(module)):
            say(f"Skipping {peer}: {module} is not installed.")
            return False
        return True

    def file(self, name: str) -> Path | None:
        """Another author's data, which epibayes does not distribute."""
        if (self.data / name).exists():
            return self.data / name
        say(f"Skipping what needs {name}: give its folder with --data.")
        return None


@dataclass(frozen=True)
class Row:
    """One comparison. A unit that is "per" something is better when higher."""

    case: str
    peer: str
    ours: float
    theirs: float
    unit: str
    note: str = ""

    @property
    def speedup(self) -> float:
        return self.ours / self.theirs if " per " in self.unit else self.theirs / self.ours

    def to_dict(self) -> dict[str, Any]:
        return {k: v for k, v in asdict(self).items() if k != "note"} | {"speedup": self.speedup}

    def __str__(self) -> str:
        figures = f"{self.ours:10.4g} {self.theirs:10.4g} {self.unit:30} x{self.speedup:<8.4g}"
        return f"{self.case:16} {self.peer:42} {figures} {self.note}"


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def race(*functions: Callable[[], Any], rounds: int = 7, slot: float = 0.1) -> list[float]:
    """The least CPU seconds for a call of each. They take turns, so they share any disturbance."""
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            start, calls, batch = time.process_time(), 0, 1
            while (spent := time.process_time() - start) < slot or not calls:
                for _ in range(batch):
                    function()
                calls, batch = calls + batch, 2 * batch
            best[i] = min(best[i], spent / calls)
    return best


def child(arguments: Sequence[Any], **environment: Any) -> tuple[str, float, float]:
    """Run Python in `benchmarks/`: its output, its CPU seconds and its peak memory in MB."""
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT / "benchmarks",
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"python {' '.join(map(str, arguments))} failed")
    megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / megabyte


def empty_caches(folder: str) -> dict[str, str]:
    """An environment in which every compiler keeps its work in `folder`."""
    return {
        "EPIBAYES_CACHE": f"{folder}/epibayes",
        "NUMBA_CACHE_DIR": f"{folder}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        "JAX_COMPILATION_CACHE_DIR": f"{folder}/jax",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
