"""The seed of a fit, from the forms in which users give one."""

from __future__ import annotations

import secrets

import numpy as np

from epibayes.arrays import Seed
from epibayes.errors import EpibayesError


def seed_of(seed: Seed, random_seed: Seed = None) -> int:
    """A number that can be recorded: the one given, one from a Generator, or else a fresh one."""
    if seed is not None and random_seed is not None and seed != random_seed:
        raise EpibayesError("seed and random_seed are the same argument. Give only one.")
    given = random_seed if seed is None else seed
    if isinstance(given, np.random.RandomState):
        return int(given.randint(2**31))
    if isinstance(given, np.random.Generator):
        return int(given.integers(2**32))
    return secrets.randbits(32) if given is None else given
