"""Generated code and recorded models, kept on disk under names made from their content."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import platformdirs

from epibayes import folders

_MOST_RECORDS = 200
_ROOM = 20_000_000  # bytes; a disk with less is as good as full
_LIBRARIES = ("pymc", "pytensor", "numba", "numpy", "scipy", "sympy", "nutpie")


@functools.cache
def directory() -> Path:
    """The cache: $EPIBAYES_CACHE, else the user's cache folder, else a temporary one."""
    path = Path(os.environ.get("EPIBAYES_CACHE") or platformdirs.user_cache_dir("epibayes"))
    with contextlib.suppress(OSError):
        if folders.writable(path) and shutil.disk_usage(path).free > _ROOM:
            tempfile.TemporaryFile(dir=path).close()
            return path
    return Path(folders.temporary())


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
                _check_seals(folder)
                return _sealed(_import(folder / f"{name}.py", source), folder)
            except Exception:  # unpickling a damaged index can raise anything
                shutil.rmtree(folder, ignore_errors=True)
        return _sealed(_import(folder / f"{name}.py", source), folder)


def _check_seals(folder: Path) -> None:
    """Damaged machine code may load and then crash, so it is checked before Numba reads it."""
    for seal in folder.glob("__pycache__/*.seal"):
        if seal.read_text() != _checksum(seal.with_suffix(".nbc")):
            raise OSError(f"{seal} does not match")


def _sealed(module: ModuleType, folder: Path) -> ModuleType:
    with contextlib.suppress(OSError):
        for code in folder.glob("__pycache__/*.nbc"):
            code.with_suffix(".seal").write_text(_checksum(code))
    return module


def _checksum(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def _import(path: Path, source: str) -> ModuleType:
    if not path.exists() or path.read_bytes() != source.encode():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(source.encode())
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    exec(compile(source, path, "exec"), module.__dict__)
    return module


def keep(key: str, record: Any) -> None:
    """Store nested arrays and JSON values, if the disk allows. The least recently used go."""
    arrays: list[np.ndarray] = []

    def set_aside(value: Any) -> Any:
        arrays.append(np.asarray(value))
        return {"__array__": len(arrays) - 1}

    text = json.dumps(record, default=set_aside)
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=directory(), suffix=".npz", delete=False) as stream:
            np.savez_compressed(stream, *arrays, text=np.frombuffer(text.encode(), np.uint8))
        os.replace(stream.name, directory() / f"{digest(key)}.npz")
        for file in sorted(directory().glob("*.npz"), key=os.path.getmtime)[:-_MOST_RECORDS]:
            file.unlink()


def recall(key: str) -> Any:
    """What `keep` stored, or None if it is absent or fails its checksums."""
    file = directory() / f"{digest(key)}.npz"
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            record = json.loads(
                stored["text"].tobytes(),
                object_hook=lambda x: stored[f"arr_{x['__array__']}"] if "__array__" in x else x,
            )
    except Exception:  # a damaged archive can raise anything
        return None
    with contextlib.suppress(OSError):
        file.touch()
    return record


@functools.cache
def fingerprint() -> str:
    """Stands for the code that computes results: this package's, and its libraries' versions."""
    root = Path(__file__).parent
    files = sorted(f for f in root.rglob("*.py") if f.relative_to(root).parts[0] != "cli")
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return " ".join([source, *map(importlib.metadata.version, _LIBRARIES)])
