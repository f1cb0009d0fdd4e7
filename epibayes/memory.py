"""Refuses work that cannot fit in memory, before any of it is done."""

from __future__ import annotations

import contextlib
import math
import os
import sys
from pathlib import Path

from epibayes.errors import EpibayesError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Where the system does not say, only the absurd is refused.
_ASSUMED = 2**38
# Numbers kept for each draw beside its own values: the sampler's statistics and the like.
_STATISTICS = 30
# A result is held while it is stacked, labelled and written.
_COPIES = 3
_BYTES_A_CHAIN = 2_000_000


def available() -> float:
    """The bytes of memory of this machine, or the limit on this process or its container."""
    limits: list[float] = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=_ASSUMED)


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse `what`, such as "4 chains of 1,000 draws", if its `size` in bytes is too large."""
    if size > (room := available()):
        raise EpibayesError(
            f"{what} would need about {_gigabytes(size)} of memory, and there are "
            f"{_gigabytes(room)}. {remedy}"
        )


def check_draws(chains: int | None, draws: int | None, tune: int | None, numbers: int = 1) -> None:
    """Refuse more draws or chains than memory holds, when each draw has so many `numbers`."""
    chains, draws, tune = int(chains or 4), int(draws or 1000), int(tune or 0)
    kept = draws * (numbers + _STATISTICS) * _COPIES + tune * _STATISTICS
    what = f"{chains:,} chain{'s' * (chains > 1)} of {draws:,} draws"
    what += f" after {tune:,} of tuning" if tune else ""
    check_memory(chains * (8 * kept + _BYTES_A_CHAIN), what, "Ask for fewer draws or chains.")


def _gigabytes(size: float) -> str:
    amount = min(size, 10**30) / 1e9
    return f"{round(amount, 1 - math.floor(math.log10(amount))):,.15g} GB"
