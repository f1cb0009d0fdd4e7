"""A stretch of NUTS by nutpie, from given positions and with a given step: nothing adapts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epibayes import compat
from epibayes.inference.density.targets import Target, kernel

# PyMC's name for each of nutpie's statistics.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True, eq=False)
class Stretch:
    """Draws of z as (chain, draw, size), and statistics as (chain, draw) under PyMC's names."""

    z: np.ndarray
    statistics: dict[str, np.ndarray]

    @classmethod
    def join(cls, parts: Sequence[Stretch]) -> Stretch:
        """One after another."""
        keys = parts[0].statistics
        joined = {key: np.hstack([part.statistics[key] for part in parts]) for key in keys}
        return cls(np.concatenate([part.z for part in parts], axis=1), joined)

    def __len__(self) -> int:
        return self.z.shape[1]

    @property
    def gradients(self) -> int:
        """How many it took."""
        return int(self.statistics["n_steps"].sum())


def advance(
    target: Target,
    z: np.ndarray,
    draws: int,
    step: float,
    depth: int,
    rng: np.random.Generator,
    cores: int,
    room: int = 0,
    stride: int = 1,
) -> tuple[Stretch, np.ndarray]:
    """Take `draws` more draws in each chain, from the rows of `z`.

    Also returns every `stride`-th point that each chain tried, at most `room` of them, in the form
    of `Target.record`.
    """
    trails = np.full((len(z), room, 2 * target.size + 1), np.nan)
    records = [target.record(trail, stride) for trail in trails]
    seeds = rng.integers(2**63, size=len(z)).tolist()
    chains = [
        (record.array, start, seed) for record, start, seed in zip(records, z, seeds, strict=True)
    ]
    functions = kernel()["log_density"], kernel()["expand"]
    found = compat.run_nutpie(functions, chains, draws, step, depth, cores, list(STATISTICS))
    statistics = {name: found[key] for key, name in STATISTICS.items()}
    tried = trails.reshape(-1, trails.shape[-1])
    return Stretch(found["z"], statistics), tried[np.isfinite(tried).all(axis=1)]
