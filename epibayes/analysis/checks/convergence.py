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

    It prints as the verdict, and is true if the fit has converged.

    Attributes
    ----------
    r_hat, ess_bulk, ess_tail, bfmi
        The worst over all reported quantities, or over the chains.
    divergences, failed_solves
        How many draws diverged, and how many trial solves failed.
    problems
        Why the fit has not converged, with a remedy.
    notes
        What was done or found, such as several modes. They do not affect the verdict.
    headline
        The figures in one line.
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
    r_hat, bulk, tail = summary["r_hat"].max(), summary["ess_bulk"].min(), summary["ess_tail"].min()
    if record["sampler"] == "map":
        figures.append(f"Laplace approximation, importance efficiency {record['efficiency']:.0%}")
    elif np.isnan(bulk):
        problems.append("The draws never moved. Check the priors, and the scale of the data.")
    else:
        figures += [f"R-hat {r_hat:.3f}", f"ESS {bulk:.0f} bulk and {tail:.0f} tail"]
        if np.isnan(r_hat):
            problems.append("One chain cannot show convergence. Run two or more.")
        problems += _mixing(summary, record)
    divergences, bfmi = 0, np.nan
    if statistics is not None and "diverging" in statistics:
        divergences = int(statistics["diverging"].sum())
        energy = statistics["energy"].to_numpy()
        bfmi = float(((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1)).min())
        figures += [f"{divergences} divergences", f"BFMI {bfmi:.2f}"]
        if divergences:
            problems.append(_diverged(divergences, record))
        if bfmi < MIN_BFMI:
            problems.append(
                f"BFMI is under {MIN_BFMI}, so the tails are explored slowly. Give priors with "
                "lighter tails, above all to scales."
            )
        if deep := int(np.sum(statistics.get("reached_max_treedepth", 0))):
            notes.append(
                f"{deep} draws hit the limit on tree depth, which costs time, not accuracy."
            )
    if problems and (loose := record.get("traded_off")):
        problems.append(
            f"The data fix a combination of {', '.join(loose)}, but not each of them: they are "
            "unidentified, which makes sampling hard. Fix one, or give it a firm prior."
        )
    if "log_evidence" in record:
        error = f" ± {record['log_evidence_se']:.2f}" if "log_evidence_se" in record else ""
        figures.append(f"log marginal likelihood {record['log_evidence']:.2f}{error}")
    failed = int(record.get("failed_solves", 0))
    if failed:
        notes.append(f"{failed} of the trial solves failed and counted as impossible.")
    worst = (float(r_hat), float(bulk), float(tail), divergences, bfmi, failed)
    return Diagnosis(*worst, tuple(problems), tuple(notes), ", ".join(figures))


def _mixing(summary: pd.DataFrame, record: Mapping[str, Any]) -> list[str]:
    """The faults of R-hat and the ESS. They have one remedy, which the last of them names."""
    r_hat, ess = summary["r_hat"], summary[["ess_bulk", "ess_tail"]].min(axis=1)
    faults, factor = [], 1.5
    if r_hat.max() > MAX_R_HAT:
        faults.append(
            f"R-hat is above {MAX_R_HAT} for {_worst(r_hat - MAX_R_HAT)}: the chains disagree."
        )
        factor = max(factor, 2 * min(r_hat.max() - 1, 0.5) / (MAX_R_HAT - 1))
    if ess.min() < MIN_ESS:
        faults.append(f"The effective sample size is under {MIN_ESS} for {_worst(MIN_ESS - ess)}.")
        factor = max(factor, 2 * MIN_ESS / ess.min())
    if record.get("stopped"):
        remedy = "Allow more time; from a checkpoint, the fit goes on where it stopped."
    elif record.get("draws_given") and record["sampler"] == "nuts":
        remedy = "Leave out draws and tune, so that the chains go on until they agree."
    elif "draws" in record:
        remedy = f"Fit with draws={int(np.ceil(factor * record['draws'] / 500) * 500)}."
    else:
        remedy = f"Use about {np.ceil(factor):.0f} times the draws."
    return [*faults[:-1], *(f"{fault} {remedy}" for fault in faults[-1:])]


def _diverged(count: int, record: Mapping[str, Any]) -> str:
    places = record.get("diverging_at")
    where = f", at {' and '.join(places)}" if places else ""
    if record.get("target_accept_given"):
        remedy = "Leave out target_accept, so that the step shrinks as far as it must."
    elif record.get("retunings"):
        remedy = (
            "Smaller steps did not cure it, so the density has an edge or a jump there. Give "
            "priors that keep away from it."
        )
    else:
        remedy = "Fit with target_accept=0.99."
    return f"{count} of the draws diverged{where}, so part of the posterior may be missed. {remedy}"


def _worst(excess: pd.Series) -> str:
    names = list(excess[excess > 0].sort_values(ascending=False).index)
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
