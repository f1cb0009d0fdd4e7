"""The two-patch chain: effective draws per CPU second, recovery of known values, and variants.

python benchmarks/two_patch.py speed
python benchmarks/two_patch.py recovery [--sets 5] [--sigma 1]
python benchmarks/two_patch.py variants [NAME ...]
"""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any

import pandas as pd

import epibayes as eb
from epibayes.papers import two_patch

VARIANTS: dict[str, dict[str, Any]] = {
    "text-pool": {"pool": "text"},
    "negbin": {"likelihood": "negbin"},
    "negbin-informed": {"likelihood": "negbin", "priors": "informed"},
    "negbin-chain": {"likelihood": "negbin", "priors": "informed", "process": "chain"},
    "poisson": {"likelihood": "poisson"},
    "normal": {"likelihood": "normal"},
    "chisq": {"likelihood": "chisq"},
}
SHOWN = ["R0", "Rc[testing]", "beta11", "beta12", "beta21", "gamma", "tau1", "tau2", "q"]


def timed(study: eb.Study, seed: int, **options: Any) -> tuple[eb.Fit, float]:
    """A fit, and the CPU seconds of all its threads."""
    start = time.process_time()
    fit = study.fit(seed=seed, cores=1, progressbar=False, **options)
    return fit, time.process_time() - start


def speed() -> None:
    """The whole default fit, after a short one that compiles: optimising, tuning and checks too."""
    study = two_patch.study()
    timed(study, 0, draws=10, tune=10, chains=1, starts=1)
    fit, seconds = timed(study, 1)
    ess = fit.summary().loc[list(study.definitions.priors), ["ess_bulk", "ess_tail"]]
    print(fit.diagnose())
    print(f"{seconds:.1f} CPU seconds")
    for kind, values in ess.items():
        rate = values.min() / seconds
        print(f"least {kind}: {values.min():.0f} ({values.idxmin()}), {rate:.0f} per CPU second")


def recovery(sets: int, sigma: float) -> None:
    """Fit data simulated by the chain at Table 3, with sigma known, at the default settings."""
    study = two_patch.study(sigma=sigma)
    truth = study.at(sigma=sigma)
    known = pd.Series({name: truth.evaluate(name) for name in study.definitions.priors})
    scores, inside = {}, 0
    for seed in range(1, sets + 1):
        fit, seconds = timed(study.with_data(truth.simulate(seed=seed)), seed)
        table = fit.summary().loc[known.index]
        scores[seed] = (table["mean"] - known) / table["sd"]
        inside += known.between(table["q2.5"], table["q97.5"]).sum()
        print(f"Set {seed}, {seconds:.0f} CPU seconds. {fit.diagnose()}", flush=True)
    print("Posterior mean less the truth, in posterior sds:")
    print(pd.DataFrame(scores).astype(float).round(1))
    print(f"{inside} of {sets * len(known)} true values lie inside their 95% interval.")


def variants(names: list[str]) -> None:
    """Each variant at its defaults."""
    for name in names or VARIANTS:
        fit, seconds = timed(two_patch.study(**VARIANTS[name]), 1)
        print(f"\n{name}, {seconds:.0f} CPU seconds. {fit.diagnose()}")
        table = fit.summary().loc[[*SHOWN, "share_reported"], ["mean", "q2.5", "q97.5"]]
        print(table.astype(float).round(3).T.to_string())
        rise = fit.evaluate("tau2 / tau1").quantile([0.025, 0.5, 0.975]).to_numpy()
        print("tau2 / tau1:", rise.round(2), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "recovery", "variants"])
    parser.add_argument("names", nargs="*", help=f"variants among {', '.join(VARIANTS)}")
    parser.add_argument("--sets", type=int, default=5)
    parser.add_argument("--sigma", type=float, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", eb.EpibayesWarning)  # every verdict is printed
    if arguments.what == "speed":
        speed()
    elif arguments.what == "recovery":
        recovery(arguments.sets, arguments.sigma)
    else:
        variants(arguments.names)
