"""Prints again what a command printed for an unchanged saved fit, without loading the libraries."""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

import click

import epibayes as eb
from epibayes import cache

# With any other flag a command may write a file, so it is run.
_FLAGS = {"--json", "--full"}
_in_memory: dict[str, eb.Fit] = {}


def load(directory: str) -> eb.Fit:
    """The saved fit in a folder. While `prepare` runs, the one that was just saved there."""
    return _in_memory.get(directory) or eb.load(directory)


def run(name: str, arguments: Sequence[str], command: Callable[[], object]) -> bool:
    """Print the output of a command that can be replayed, running it if need be."""
    if (key := _key(name, arguments)) is None:
        return False
    pieces = cache.recall(key)
    try:
        if pieces is None:
            _record(key, command, pieces := [])
    finally:
        for is_error, text in pieces:
            click.echo(text, nl=False, err=is_error)
    return True


def prepare(fit: eb.Fit, folder: Path, command: click.Command) -> None:
    """Record a command's output for a fit that is still in memory, with its results at hand."""
    if (key := _key(str(command.name), [str(folder)])) is not None:
        _in_memory[str(folder)] = fit
        try:
            _record(
                key, lambda: command.invoke(command.make_context(None, ["--", str(folder)])), []
            )
        finally:
            _in_memory.clear()


def _key(name: str, arguments: Sequence[str]) -> str | None:
    """Stands for the fit, the code, the flags and the width of the screen."""
    places = [argument for argument in arguments if argument not in _FLAGS]
    if len(places) != 1:
        return None
    try:
        with (Path(places[0]) / "fit.nc").open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
    printers = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    code = cache.fingerprint(), hashlib.sha256(printers).hexdigest()
    flags, width = sorted(_FLAGS.intersection(arguments)), shutil.get_terminal_size((0, 0)).columns
    return json.dumps([name, flags, content, code, width])


class _Recorder(io.StringIO):
    def __init__(self, pieces: list[tuple[bool, str]], is_error: bool) -> None:
        super().__init__()
        self._pieces, self._is_error = pieces, is_error

    def write(self, text: str) -> int:
        size = super().write(text)  # It refuses bytes, by which click knows it for a text stream.
        self._pieces.append((self._is_error, text))
        return size


def _record(key: str, command: Callable[[], object], pieces: list[tuple[bool, str]]) -> None:
    output, errors = _Recorder(pieces, False), _Recorder(pieces, True)
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        command()
    cache.keep(key, pieces)
