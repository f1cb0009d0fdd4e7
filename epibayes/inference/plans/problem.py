"""What a plan is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.specification.declaration import Declaration


@dataclass(frozen=True)
class Problem:
    """A study to sample with given solver steps.

    `prior` holds draws of the priors, unless one is improper. A sampler calls `check_steps` with
    plausible values as soon as it has some, and is then restarted if the steps are too coarse.
    """

    study: Declaration
    steps: float
    settings: Settings
    prior: Mapping[str, np.ndarray] | None
    check_steps: Callable[[Mapping[str, np.ndarray]], None]

    def by_default(self, draws: int) -> Problem:
        """The same with at least so many draws in each NUTS chain, unless the user chose."""
        return replace(self, settings=replace(self.settings, usual_draws=draws))


# Draws from a problem's posterior, in the way that suits its process.
Plan = Callable[[Problem], Samples]
