"""A sampler's state in one file of arrays and JSON, from which a later run goes on."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import time
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from epibayes import cache
from epibayes.inference.density.compiled import Density
from epibayes.inference.density.targets import Partition
from epibayes.inference.density.transport import Layer
from epibayes.inference.samplers.chains import Stretch
from epibayes.inference.samplers.modes import Mode
from epibayes.inference.samplers.regions import Region, Trail
from epibayes.inference.samplers.settings import Settings
from epibayes.inference.samplers.tuning import State

T = TypeVar("T")

_PARTS = (State, Region, Trail, Mode, Stretch, Layer, Partition)
_DECISIVE = ("seed", "draws", "tune", "chains", "target_accept", "max_treedepth", "usual_draws")
_EVERY = 5.0  # seconds


def saved_seed(path: str | os.PathLike[str]) -> int | None:
    """The seed of the run that wrote a checkpoint; None if there is no readable one."""
    header = _read(path, "header", ())
    return header["settings"]["seed"] if header else None


class Journal:
    """Writes the latest state every few seconds, and when its `with` block ends in any way."""

    def __init__(self, density: Density, settings: Settings, sampler: str) -> None:
        self._density, self._settings = density, settings
        self._path = None if settings.checkpoint is None else Path(settings.checkpoint)
        self._latest: tuple[object, np.ndarray] | None = None
        self._due, self._warned = time.monotonic() + _EVERY, False
        decisive = {key: getattr(settings, key) for key in _DECISIVE}
        self._key = {key: np.asarray(value).tolist() for key, value in decisive.items()} | {
            "sampler": sampler,
            "options": repr(sorted(settings.options.items())),
            "variables": repr({k: tuple(shape) for k, shape in density.variables.items()}),
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._write()

    def resumed(self, kind: type[T], *parts: type) -> T | None:
        """The saved state, if it is of this density and these settings."""
        if self._path is None or not self._path.exists():
            return None
        header = _read(self._path, "header", ())
        if header and (header["settings"], header["code"]) == (self._key, cache.fingerprint()):
            value, slope = self._density(header["x"])
            if np.allclose([value, *slope], header["found"], rtol=1e-10, atol=1e-6):
                state = _read(self._path, "state", (*_PARTS, kind, *parts))
                if isinstance(state, kind):
                    self._settings.say(f"Going on from {self._path}")
                    return state
        self._settings.say(f"{self._path} is not a checkpoint of this fit, so sampling starts anew")
        return None

    def keep(self, state: object, x: np.ndarray) -> None:
        """Take a newer state. The density at `x` will tell whether it is still the same."""
        self._latest = state, x
        if time.monotonic() > self._due:
            self._write()

    def _write(self) -> None:
        if self._path is None or self._latest is None:
            return
        (state, x), began = self._latest, time.monotonic()
        (value,), (slope,) = self._density.target()(x)
        header = {"settings": self._key, "code": cache.fingerprint(), "x": x}
        arrays: dict[str, Any] = {}
        for name, part in (("header", header | {"found": [value, *slope]}), ("state", state)):
            arrays[name] = np.frombuffer(json.dumps(_plain(part, arrays)).encode(), np.uint8)
        partial = self._path.with_name(f"{self._path.name}.partial")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as stream:
                np.savez(stream, **arrays)
            partial.replace(self._path)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            if not self._warned:
                self._settings.say(f"The checkpoint cannot be written ({error}). Sampling goes on.")
            self._warned = True
        self._due = began + max(_EVERY, 20 * (time.monotonic() - began))


def _plain(value: Any, arrays: dict[str, Any]) -> Any:
    if dataclasses.is_dataclass(value):
        return {"__class__": type(value).__name__, "fields": _plain(vars(value), arrays)}
    if isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = value
        return {"__array__": name}
    if isinstance(value, dict):
        return {key: _plain(item, arrays) for key, item in value.items()}
    if isinstance(value, tuple):
        return {"__tuple__": [_plain(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def _read(path: str | os.PathLike[str], name: str, kinds: tuple[type, ...]) -> Any:
    classes = {kind.__name__: kind for kind in kinds}

    def restored(item: dict[str, Any]) -> Any:
        if "__class__" in item:
            return classes[item["__class__"]](**item["fields"])
        if "__array__" in item:
            return stored[item["__array__"]]
        return tuple(item["__tuple__"]) if "__tuple__" in item else item

    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as stored:
            return json.loads(stored[name].tobytes(), object_hook=restored)
    except Exception:  # a damaged archive can raise anything
        return None
