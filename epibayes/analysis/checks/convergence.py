"""A plain verdict on whether a fit converged, and what to do if not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# Vehtari et al. (2021) for R-hat and ESS, and Betancourt (2016) for BFMI.
from epibayes.inference.samplers.mixing import MAX_R_HAT, MIN_ESS

MIN_BFMI = 0.3


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The worst value of each diagnostic, NaN where the sampler has none, and what they mean.

    Each of `problems` names its remedy. `notes` tell what was done, and do not affect the verdict.
    """

    r_hat: float
    ess_bulk: float
    ess_tail: float
    divergences: int
    bfmi: float
    failed_solves: int
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    headline: str

    @property
    def converged(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.converged

    def __repr__(self) -> str:
        lines = [f"{'Converged' if self.converged else 'NOT CONVERGED'}: {self.headline}."]
        lines += [f"- {problem}" for problem in self.problems]
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])


def diagnose(summary: pd.DataFrame, statistics: Any, record: Mapping[str, Any]) -> Diagnosis:
    """Judge a fit from its summary, its `sample_stats` (or None) and the sampler's record."""
    problems, notes = list(record.get("problems", ())), list(record.get("notes", ()))
    figures = []
    more = "more draws" if record["sampler"] == "smc" else "more draws and more tuning"
    r_hat, bulk, tail = summary["r_hat"].max(), summary["ess_bulk"].min(), summary["ess_tail"].min()
    if record["sampler"] == "map":
        figures.append(f"Laplace approximation, importance efficiency {record['efficiency']:.0%}")
    elif np.isnan(bulk):
        problems.append("The draws never moved. Check the priors, and the scale of the data.")
    else:
        figures += [f"R-hat {r_hat:.3f}", f"ESS {bulk:.0f} bulk and {tail:.0f} tail"]
        if np.isnan(r_hat):
            problems.append("One chain cannot show convergence. Run two or more.")
        if r_hat > MAX_R_HAT:
            problems.append(
                f"R-hat is above {MAX_R_HAT} for {_worst(summary['r_hat'] - MAX_R_HAT)}: the "
                f"chains disagree. Use {more}; if it stays, firmer priors on these."
            )
        if min(bulk, tail) < MIN_ESS:
            short = MIN_ESS - summary[["ess_bulk", "ess_tail"]].min(axis=1)
            problems.append(
                f"The effective sample size is under {MIN_ESS} for {_worst(short)}. Use about "
                f"{np.ceil(1.5 * MIN_ESS / min(bulk, tail)):.0f} times the draws."
            )
    divergences, bfmi = 0, np.nan
    if statistics is not None and "diverging" in statistics:
        divergences = int(statistics["diverging"].sum())
        energy = statistics["energy"].to_numpy()
        bfmi = float(((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1)).min())
        figures += [f"{divergences} divergences", f"BFMI {bfmi:.2f}"]
        if divergences:
            raise_it = (
                "Raise target_accept to 0.99, or use"
                if record.get("target_accept", 0) < 0.99
                else "Use"
            )
            problems.append(
                f"{divergences} of the draws diverged, so part of the posterior may be missed. "
                f"{raise_it} firmer priors, a likelihood with overdispersion, or the smc sampler."
            )
        if bfmi < MIN_BFMI:
            problems.append(
                f"BFMI is under {MIN_BFMI}, so the tails are explored slowly. Write hierarchical "
                "priors as a mean plus a scale times a standard normal."
            )
        if deep := int(np.sum(statistics.get("reached_max_treedepth", 0))):
            notes.append(
                f"{deep} draws hit the limit on tree depth, which costs time, not accuracy."
            )
    if "log_evidence" in record:
        error = f" ± {record['log_evidence_se']:.2f}" if "log_evidence_se" in record else ""
        figures.append(f"log marginal likelihood {record['log_evidence']:.2f}{error}")
    failed = int(record.get("failed_solves", 0))
    if failed:
        notes.append(f"{failed} of the trial solves failed and counted as impossible.")
    worst = (float(r_hat), float(bulk), float(tail), divergences, bfmi, failed)
    return Diagnosis(*worst, tuple(problems), tuple(notes), ", ".join(figures))


def _worst(excess: pd.Series) -> str:
    names = list(excess[excess > 0].sort_values(ascending=False).index)
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
