"""What the ways of fitting a stochastic process share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.special

from epibayes.simulation.runs import Run

FEW = 20  # infected people; with fewer, an outbreak near its threshold may well die out


class Inferred(NamedTuple):
    """What a sampler found beside the parameters."""

    path: np.ndarray  # (column, fitted row, draw)
    terms: dict[str, np.ndarray]  # the pointwise log-likelihood by series: (draw, row)


def importance(log_weights: np.ndarray, values: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """The share of the sample that weights keep, and the most they move a mean, in sds."""
    if not np.isfinite(log_weights).any():
        return 0.0, np.inf
    weights = scipy.special.softmax(np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))
    flat = [value.reshape(len(weights), -1) for value in values.values()]
    shifts = [abs(weights @ v - v.mean(axis=0)) / np.maximum(v.std(axis=0), 1e-300) for v in flat]
    return float(1 / (weights**2).sum() / len(weights)), float(max(map(np.max, shifts), default=0))


def nears_extinction(run: Run, path: np.ndarray, few: int = FEW) -> bool:
    """Whether fewer than `few` are ever infected, in more than 1% of the draws of a path.

    Without `infected`, it counts the compartments that people pass through, or else all of them.
    """
    system = run.study.system
    sources, targets = ({move[side] for move in system.equations.moves} for side in (0, 1))
    chosen = [system.compartments.index(name) for name in system.infected]
    chosen = chosen or [i for i in sources & targets if i is not None]
    chosen = chosen or list(range(len(system.compartments)))
    start = sum(run.initial[system.compartments[i]] for i in chosen)
    return bool((np.minimum(path[chosen].sum(axis=0).min(axis=0), start) < few).mean() > 0.01)
