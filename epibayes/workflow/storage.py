"""A fit's folder: versioned netCDF and CSV files, written so that a failure loses nothing."""

from __future__ import annotations

import contextlib
import io
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from epibayes.errors import EpibayesError
from epibayes.specification.declaration import Declaration
from epibayes.tables.writing import to_csv
from epibayes.workflow.migrations import FORMAT, migrated

FIT = "fit.nc"
# Files that describe one fit, and so must not outlive it.
_DERIVED = ("summary.csv", "comparison.csv", "report.html")
_WORTH_COMPRESSING, _CHUNK = 1000, 2**17  # numbers
_TRIAL = 4096  # bytes, since a full disk still takes an empty file


class WriteError(EpibayesError):
    """A folder that cannot be written to, or a disk that is full."""

    def __str__(self) -> str:
        return f"{self.cause} Choose another folder."

    @property
    def cause(self) -> str:
        """What went wrong, without a remedy."""
        return "Cannot write to the folder {}: {}.".format(*self.args)


def attributes(study: Declaration, record: Mapping[str, Any]) -> dict[str, Any]:
    """The root attributes of fit.nc, from which the study and its data are rebuilt."""
    return {
        "epibayes_format": FORMAT,
        "epibayes_study": json.dumps(study.to_dict()),
        "epibayes_record": json.dumps(record),
        "seed": str(record["seed"]),
        "sampler": record["sampler"],
    }


@contextlib.contextmanager
def _staging(directory: Path) -> Iterator[Path]:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for name in (FIT, *_DERIVED):
            if (directory / name).is_dir():
                raise IsADirectoryError(0, f"{name} in it is a folder")
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=directory) as folder:
            yield Path(folder)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror or error
        raise WriteError(directory, str(cause)) from None


def check_writable(directory: Path) -> None:
    """Refuse a folder that a fit could not be saved in. It leaves nothing behind."""
    missing = [path for path in (directory, *directory.parents) if not os.path.lexists(path)]
    try:
        with _staging(directory) as staged:
            (staged / FIT).write_bytes(bytes(_TRIAL))
    finally:
        for path in missing:
            with contextlib.suppress(OSError):
                path.rmdir()


def write_files(directory: Path, texts: Mapping[str, str]) -> None:
    """Add or replace text files in a fit's folder, each all at once."""
    with _staging(directory) as staged:
        for name, text in texts.items():
            (staged / name).write_text(text, encoding="utf-8")
        _publish(staged, directory)


def _publish(staged: Path, directory: Path) -> None:
    paths = sorted(staged.iterdir(), key=lambda path: path.name != FIT)
    for path in paths:
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    for path in paths:
        path.replace(directory / path.name)


def save(
    directory: Path,
    groups: Mapping[str, xr.Dataset],
    attrs: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
) -> Path:
    """Write everything beside the earlier result, then move it into place."""
    with _staging(directory) as staged:
        (staged / FIT).write_bytes(_netcdf(groups, attrs))
        for name, table in tables.items():
            (staged / name).write_text(to_csv(table), encoding="utf-8")
        replaced = (directory / FIT).exists()
        _publish(staged, directory)
        for name in (name for name in _DERIVED if replaced and name not in tables):
            (directory / name).unlink(missing_ok=True)
    return directory


def _netcdf(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> bytes:
    """The file, compressed without loss. It is made in memory: HDF5 crashes if a write fails."""
    tree = xr.DataTree.from_dict({name: group.drop_encoding() for name, group in groups.items()})
    tree.attrs.update(attrs)
    encoding = {
        f"/{name}": {
            key: {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": _chunk(item.shape)}
            for key, item in group.data_vars.items()
            if item.dtype.kind in "biuf" and item.size >= _WORTH_COMPRESSING
        }
        for name, group in groups.items()
    }
    file = io.BytesIO()
    tree.to_netcdf(file, engine="h5netcdf", encoding=encoding)
    return file.getvalue()


def _chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole trailing axes, up to a size that HDF5's cache holds."""
    sizes, room = [], _CHUNK
    for length in reversed(shape):
        sizes.append(max(1, min(length, room)))
        room //= sizes[-1]
    return tuple(reversed(sizes))


def read(path: Path) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The groups, the study and the record in a saved fit."""
    file = path / FIT if path.is_dir() else path
    if not file.is_file():
        raise EpibayesError(
            f"There is no saved fit at {file}. Give the folder that `epibayes fit --out` wrote."
        )
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            attrs = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise EpibayesError(
            f"{file} cannot be read as netCDF ({error}). Restore it from a copy, or fit again."
        ) from None
    if "epibayes_format" not in attrs:
        raise EpibayesError(f"{file} was not written by epibayes. Open it with ArviZ instead.")
    if attrs["epibayes_format"] > FORMAT:
        raise EpibayesError(
            f"{file} has format {attrs['epibayes_format']}, and this epibayes reads up to "
            f"{FORMAT}. Upgrade epibayes."
        )
    saved_as = int(attrs["epibayes_format"])
    # The record keeps the format in which the fit was first saved, however often it is saved again.
    record = {"format": saved_as} | json.loads(attrs["epibayes_record"])
    return groups, migrated(json.loads(attrs["epibayes_study"]), saved_as), record
