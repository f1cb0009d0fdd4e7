"""Three posteriors of the corpus beside CmdStan's, from models written again in Stan.

Both sides' means and standard deviations are printed, of the log of each parameter that is always
positive, and the means must agree within four Monte Carlo standard errors. Stan's chain does not
cross between the modes of two-modes, so it starts in the greater, and only our draws in that one
count. Stan has one chain with a dense metric, and starts near the mode. Our time is that of a whole
fit at the defaults. Neither includes compilation.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import epibayes as eb
from cases.common import Disagreement, Options, Row, say
from epibayes.inference.samplers import mixing

SEED = 101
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


def stan_draws(program: Path, study: eb.Study, name: str, draws: int) -> tuple[np.ndarray, float]:
    """One chain, as (chain, draw, parameter), and its CPU seconds."""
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
    command = (
        f"sample num_samples={draws} num_warmup=300 adapt delta=0.9 algorithm=hmc "
        "metric=dense_e data file=data.json init=start.json random seed=1 output file=draws.csv"
    )
    before = os.times().children_user
    subprocess.run([program, *command.split()], cwd=folder, check=True, capture_output=True)
    seconds = os.times().children_user - before
    chain = pd.read_csv(folder / "draws.csv", comment="#")
    say(f"{name}: {chain['divergent__'].sum():.0f} of Stan's {draws:,} draws diverged.")
    return np.array([chain[[f"x.{i + 1}" for i in range(len(names.split()))]]]), seconds


def our_draws(study: eb.Study, name: str) -> tuple[np.ndarray, float]:
    """The same for a fit at the defaults."""
    with warnings.catch_warnings(action="ignore"):
        study.fit(draws=10, tune=20, seed=0, cores=1, progressbar=False)  # compiles and imports
    start = time.process_time()
    fit = study.fit(seed=SEED, cores=1, progressbar=False)
    seconds = time.process_time() - start
    say(f"{name}: {fit.diagnose()}")
    ours = np.stack([fit.idata["posterior"][key] for key in MODELS[name][1].split()], axis=-1)
    if name == "two-modes":
        kept = [chain[chain[:, 1] > chain[:, 2]] for chain in ours]
        ours = np.array([chain[: min(map(len, kept))] for chain in kept])
    return ours, seconds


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


def compare(options: Options) -> Iterator[Row]:
    if not options.wants("CmdStan"):
        return
    if "CMDSTAN" not in os.environ or not options.corpus.is_dir():
        say("Skipping CmdStan: set CMDSTAN to its folder, and give the models with --corpus.")
        return
    with tempfile.TemporaryDirectory() as folder:
        program = Path(shutil.copy(Path(__file__).with_name("corpus.stan"), folder)).with_suffix("")
        subprocess.run(["make", program], cwd=os.environ["CMDSTAN"], check=True, stdout=2)
        for name in MODELS:
            study = eb.read_model(options.corpus / f"{name}.toml")
            theirs, spent = stan_draws(program, study, name, 500 if options.quick else 4000)
            ours, seconds = our_draws(study, name)
            table = compared(name, ours, theirs)
            say(table.round(3).to_string())
            if not (worst := table["difference"].abs().max()) < 4:
                raise Disagreement(f"A mean of {name} differs by {worst:.1f} standard errors.")
            rates = table["ours ESS"].min() / seconds, table["Stan ESS"].min() / spent
            note = f"means agree within {worst:.1f} standard errors"
            yield Row("stan", f"CmdStan, {name}", *rates, "least ESS per CPU s", note)
