"""What surrounds every command: streams that cannot end it, and signals that end it cleanly."""

from __future__ import annotations

import codecs
import contextlib
import errno
import io
import os
import signal
import sys
import threading
import unicodedata
from collections.abc import Iterator
from typing import Any, TextIO

import click

DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES)
_PLAIN = {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "→": "->", "±": "+/-", "×": "x", "†": "+"}


class Terminated(KeyboardInterrupt):
    """The process was told to end. Whatever tidies up after Ctrl-C does so after this too."""


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """Stand-ins for what a console cannot show, such as "beta" for the Greek letter."""
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    name = unicodedata.name(sign, "")
    bare = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode()
    if name.startswith("GREEK") and " LETTER " in name:
        bare = name.split(" LETTER ")[1].split()[0].lower().replace("lamda", "lambda")
    escape = sign.encode("ascii", "backslashreplace").decode()
    return _PLAIN.get(sign) or bare or escape, error.start + 1


class _Outlet(io.RawIOBase):
    """A file descriptor that swallows whatever is written after a write has failed."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.error: OSError | None = None

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        if self.error is None:
            try:
                return os.write(self._descriptor, data)
            except OSError as error:
                self.error = error
        return len(data)


def _forgiving(stream: TextIO | None) -> TextIO | None:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    stream.reconfigure(errors="epibayes")
    try:
        descriptor = stream.fileno()
    except OSError:
        return stream
    if os.name == "nt" and stream.isatty():  # That console takes text, not bytes.
        return stream
    outlet = io.BufferedWriter(_Outlet(descriptor))
    return io.TextIOWrapper(outlet, stream.encoding, "epibayes", line_buffering=True)


def output_error() -> OSError | None:
    """Why standard output is lost, if it is: a closed pipe or a full disk."""
    outlet = getattr(getattr(sys.stdout, "buffer", None), "raw", None)
    if not isinstance(outlet, _Outlet):
        return None
    sys.stdout.flush()
    return outlet.error


@contextlib.contextmanager
def forgiving_streams() -> Iterator[None]:
    """Let a command finish its work although its pipe is closed or its console lacks a letter."""
    codecs.register_error("epibayes", _spelled_out)
    streams = sys.stdout, sys.stderr
    sys.stdout, sys.stderr = map(_forgiving, streams)
    try:
        yield
    finally:
        error = output_error()
        sys.stdout, sys.stderr = streams
    if error and error.errno not in (errno.EPIPE, errno.EINVAL):  # EINVAL is Windows' closed pipe.
        click.echo(f"Error: Cannot write the output: {error.strerror}.", err=True)
        raise click.exceptions.Exit(2)


@contextlib.contextmanager
def ending_on_signals() -> Iterator[None]:
    """Treat SIGTERM and a lost terminal like Ctrl-C, and leave no worker behind after any."""
    owner, received = os.getpid(), [int(signal.SIGINT)]

    def terminate(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        if os.getpid() != owner:  # A forked worker inherits this handler.
            os.kill(os.getpid(), number)
        received.append(number)
        raise Terminated

    names = ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, terminate)
    try:
        yield
    except KeyboardInterrupt:
        end_workers()
        click.echo("Stopped.", err=True)
        raise click.exceptions.Exit(128 + received[-1]) from None
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def end_workers() -> None:
    """End the processes that this one started."""
    if multiprocessing := sys.modules.get("multiprocessing"):
        for worker in multiprocessing.active_children():
            worker.terminate()
