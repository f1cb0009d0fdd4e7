"""The choice to start a study at its equilibrium, or after a burn-in."""

from __future__ import annotations

import numpy as np

from epibayes.dynamics.clock import Clock
from epibayes.dynamics.schedules.base import is_number
from epibayes.errors import EpibayesError

EQUILIBRIUM = "equilibrium"
MAX_DAYS = 73_050  # two centuries


def check(burn_in: float | str | None, clock: Clock) -> None:
    """Refuse anything but None, "equilibrium" or a length of time."""
    if burn_in is None or burn_in == EQUILIBRIUM:
        return
    if not is_number(burn_in) or not 0 < float(burn_in) < np.inf:
        raise EpibayesError(
            f'burn_in must be a number of days or units of time, or "{EQUILIBRIUM}", not '
            f"{burn_in!r}."
        )
    if clock.dated and float(burn_in) > MAX_DAYS:
        raise EpibayesError(f"burn_in can be at most {MAX_DAYS:,} days. Shorten it.")


def notes(burn_in: float | str | None) -> list[str]:
    """What becomes of the declared initial state."""
    if burn_in == EQUILIBRIUM:
        return [
            "The study starts at its equilibrium, with the initial state's totals and every rate "
            "held at its value just before the start. Values that lead to none are impossible."
        ]
    if burn_in is None:
        return []
    return [f"The initial state holds {burn_in:g} days or units of time before the start."]
