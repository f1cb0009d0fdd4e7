"""Keeps the draws of a command whatever goes wrong after they are made."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from epibayes.errors import EpibayesError
from epibayes.workflow import storage
from epibayes.workflow.fit import Fit

# Predictions and log-likelihoods take most of a fit's room, and follow from these.
_ESSENTIAL = ("posterior", "sample_stats", "observed_data")


def save(fit: Fit, folder: Path) -> None:
    """Save a fit. If the folder fails, the message says where the draws were put instead."""
    earlier = _identity(folder / storage.FIT)
    try:
        fit.save(folder)
    except Exception:
        with guarding(fit, folder if _identity(folder / storage.FIT) != earlier else None):
            raise


def _identity(file: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        return file.stat().st_ino, file.stat().st_mtime_ns
    return None


def kept_in(fit: Fit, folder: Path) -> str:
    """A sentence that says where the draws are."""
    return f"The draws (seed {fit.record['seed']}) are kept in {folder}."


def rescue(fit: Fit) -> str:
    """Put the draws wherever there is room, and say where in a sentence."""
    attributes = storage.attributes(fit.study, fit.record)
    essential = {name: group for name, group in fit._groups.items() if name in _ESSENTIAL}
    for groups in (fit._groups, essential):
        for place in _places():
            folder = None
            try:
                place.mkdir(parents=True, exist_ok=True)
                folder = Path(tempfile.mkdtemp(prefix="epibayes-rescued-", dir=place))
                storage.save(folder, groups, attributes, {})
            except (OSError, storage.WriteError):
                with contextlib.suppress(OSError):
                    os.rmdir(folder or "")
            else:
                lacking = " There was no room for their predictions." * (groups is essential)
                return kept_in(fit, folder) + lacking
    return (
        "No other folder takes the draws either. Make room and run the command again with "
        f"--seed {fit.record['seed']}, which gives the same draws."
    )


def _places() -> Iterator[Path]:
    """Folders that may be on another disk, the more lasting ones first."""
    yield Path(os.environ.get("EPIBAYES_CACHE") or platformdirs.user_data_dir("epibayes"))
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir())
    with contextlib.suppress(OSError):
        yield Path.cwd()
    if os.path.isdir("/dev/shm"):
        yield Path("/dev/shm")


@contextlib.contextmanager
def guarding(fit: Fit, folder: Path | None) -> Iterator[None]:
    """Whatever fails within says where the draws are, and first keeps them if they are unsaved."""
    try:
        yield
    except Exception as error:
        kept = rescue(fit) if folder is None else kept_in(fit, folder)
        if not isinstance(error, EpibayesError | OSError | MemoryError):
            error.add_note(kept)
            raise
        cause = (
            error.cause if isinstance(error, storage.WriteError) else str(error).rstrip(".") + "."
        )
        raise EpibayesError(f"{cause} {kept}") from None
