"""Somewhere to write, for this package and for the libraries that expect a writable home."""

from __future__ import annotations

import atexit
import functools
import os
import shutil
import sys
import tempfile


def writable(folder: str | os.PathLike[str]) -> bool:
    """Whether a folder is there, or can be made, and takes new files."""
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


@functools.cache
def spare() -> str:
    """This user's folder among the temporary files, which lasts from one run to the next."""
    if hasattr(os, "getuid"):
        folder = os.path.join(tempfile.gettempdir(), f"epibayes-{os.getuid()}")
        try:
            os.makedirs(folder, 0o700, exist_ok=True)
            status = os.lstat(folder)
            # Code is loaded from it, so nobody else may be able to write there.
            if status.st_uid == os.getuid() and status.st_mode & 0o170077 == 0o040000:
                return folder
        except OSError:
            pass
    return temporary()


def temporary() -> str:
    """A new folder that lasts as long as this process."""
    folder, owner = tempfile.mkdtemp(prefix="epibayes-"), os.getpid()
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
    return folder


def stand_in_for_home() -> None:
    """Point Numba, PyTensor, ArviZ and Matplotlib elsewhere if the home folder is not writable.

    They read these settings when they are imported, and without them the first three fail.
    """
    home = os.path.expanduser("~")
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.join(home, ".cache")
    if os.access(home, os.W_OK) and (sys.platform != "linux" or writable(caches)):
        return
    chosen = os.environ.get("EPIBAYES_CACHE")
    base = chosen if chosen and writable(chosen) else spare()
    for name in ("XDG_CACHE_HOME", "MPLCONFIGDIR", "NUMBA_CACHE_DIR"):
        given = os.environ.get(name)
        # On Linux Numba follows XDG_CACHE_HOME, and leaves code beside its source where it can.
        needed = given or name != "NUMBA_CACHE_DIR" or sys.platform != "linux"
        if needed and not (given and writable(given)):
            os.environ[name] = os.path.join(base, name.lower())
            writable(os.environ[name])
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags:
        folder = os.path.join(base, "pytensor")
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags}".rstrip(",")
