"""Whole commands beside their budgets, which stand in the place of a peer."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator

from cases.common import Options, Row, child, empty_caches


def measure(options: Options) -> Iterator[Row]:
    for word in ("--help", "list"):
        seconds = min(child(["-m", "epibayes", word])[1] for _ in range(3))
        yield Row("commands", f"budget of {word}", seconds, 0.5, "CPU s")
    with tempfile.TemporaryDirectory() as folder:
        caches = empty_caches(folder)
        for study in ["fangcang"] if options.quick else ["fangcang", "tracing", "aerosol"]:
            command = ["-m", "epibayes", "fit", study, "--quiet", "--out", f"{folder}/{study}"]
            for seed, (state, budget) in enumerate({"cold": 90, "warm": 30}.items(), 1):
                output, seconds, memory = child([*command, "--seed", seed], **caches)
                label, verdict = f"budget of fit {study}, {state}", output.splitlines()[0]
                yield Row("commands", label, seconds, budget, "CPU s", verdict)
                yield Row("commands", label, memory, 1500, "MB")
