"""What a folder of regions keeps so that it can be updated: JSON and arrays, never code."""

from __future__ import annotations

import io
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.workflow import storage

FORMAT = 1
JOB = "job.npz"


def holds_regions(folder: str | os.PathLike[str]) -> bool:
    """Whether the fits of several regions were saved here."""
    return Path(folder, JOB).is_file()


def write(
    folder: Path,
    job: Mapping[str, Any],
    starts: Mapping[str, Mapping[str, Any]],
    files: Mapping[str, np.ndarray],
) -> None:
    """Save the job, and each region's fit.nc. The fit of a region that has none today goes."""
    arrays = [value for start in starts.values() for value in start["values"].values()]
    named = {
        k: {"values": list(own["values"]), "record": own["record"]} for k, own in starts.items()
    }
    packed = io.BytesIO()
    np.savez(packed, *arrays, job=json.dumps({"format": FORMAT, "job": job, "starts": named}))
    contents = {folder / "regions" / k / storage.FIT: file.tobytes() for k, file in files.items()}
    stale = (
        set(folder.glob(f"regions/*/{storage.FIT}")) - set(contents)
        if holds_regions(folder)
        else ()
    )
    try:
        for path, content in (contents | {folder / JOB: packed.getvalue()}).items():
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.getpid()}.part")
            partial.write_bytes(content)
            partial.replace(path)
        for path in stale:
            path.replace(path.with_name("earlier-fit.nc"))
    except OSError as error:
        raise EpibayesError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another folder."
        ) from None


def read(folder: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The job, and for each region what its next fit starts from."""
    path = Path(folder, JOB)
    if not holds_regions(folder):
        raise EpibayesError(
            f"No regions were saved in {folder}. Give the --out of `epibayes regions`."
        )
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            saved = json.loads(str(stored["job"]))
            arrays = iter([stored[f"arr_{i}"] for i in range(len(stored) - 1)])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise EpibayesError(
            f"{path} is damaged ({error}). Restore it from a copy, or run `epibayes regions` again."
        ) from None
    if saved["format"] > FORMAT:
        raise EpibayesError(f"{path} was written by a later epibayes. Upgrade epibayes.")
    starts = {
        region: start | {"values": {name: next(arrays) for name in start["values"]}}
        for region, start in saved["starts"].items()
    }
    return saved["job"], starts
