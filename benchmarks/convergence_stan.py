"""Three posteriors of the corpus beside CmdStan's, from models written again in Stan.

    python benchmarks/convergence_stan.py --corpus DIR --cmdstan DIR --work DIR [NAME ...]

For each parameter it prints both means and standard deviations of the log (or of the value, if it
can be negative), and the difference of the means in Monte Carlo standard errors. Stan's chain does
not cross between the modes of two-modes, so it starts in the greater, and only our draws in that
one are compared. The exit status is 1 if any difference is over four standard errors.
"""

from __future__ import annotations

import argparse
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.inference.samplers import mixing

# The Stan program's number for each model, its parameters in order, and where its chain starts.
MODELS = {
    "two-modes": (1, "ratio sigma gamma E_0", np.log([3, 0.58, 0.15, 20])),
    "flu-walk-early": (
        2,
        "beta_initial beta_sigma rho i0 alpha_admissions",
        np.log([0.7, 0.03, 0.01, 1e-5, 30]),
    ),
    "yap-zika": (
        3,
        "at_risk inc_h inc_m inf_h life tau b_h b_m lm rep I_0 alpha_cases",
        np.array([1, 1.5, 1.9, 1.6, 0, 0, 0, -0.5, -0.2, -3.8, 1, 1.6]),
    ),
}


def stan_draws(program: Path, study: eb.Study, name: str, draws: int) -> tuple[np.ndarray, int]:
    """One chain, as (chain, draw, parameter), and how many draws diverged."""
    which, names, start = MODELS[name]
    counts = next(iter(study.series.values()))
    times = [study.clock.time(label) for label in study.fitted_index[counts.rows]]
    start = np.append(start, np.zeros(len(times) * (which == 2)))
    data = {"which": which, "k": len(start), "n": len(times), "times": times, "sero": 0}
    data |= {"y": counts.values.astype(int).tolist(), "alpha_prior": [0, 1]}
    if which == 3:
        prior = re.fullmatch(
            r"LogNormal\(mu=log\((.*)\), sigma=(.*)\)", str(study.definitions["alpha_cases"])
        )
        assert prior
        data |= {"N": 7391, "sero": study.series["sero"].values.item()}
        data["alpha_prior"] = [np.log(float(prior[1])), float(prior[2])]
    else:
        data["N"] = float(study.parameters["N"])
    folder = program.parent
    (folder / "data.json").write_text(json.dumps(data))
    (folder / "start.json").write_text(json.dumps({"u": start.tolist()}))
    file = folder / f"{name}-{draws}.csv"
    if not file.exists():
        command = (
            f"sample num_samples={draws} num_warmup=300 adapt delta=0.9 algorithm=hmc "
            "metric=dense_e data file=data.json init=start.json random seed=1 output file=part.csv"
        )
        subprocess.run([program, *command.split()], cwd=folder, check=True, capture_output=True)
        (folder / "part.csv").replace(file)
    chain = pd.read_csv(file, comment="#")
    columns = [f"x.{i + 1}" for i in range(len(names.split()))]
    return np.array([chain[columns]]), int(chain["divergent__"].sum())


def compared(name: str, ours: np.ndarray, theirs: np.ndarray) -> pd.DataFrame:
    """A row for each parameter."""
    positive = (ours > 0).all(axis=(0, 1)) & (theirs > 0).all(axis=(0, 1))
    table, errors = {}, 0
    for label, draws in (("ours", ours), ("Stan", theirs)):
        x = np.where(positive, np.log(abs(draws)), draws)
        table |= {f"{label} mean": x.mean(axis=(0, 1)), f"{label} sd": x.std(axis=(0, 1))}
        table[f"{label} ESS"] = mixing.ess_bulk(x).round()
        errors += table[f"{label} sd"] ** 2 / table[f"{label} ESS"]
    table["difference"] = (table["ours mean"] - table["Stan mean"]) / np.sqrt(errors)
    return pd.DataFrame(table, index=MODELS[name][1].split())


def main() -> None:
    """Compile the Stan program if need be, and compare each model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    for flag in ("--corpus", "--cmdstan", "--work"):
        parser.add_argument(flag, type=Path, required=True)
    parser.add_argument("--draws", type=int, default=2000, help="in Stan's chain")
    parser.add_argument("--seed", type=int, default=101)
    given = parser.parse_args()
    program, worst = given.work.resolve() / "corpus", 0.0
    if not program.exists():
        given.work.mkdir(parents=True, exist_ok=True)
        shutil.copy(Path(__file__).with_name("cases") / "corpus.stan", given.work)
        subprocess.run(["make", program], cwd=given.cmdstan, check=True)
    for name in given.names:
        study = eb.read_model(given.corpus / f"{name}.toml")
        theirs, diverged = stan_draws(program, study, name, given.draws)
        fit = study.fit(seed=given.seed, cores=1, progressbar=False)
        ours = np.stack([fit.idata["posterior"][key] for key in MODELS[name][1].split()], axis=-1)
        if name == "two-modes":
            kept = [chain[chain[:, 1] > chain[:, 2]] for chain in ours]
            ours = np.array([chain[: min(map(len, kept))] for chain in kept])
        table = compared(name, ours, theirs)
        print(f"{name}. {fit.diagnose()}")
        print(f"Stan: split R-hat {mixing.r_hat(theirs).max():.3f}, {diverged} divergences.")
        print(table.round(3).to_string(), flush=True)
        worst = max(worst, table["difference"].abs().max())
    sys.exit(0 if worst < 4 else 1)


if __name__ == "__main__":
    main()
