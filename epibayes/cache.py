"""Generated source code, kept on disk under a name made from its content."""

from __future__ import annotations

import atexit
import functools
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import platformdirs


@functools.cache
def directory() -> Path:
    """The cache: $EPIBAYES_CACHE, else the user's cache folder, else a temporary one."""
    path = Path(os.environ.get("EPIBAYES_CACHE") or platformdirs.user_cache_dir("epibayes"))
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError:
        path = Path(tempfile.mkdtemp(prefix="epibayes-"))
        atexit.register(_remove, path, os.getpid())
    return path


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


def digest(text: str) -> str:
    """A short name that stands for `text`."""
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@functools.cache
def load(source: str) -> ModuleType:
    """Import generated `source` from the cache, where Numba can keep its machine code.

    Functions with an explicit signature compile on import, under a lock, so processes that
    start together compile once. A damaged entry is thrown away and built again.
    """
    from filelock import FileLock

    name = f"epibayes_kernel_{digest(source)}"
    folder = directory() / name
    with FileLock(directory() / f"{name}.lock"):
        if folder.exists():
            try:
                return _import(folder / f"{name}.py", source)
            except Exception:  # unpickling damaged machine code can raise anything
                shutil.rmtree(folder, ignore_errors=True)
        return _import(folder / f"{name}.py", source)


def _import(path: Path, source: str) -> ModuleType:
    if not path.exists() or path.read_bytes() != source.encode():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(source.encode())
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    exec(compile(source, path, "exec"), module.__dict__)
    return module
