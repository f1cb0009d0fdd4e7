"""Whether fits converge at the defaults, and what they cost, on models that are not ours.

    python benchmarks/convergence.py --corpus DIR [--seeds 101 102 103] [--out FILE] [NAME ...]

It fits every model file in DIR, every paper with each of its likelihoods, and a family of generated
models with simulated data. A NAME chooses the cases that start with it. Each fit prints its
verdict, its CPU seconds and its gradients. With --out the results are kept, so a run can resume.
Seconds are those of `Study.fit` and the verdict, in a process that has its libraries loaded.

A mode counts as missed if another seed gave it 2% or more and this fit gave it under a quarter of
that. The exit status is 1 unless 95% converge and no converged fit misses a mode.
"""

from __future__ import annotations

import argparse
import functools
import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cases.generated import generated

import epibayes as eb
from epibayes.papers import aerosol, fangcang, tracing, tracing_districts, two_patch

Result = dict[str, Any]
# From a seed to the fits of a case.
Case = Callable[..., list[eb.Fit]]
GENERATED = 6


def whole(make: Callable[[], eb.Study], **options: Any) -> Case:
    """One fit of a study."""
    return lambda **settings: [make().fit(**options, **settings)]


def simulated_two_patch(**settings: Any) -> list[eb.Fit]:
    """The chain, on data that it made itself at the paper's estimates."""
    study = two_patch.study(sigma=1)
    return [study.with_data(study.at(sigma=1).simulate(seed=settings["seed"])).fit(**settings)]


def five_countries(file: Path) -> eb.Study:
    """Cases and deaths in the spring of 2020, with growth and its fall pooled over countries."""
    people = {"de": 83.2e6, "it": 59.6e6, "at": 8.9e6, "be": 11.5e6, "pt": 10.3e6}
    flows = {"infection": "S -> E: beta * S * I / N", "onset": "E -> I: E / 3"}
    flows |= {"recovery": "I -> R: (1 - fatal) * I / 5", "worsening": "I -> H: fatal * I / 5"}
    parameters = {
        "N": list(people.values()),
        "mu": "Normal(mu=log(0.7), sigma=0.3)",
        "tau": "HalfNormal(sigma=0.3)",
        "before": "LogNormal(mu=mu, sigma=tau, dims='country')",
        "level": "Normal(mu=log(0.15), sigma=0.3)",
        "range": "HalfNormal(sigma=0.3)",
        "after": "LogNormal(mu=level, sigma=range, dims='country')",
        "middle": "Normal(mu=25, sigma=7, dims='country')",
        "beta": "after + (before - after) * expit((middle - t) / 3)",
        "fatal": "Beta(alpha=2, beta=100, dims='country')",
    }
    means = {"cases": "0.3 * unit(onset, '{}')", "deaths": "unit(death, '{}')"}
    return eb.Study(
        eb.System(**flows, death="H -> D: H / 10", infected=["E", "I"]),
        process={"kind": "units", "over": "country"},
        coords={"country": list(people)},
        parameters=parameters,
        initial={"S": "N", "E": "I", "I": "LogNormal(mu=log(100), sigma=2, dims='country')"},
        observe={f"{k}_{c}": mean.format(c) for k, mean in means.items() for c in people},
        data=pd.read_csv(file, index_col=0, parse_dates=True).clip(lower=0)[:"2020-05-31"],
        start="2020-02-20",
    )


def cases(corpus: Path | None) -> dict[str, Case]:
    """Every case by name."""
    files = sorted(corpus.glob("*.toml")) if corpus else []
    found = {f"corpus/{f.stem}": whole(functools.partial(eb.read_model, f)) for f in files}
    if corpus and (file := corpus.parent / "data/outside/jhu_five_countries_2020.csv").exists():
        found["pooled/five-countries"] = whole(functools.partial(five_countries, file))
    for number in range(GENERATED):
        found[f"generated/{number}"] = lambda number=number, **settings: [
            generated(number, settings["seed"]).fit(**settings)
        ]
    papers = {"two-patch": two_patch, "tracing": tracing, "aerosol": aerosol, "fangcang": fangcang}
    for name, paper in papers.items():
        other = "negbin" if paper is two_patch else "paper"
        found[f"paper/{name}/default"] = whole(paper.study)
        found[f"paper/{name}/{other}"] = whole(functools.partial(paper.study, other))
    return found | {
        "paper/two-patch/simulated": simulated_two_patch,
        "paper/aerosol/by-stage": lambda **settings: list(
            aerosol.study("paper").fit_stages(**settings).values()
        ),
        "paper/tracing-districts": whole(tracing_districts.study),
        "smc/tracing": whole(tracing.study, sampler="smc"),
        "smc/two-patch": whole(functools.partial(two_patch.study, "negbin"), sampler="smc"),
    }


def measure(case: Case, seed: int) -> Result:
    """Fit one case at the defaults."""
    start = time.process_time()
    try:
        fits = case(seed=seed, cores=1, progressbar=False)
    except eb.EpibayesError as error:
        return {"converged": False, "verdict": str(error), "modes": []}
    verdicts = [fit.diagnose() for fit in fits]
    result = {
        "converged": all(verdicts),
        "seconds": time.process_time() - start,
        "gradients": sum(fit.record.get("gradients", 0) for fit in fits),
        "retunings": max(fit.record.get("retunings", 0) for fit in fits),
        "verdict": repr(min(verdicts, key=lambda verdict: (verdict.converged, verdict.ess_bulk))),
        "modes": [[mode["logp"], mode["share"]] for mode in fits[0].record.get("modes", ())],
    }
    if "swapped" in fits[0].study.derived:
        result["swapped"] = fits[0].summary().loc["swapped", ["mean", "mcse"]].tolist()
    return result


def misses_a_mode(result: Result, others: list[Result]) -> bool:
    """Whether a mode that another fit of the same data found is all but absent from this one."""
    return any(
        sum(own for height, own in result["modes"] if abs(height - logp) < 1) < share / 4
        for other in others
        for logp, share in other["modes"]
        if share >= 0.02
    )


def report(results: list[Result]) -> bool:
    """Print the table and the targets. Whether those on convergence and on modes are met."""
    table = pd.DataFrame(results)
    own_data = table["case"].str.contains("generated|simulated")
    missed = [
        misses_a_mode(result, [other for other in results if other["case"] == result["case"]])
        for result in results
    ]
    table["missed"] = np.array(missed) & ~own_data
    by_case = table.groupby("case").agg(
        fits=("seed", "size"),
        converged=("converged", "sum"),
        missed=("missed", "sum"),
        seconds=("seconds", "median"),
        most=("seconds", "max"),
        gradients=("gradients", "median"),
    )
    print(by_case.round({"seconds": 1, "most": 1, "gradients": 0}).to_string())
    wrong, share = int((table["missed"] & table["converged"]).sum()), table["converged"].mean()
    print(f"{table['converged'].sum()} of {len(table)} converged ({share:.0%}; target 95%).")
    print(f"{wrong} converged while missing a mode (target 0).")
    if len(seconds := table["seconds"][table["case"].str.startswith("corpus")]):
        print(
            f"Corpus: median {np.median(seconds):.1f} CPU s (target 20), "
            f"most {seconds.max():.0f} (target 120)."
        )
    return share >= 0.95 and not wrong


def main() -> None:
    """Run the cases that the file of results does not hold yet."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--corpus", type=Path, help="a folder of model files")
    parser.add_argument("--seeds", type=int, nargs="*", default=[101, 102, 103])
    parser.add_argument("--out", type=Path, help="a file of results, one JSON record a line")
    given = parser.parse_args()
    warnings.simplefilter("ignore", eb.EpibayesWarning)  # every verdict is printed
    lines = given.out.read_text().splitlines() if given.out and given.out.exists() else []
    results, known = list(map(json.loads, lines)), cases(given.corpus)
    chosen = [name for start in given.names or [""] for name in known if name.startswith(start)]
    for seed in given.seeds:
        for name in chosen:
            if any((result["case"], result["seed"]) == (name, seed) for result in results):
                continue
            results.append(result := {"case": name, "seed": seed} | measure(known[name], seed))
            cost = f"{result.get('seconds', 0):.1f} CPU s, {result.get('gradients', 0):,} gradients"
            print(f"{name}, seed {seed}: {cost}. {result['verdict']}", flush=True)
            if "swapped" in result:
                print("swapped = {:.4f} ± {:.4f}".format(*result["swapped"]), flush=True)
            if given.out:
                with given.out.open("a") as stream:
                    print(json.dumps(result), file=stream)
    sys.exit(0 if results and report(results) else 1)


if __name__ == "__main__":
    main()
