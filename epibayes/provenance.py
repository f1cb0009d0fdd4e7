"""A short name for everything in a function that can change what it returns."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import sys
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np

from epibayes import cache

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_CONSTANTS = (bool, int, float, complex, str, bytes, type(None), np.generic)


def code_digest(function: Callable[..., object]) -> str:
    """Stands for a function, the caller's own code and constants that it reaches, and epibayes.

    A list or dict that the function only finds among its module's names is covered through that
    module's source, not by its present content.
    """
    digest = hashlib.sha256(cache.fingerprint().encode())
    for piece in _pieces(function, {}):
        digest.update(hashlib.sha256(piece).digest())
    return digest.hexdigest()


def _pieces(item: object, seen: dict[int, object]) -> Iterator[bytes]:
    if isinstance(item, _CONSTANTS):
        yield repr(item).encode()
        return
    if id(item) in seen:
        return
    seen[id(item)] = item
    reached: list[object] = []
    if isinstance(item, np.ndarray):
        yield repr(item.tolist()).encode() if item.dtype == object else item.tobytes()
    elif isinstance(item, tuple | frozenset):
        reached = list(item) if isinstance(item, tuple) else sorted(item, key=repr)
    elif isinstance(item, functools.partial):
        reached = [item.func, item.args, tuple(item.keywords.items())]
    elif isinstance(item, CodeType):
        yield item.co_code
        reached = [item.co_consts, item.co_names]
    elif isinstance(item, ModuleType):
        yield f"{item.__name__} {getattr(item, '__dict__', {}).get('__version__')}".encode()
        if file := _own_file(item):
            with contextlib.suppress(OSError):
                yield file.read_bytes()
            reached = [v for v in vars(item).values() if isinstance(v, ModuleType)]
            reached += [_home(v) for v in vars(item).values() if isinstance(v, FunctionType | type)]
    elif callable(item):
        yield getattr(item, "__qualname__", type(item).__qualname__).encode()
        home = _home(item)
        reached = [home, getattr(item, "__self__", None), getattr(item, "__wrapped__", None)]
        if isinstance(item, FunctionType) and not _is_library(home):
            reached += _used_by(item)
    for other in reached:
        yield from _pieces(other, seen)


def _used_by(function: FunctionType) -> list[object]:
    def names(code: CodeType) -> list[str]:
        inner = (name for c in code.co_consts if isinstance(c, CodeType) for name in names(c))
        return [*code.co_names, *inner]

    used = [function.__globals__.get(name) for name in names(function.__code__)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            used.append(cell.cell_contents)
    defaults = tuple((function.__kwdefaults__ or {}).items())
    return [function.__code__, function.__defaults__, defaults, *used]


def _home(item: object) -> ModuleType | None:
    return sys.modules.get(getattr(item, "__module__", None) or "")


def _is_library(module: ModuleType | None) -> bool:
    """Whether a module is covered by a version or by the fingerprint of this package."""
    if module is None:
        return False
    package, *rest = module.__name__.split(".")
    if package == "epibayes":
        return rest[:1] != ["cli"]
    return str(vars(module).get("__file__")).startswith(_INSTALLED)


def _own_file(module: ModuleType) -> Path | None:
    file = vars(module).get("__file__")
    return Path(file) if file and not _is_library(module) else None
