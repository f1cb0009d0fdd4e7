"""A model file as text: its encoding, its TOML, and the line on which each key stands."""

from __future__ import annotations

import contextlib
import datetime
import re
import tomllib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from epibayes.dynamics.clock import plain
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.specification.records import about
from epibayes.tables.encoding import decode
from epibayes.tables.options import Options

MAX_BYTES = 2_000_000
MAX_NESTING = 20

_KEY = r"""(?:[\w.\s-]|"[^"]*"|'[^']*')+"""
_HEADER = re.compile(rf"\s*\[(\[?)({_KEY})\]\]?\s*(?:#.*)?")
_ASSIGNMENT = re.compile(rf"({_KEY})=")
# What is likely to be wrong with a line that TOML refuses.
_HINTS = (
    (r"^\s*```", "Remove the lines of backticks around the model."),
    (r"[“”‘’]", "Use straight quotes, as a plain text editor types them."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*\d+[/.-]\d+[/.-]\d+", "Write a date as 2022-03-08."),
    (r"^[^\"']*[\[,=\s]-?\.\d", "Write a number as 0.5, with its leading zero."),
    (r"=\s*[-+]?(\d+\.|\d+,[\d,]*|0\d+)\s*(#|$)", "Write a number as 0.5 or 1000."),
    (r"""^\s*\[?[\w.]*[^\x00-\x7f][^="']*[=\]]""", "Put a name that is not ASCII in quotes."),
    (r"^\s*\[[^\]\"']*\w \w", 'Put a name with spaces in quotes, as in [observe."new cases"].'),
    (r"^[^=\"']*(~|<-|:)", "Write each line as name = value."),
    (r"=\s*\{[^}]*$", "Keep a table in braces on one line."),
    (r"""=\s*[^\s"'\[{]|=\s*\[\s*[A-Za-z]""", 'Put text in quotes, as in S = "N - 1".'),
)


class ModelText:
    """The text of a model file, and its `tables`. Dates in them are ISO strings."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = self._read()
        self._lines = self._text.split("\n")
        self.tables: dict[str, Any] = self._parse(float)

    def _read(self) -> str:
        try:
            with self.path.open("rb") as file:
                raw = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise EpibayesError(
                f"Cannot read the model file {self.path} ({error.strerror}). Check its name, or "
                "write one with `epibayes new`."
            ) from None
        if len(raw) > MAX_BYTES:
            raise EpibayesError(
                f"{self.path} is over the limit of {MAX_BYTES:,} bytes for a model file. Keep the "
                "data in a file of their own, and use strata for repeated flows."
            )
        guesses: list[str] = []
        try:
            text = decode(raw, Options(), guesses)
        except EpibayesError:
            raise EpibayesError(f"{self.path} is not plain text. Save it as UTF-8.") from None
        if guesses:
            warnings.warn(
                f"{self.path} is not UTF-8, so its encoding was guessed. If names look wrong, save "
                "it as UTF-8.",
                EpibayesWarning,
                stacklevel=2,
            )
        return re.sub("[\xa0\u202f\u3000]", " ", re.sub(r"\r+\n?", "\n", text))

    def _parse(self, number: Any) -> dict[str, Any]:
        try:
            return _plain(tomllib.loads(self._text, parse_float=number), ())
        except tomllib.TOMLDecodeError as error:
            raise self._unreadable(str(error)) from None
        except EpibayesError as error:
            raise self.locate(error, vars(error)["key"]) from None
        except (RecursionError, ValueError):
            raise EpibayesError(
                f"{self.path} has a value that is too long or too deeply nested. Shorten it."
            ) from None

    def as_written(self) -> dict[str, Any]:
        """The tables with decimals as text, so that 0.80 keeps its last digit."""
        return self._parse(str)

    def _unreadable(self, message: str) -> EpibayesError:
        found = re.search(r"line (\d+)", message)
        number = int(found[1]) if found else len(self._text.rstrip().split("\n"))
        line, cause = self._lines[number - 1], message.partition(" (at ")[0]
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, line))
        hint = next(hints, 'Check its quotes and brackets: a line is [table] or name = "text".')
        if re.search("twice|overwrite|redefine|Duplicate", cause):
            hint = "That name is given twice. Remove one, or join the two tables."
        return EpibayesError(
            f"{self.path}, line {number}: {_short(line)}\nThis is not TOML ({cause}). {hint}"
        )

    def _keys(self) -> Iterator[tuple[tuple[Any, ...], int]]:
        table: tuple[Any, ...] = ()
        entries: dict[tuple[Any, ...], int] = {}
        for number, line in enumerate(self._lines, 1):
            with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
                if header := _HEADER.fullmatch(line):
                    table = _dotted(header[2])
                    if header[1]:
                        entries[table] = entries.get(table, -1) + 1
                        table = (*table, entries[table])
                    yield table, number
                elif assignment := _ASSIGNMENT.match(line):
                    yield (*table, *_dotted(assignment[1])), number

    def locate(self, error: EpibayesError, key: Sequence[Any]) -> EpibayesError:
        """The error, after the key that it concerns and the line on which that stands."""
        key = tuple(key)
        numbers = dict(reversed(list(self._keys())))
        inner = [k for k in numbers if key and k[: len(key)] == key and k != key]
        # Within a table, the message may quote the key or the value at fault.
        quoted = [
            k
            for k in inner
            if f"'{k[-1]}'" in str(error).partition("Did you")[0]
            or _quotes_value(str(error), self._lines[numbers[k] - 1])
        ]
        outer = [key[:length] for length in range(len(key), min(len(key), 2) - 1, -1) if length]
        best = next((k for k in (*quoted, *outer) if k in numbers), None)
        if best is None:
            return EpibayesError(f"{self.path}: {error}")
        name = ".".join(str(part) for part in best if not isinstance(part, int))
        line = _short(self._lines[numbers[best] - 1])
        return EpibayesError(f"{self.path}, line {numbers[best]}, {name}: {line}\n{error}")


def _quotes_value(message: str, line: str) -> bool:
    value = re.search(r"""=\s*["']([^"']+)""", line)
    return bool(value) and any(f"{q}{value[1]}{q}" in message for q in "'\"")  # type: ignore[index]


def _short(line: str) -> str:
    line = re.sub(r"""\s+#[^"']*$|\s\s+#.*""", "", line.strip())
    return line if len(line) <= 120 else f"{line[:117]}..."


def _dotted(text: str) -> tuple[str, ...]:
    node, parts = tomllib.loads(f"{text.strip()} = 0"), []
    while isinstance(node, dict):
        ((name, node),) = node.items()
        parts.append(name)
    return tuple(parts)


def _plain(value: Any, key: tuple[Any, ...]) -> Any:
    with about(*key):
        if len(key) > MAX_NESTING:
            raise EpibayesError(f"This is nested more than {MAX_NESTING} deep. Flatten it.")
        if isinstance(value, dict):
            return {name: _plain(item, (*key, name)) for name, item in value.items()}
        if isinstance(value, list):
            return [_plain(item, (*key, i)) for i, item in enumerate(value)]
        return plain(value) if isinstance(value, datetime.date | datetime.time) else value
