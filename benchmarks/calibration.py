"""Simulation-based calibration of an SEIR ODE, of a paper's model, and of a wrong likelihood.

    python benchmarks/calibration.py [seir] [wrong] [fangcang] [--fits N] [--out DIR]

It exits with status 1 unless the right models pass and the wrong one fails. With --out it keeps
its fits, so that it can resume, and saves the rank plots.
"""

import argparse
import sys
import time
from pathlib import Path

import epibayes as eb
from epibayes.report import plot_checks


def seir() -> eb.Study:
    """Sixty days of overdispersed reports, with five unknowns."""
    return eb.Study(
        eb.System(
            infection="S -> E: beta * S * I / N",
            onset="E -> I: sigma * E",
            recovery="I -> R: gamma * I",
            infected=["E", "I"],
        ),
        name="seir",
        parameters={
            "N": 100_000,
            "beta": "LogNormal(mu=log(0.8), sigma=0.3)",
            "sigma": "LogNormal(mu=log(0.4), sigma=0.2)",
            "gamma": "LogNormal(mu=log(0.3), sigma=0.2)",
        },
        initial={"S": "N", "E": "LogNormal(mu=log(20), sigma=0.5)"},
        observe={"cases": eb.Observation("0.3 * onset", alpha="LogNormal(mu=log(10), sigma=0.5)")},
        start=0,
        end=60,
    )


# By name: the study fitted, and the study simulated if that is another.
CASES = {
    "seir": lambda: (seir(), None),
    "wrong": lambda: (seir().with_likelihood("poisson"), seir()),
    "fangcang": lambda: (eb.papers.fangcang.study(likelihood="negbin"), None),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(unknown)}")
    unexpected = 0
    for name in options.cases or CASES:
        study, truth = CASES[name]()
        folder, started = options.out and options.out / name, time.process_time()
        result = study.sbc(options.fits, truth=truth, executor=1, directory=folder)
        print(f"\n{name}: {time.process_time() - started:.0f} CPU seconds\n{result}")
        print(result.table.to_string(float_format="{:.3g}".format), flush=True)
        if options.out:
            plot_checks.ranks(result)[0].figure.savefig(options.out / f"{name}.png", dpi=120)
        unexpected += result.passed != (truth is None)
    return int(unexpected > 0)


if __name__ == "__main__":
    sys.exit(main())
