"""Time and memory at ten times the days, the draws or the regions of an SEIR on a ring.

Each size runs in a process of its own, which declares the study, compiles its kernel, records its
tape, takes 200 gradients and predicts from the draws. Imports are left out. The peer is growth in
proportion to the base size.
"""

from __future__ import annotations

import json
import resource
import sys
import tempfile
import time
from collections.abc import Iterator

import numpy as np

from cases.common import Options, Row, child, empty_caches

BASE = {"groups": 10, "days": 100, "draws": 400}
LARGER = {"days": 1000, "draws": 4000, "groups": 100}


def job(groups: int, days: int, draws: int) -> dict[str, float]:
    import pandas as pd
    import pymc  # noqa: F401

    import epibayes as eb
    from epibayes.inference.density.tapes.interpreter import interpreter
    from epibayes.inference.plans.smooth import density_of
    from epibayes.simulation.draws import Draws

    interpreter()
    marks, before = [time.process_time()], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rng, labels = np.random.default_rng([groups, days, draws]), [f"g{i}" for i in range(groups)]
    ring = np.roll(np.eye(groups), 1, axis=0)
    contacts = 0.9 * np.eye(groups) + 0.05 * (ring + ring.T)
    system = eb.System(
        infection="S -> E: beta * S * mix(C, I) / N",
        onset="E -> I: E / 3",
        recovery="I -> R: gamma * I",
        waning="R -> S: R / 200",
    ).stratify(labels, mixing={"C": contacts.tolist()})
    study = eb.Study(
        system,
        parameters={"N": 1e5, "beta": "LogNormal(-1, 0.1)", "gamma": "LogNormal(-1.6, 0.1)"},
        initial={f"{name}_{k}": size for k in labels for name, size in (("S", 99_990), ("I", 10))},
        observe={k: eb.Observation(f"onset_{k}", alpha=10) for k in labels},
        data=pd.DataFrame(rng.poisson(100, (days, groups)), range(1, days + 1), labels),
    )
    study.at(beta=0.4, gamma=0.2).path()
    marks.append(time.process_time())
    density = density_of(study, 2)
    marks.append(time.process_time())
    x = rng.normal([-1, -1.6], 0.1, (draws, 2))
    assert np.isfinite([density(row)[0] for row in x[:200]]).all()
    marks.append(time.process_time())
    Draws.of(study, density.constrain(x), 2).predict(1)
    marks.append(time.process_time())
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    times = dict(zip(("kernel", "tape", "gradients", "predictions"), np.diff(marks), strict=True))
    return times | {"MB": grown / (2**20 if sys.platform == "darwin" else 2**10)}


def measure(options: Options) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def run(size: dict[str, int]) -> tuple[float, float, str]:
            output = child(["-m", "cases.scaling", json.dumps(size)], **empty_caches(folder))[0]
            times = json.loads(output)
            memory = times.pop("MB")
            return sum(times.values()), memory, ", ".join(f"{k} {v:.1f}" for k, v in times.items())

        child(
            ["-c", "from epibayes.inference.density.tapes.interpreter import *; interpreter()"],
            **empty_caches(folder),
        )
        base = run(BASE)
        for key, size in LARGER.items():
            seconds, memory, parts = run(BASE | {key: size})
            factor = size / BASE[key]
            label = f"proportion, {factor:g} times the {key}"
            yield Row("scaling", label, seconds, factor * base[0], "CPU s", f"{parts}; {base[2]}")
            yield Row("scaling", label, memory, factor * base[1], "MB")


if __name__ == "__main__":
    print(json.dumps(job(**json.loads(sys.argv[1]))))
