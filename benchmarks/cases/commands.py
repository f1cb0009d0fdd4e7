"""Whole commands on the clock, beside the time that Python takes to import PyMC."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator

from cases.common import Options, Row, child, empty_caches

STUDIES = ("fangcang", "two-patch", "tracing", "aerosol")
DATA = "../data/shanghai_2022_city.csv"


def _timed(arguments: list[object], **environment: str) -> tuple[float, str]:
    start = time.perf_counter()
    output, cpu, memory = child(arguments, **environment)
    note = f"{cpu:.1f} CPU s, {memory:.0f} MB. {output.partition(chr(10))[0][:60]}"
    return time.perf_counter() - start, note


def measure(options: Options) -> Iterator[Row]:
    pymc = min(_timed(["-c", "import pymc"])[0] for _ in range(3))

    def row(label: str, *words: object, **environment: str) -> Row:
        seconds, note = _timed(["-m", "epibayes", *words], **environment)
        return Row("commands", f"import pymc, for {label}", seconds, pymc, "s", note)

    yield row("--help", "--help")
    yield row("data", "data", DATA)
    for study in STUDIES[: 1 if options.quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            caches, run = empty_caches(folder), f"{folder}/run"
            for seed, state in enumerate(("cold", "warm"), 1):
                fit = ["fit", study, "--quiet", "--out", run, "--seed", seed]
                yield row(f"fit {study}, {state}", *fit, **caches)
            for command in ("summary", "compare"):
                yield row(f"{command} {study}", command, run, **caches)
