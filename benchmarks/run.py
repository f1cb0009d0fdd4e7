"""epibayes beside its peers, in CPU time, after checking that both give the same answer.

    pip install --group peers
    micromamba create -p stan -c conda-forge cmdstan && micromamba activate ./stan
    python benchmarks/run.py                          # every case
    python benchmarks/run.py gradient --peer diffrax --json

A speedup above 1 is in our favour. A peer that is not installed is skipped. The exit status is 1
if any answers disagree. docs/performance.md describes each case.
"""

from __future__ import annotations

import argparse
import importlib
import json
import os
import sys
from pathlib import Path

from cases.common import ONE_THREAD, Disagreement, Options, say

# These run in order. A child's peak memory starts at its parent's, so those that measure memory
# come before any peer is imported.
CASES = {
    "commands": "commands:measure",
    "scaling": "scaling:measure",
    "first-gradient": "strata:cold",
    "regions": "strata:compare",
    "stiff": "stiff:compare",
    "gradient": "gradient:compare",
    "ess": "posteriors:ess",
    "stan": "stan:compare",
    "first-posterior": "posteriors:first_posterior",
    "filter": "filtering:compare",
    "counterfactual": "counterfactual:compare",
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--json", action="store_true", help="print a list of records")
    parser.add_argument("--peer", action="append", default=[], help="only peers with this in name")
    parser.add_argument("--quick", action="store_true", help="give the slow peers shorter runs")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path(__file__).resolve().parents[2] / "shared" / "data" / "outside",
        help="a folder with boarding_school_1978.csv and consett_measles_1948.csv",
    )
    parser.add_argument(
        "--corpus",
        type=Path,
        help="a folder with two-modes.toml, flu-walk-early.toml and yap-zika.toml",
    )
    arguments = parser.parse_args()
    for name in set(arguments.cases) - set(CASES):
        parser.error(f"there is no case '{name}'. Choose from {', '.join(CASES)}.")
    os.environ.update(ONE_THREAD)
    data = arguments.data.resolve()
    corpus = arguments.corpus or data.parent.parent / "corpus"
    options = Options(tuple(arguments.peer), arguments.quick, data, corpus.resolve())
    rows, status = [], 0
    for name in (name for name in CASES if name in (arguments.cases or CASES)):
        module, function = CASES[name].split(":")
        try:
            for row in getattr(importlib.import_module(f"cases.{module}"), function)(options):
                rows.append(row.to_dict())
                print(row, file=sys.stderr if arguments.json else sys.stdout, flush=True)
        except Disagreement as error:
            say(f"{name}: the answers differ, so the case stops here. {error}")
            status = 1
    if arguments.json:
        print(json.dumps(rows, indent=1))
    return status


if __name__ == "__main__":
    sys.exit(main())
