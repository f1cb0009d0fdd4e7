"""Whole commands beside their budgets, which stand in the place of a peer."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator

from cases.common import Options, Row, child, empty_caches

STUDIES = ("fangcang", "two-patch", "tracing", "aerosol")
BUDGETS = {"cold": 90, "warm": 15}  # seconds on the clock


def measure(options: Options) -> Iterator[Row]:
    for word in ("--help", "list"):
        seconds = min(child(["-m", "epibayes", word])[1] for _ in range(3))
        yield Row("commands", f"budget of {word}", seconds, 0.5, "CPU s")
    for study in STUDIES[: 1 if options.quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            command = ["-m", "epibayes", "fit", study, "--quiet", "--out", f"{folder}/run"]
            for seed, (state, budget) in enumerate(BUDGETS.items(), 1):
                start = time.perf_counter()
                output, cpu, memory = child([*command, "--seed", seed], **empty_caches(folder))
                seconds, label = time.perf_counter() - start, f"budget of fit {study}, {state}"
                note = f"{cpu:.0f} CPU s. {output.splitlines()[0]}"
                yield Row("commands", label, seconds, budget, "s", note)
                yield Row("commands", label, memory, 1500, "MB")
