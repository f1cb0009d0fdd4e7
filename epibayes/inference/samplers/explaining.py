"""What a verdict needs to name: where modes differ, where draws diverged, and what trades off."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.stats

from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers.modes import Mode

_WORTH_TELLING = 0.005  # a mode's share
_MOST_NAMED = 3


def names_of(density: Density) -> list[str]:
    """The variable of each coordinate."""
    pairs = zip(density.variables, density.blocks, strict=True)
    return [name for name, block in pairs for _ in block]


def modes_note(density: Density, modes: Sequence[Mode], shares: np.ndarray) -> list[str]:
    """A sentence on each mode's share and what sets it apart, if there are several."""
    order = [k for k in np.argsort(-shares) if shares[k] >= _WORTH_TELLING]
    if len(order) < 2:
        return []
    x, names = np.array([modes[k].x for k in order]), names_of(density)
    sd = np.mean([np.linalg.norm(modes[k].scale.reshape(len(names), -1), axis=1) for k in order], 0)
    values = density.constrain(x)
    telling = list(dict.fromkeys(names[i] for i in np.argsort(-np.ptp(x, axis=0) / sd)))

    def place(row: int, name: str) -> str:
        flat = values[name].reshape(len(x), -1)
        entry = int(np.ptp(flat, axis=0).argmax())
        return f"{name}{f'[{entry}]' if values[name].ndim > 1 else ''} = {flat[row, entry]:.3g}"

    each = (
        f"{shares[k]:.1%} near {', '.join(place(row, name) for name in telling[:_MOST_NAMED])}"
        for row, k in enumerate(order)
    )
    return [
        f"The posterior has {len(order)} modes, sampled in proportion: {'; '.join(each)}. Means "
        "and intervals span them all."
    ]


def diverging_at(density: Density, x: np.ndarray, diverged: np.ndarray) -> list[str]:
    """Such as "low sigma": the variables that are most unusual in the rows that diverged."""
    if not diverged.any():
        return []
    shifts = scipy.stats.rankdata(x, axis=0)[diverged].mean(axis=0) / len(x) - 0.5
    names, least = names_of(density), 0.6 * abs(shifts).max()
    sides = {names[i]: shifts[i] for i in np.argsort(abs(shifts)) if abs(shifts[i]) >= least}
    ranked = sorted(sides, key=lambda name: -abs(sides[name]))[:_MOST_NAMED]
    return [f"{'high' if sides[name] > 0 else 'low'} {name}" for name in ranked]


def traded_off(density: Density, x: np.ndarray, spread: np.ndarray) -> list[str]:
    """Variables that stay nearly as loose as their priors, although a combination is tight."""
    sd = x.std(axis=0)
    if len(x) < 2 * len(sd) or not sd.all() or len(sd) < 2:
        return []
    strengths, directions = np.linalg.eigh(np.corrcoef(x.T))
    parts = (directions[:, strengths < 0.1] ** 2).sum(axis=1)
    names = names_of(density)
    loose = (names[i] for i in np.argsort(-parts) if parts[i] > 0.05 and sd[i] > 0.4 * spread[i])
    found = list(dict.fromkeys(loose))
    return found[:5] if len(found) > 1 else []
