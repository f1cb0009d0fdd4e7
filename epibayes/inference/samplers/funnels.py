"""Getting out of the neck of a funnel.

The density of a centred hierarchy rises without bound as its scale falls and its members close up,
so an optimiser ends where there is no mass. Such a scale is instead held at the peak of its own
marginal density, which the Laplace approximation gives (Tierney and Kadane 1986).
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from epibayes.inference.samplers import optimiser
from epibayes.inference.samplers.optimiser import Rows

_FAR = 3.0  # prior sds
_GAIN = 2.0  # in the log of the mass, which shows that the summit was in a neck
_MOST_STEPS = 8


@dataclass(frozen=True, eq=False)
class Scales:
    """Coordinates that are held at their values in `x`, and their marginal sds."""

    held: np.ndarray
    x: np.ndarray
    sd: np.ndarray

    def holding(self, density: Rows) -> Rows:
        """The density with those coordinates fixed, times a normal curve in each of them."""

        def rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = np.atleast_2d(x)
            values, slopes = density(np.where(self.held, self.x, x))
            z = np.where(self.held, (x - self.x) / self.sd, 0)
            return values - (z**2).sum(axis=1) / 2, np.where(self.held, -z / self.sd, slopes)

        return rows


def collapsed(
    density: Rows,
    summit: np.ndarray,
    log_mass: float,
    middle: np.ndarray,
    spread: np.ndarray,
    dense: bool,
) -> Scales | None:
    """The scales that have collapsed at a summit with that mass, if any have.

    `middle` and `spread` describe the prior.
    """
    far = np.flatnonzero(abs(summit - middle) > _FAR * spread)
    back = summit + np.eye(len(summit))[far] * np.sign(middle - summit) * spread
    # Each member costs one unit for each unit of its log-scale. Data hold a coordinate far harder.
    loose = density(summit)[0] - density(back)[0] < len(summit) * spread[far]
    held = np.isin(np.arange(len(summit)), far[loose])
    if not held.any():
        return None
    mass, scales = _weighed(density, Scales(held, np.where(held, middle, summit), spread), dense)
    for i in far[loose] if np.isfinite(mass) else ():
        mass, scales = _at_peak(density, scales, mass, i, spread, dense)
    return scales if mass > log_mass + _GAIN else None


def _weighed(density: Rows, scales: Scales, dense: bool) -> tuple[float, Scales]:
    """The log of the mass, and the scales with the other coordinates at their maximum."""
    rows = scales.holding(density)
    (summit,), (height,) = optimiser.climb(rows, scales.x[None], scales.sd)
    if not np.isfinite(height):
        return -np.inf, scales
    x, height, scale, _ = optimiser.polish(rows, summit, scales.sd, dense)
    return optimiser.log_mass(height, scale), dataclasses.replace(scales, x=x)


def _at_peak(
    density: Rows, scales: Scales, mass: float, i: int, spread: np.ndarray, dense: bool
) -> tuple[float, Scales]:
    """Walk one scale uphill in mass, and finish with a parabola."""
    step = np.where(np.arange(len(spread)) == i, 0.7 * spread, 0)

    def moved(start: Scales, by: float) -> tuple[float, Scales]:
        return _weighed(density, dataclasses.replace(start, x=start.x + by * step), dense)

    below, here, above = moved(scales, -1), (mass, scales), moved(scales, 1)
    for _ in range(_MOST_STEPS):
        if below[0] > max(here[0], above[0]):
            below, here, above = moved(below[1], -1), below, here
        elif above[0] > here[0]:
            below, here, above = here, above, moved(above[1], 1)
    bend = 2 * here[0] - below[0] - above[0]
    if not 0 < bend < np.inf:
        return here
    sd = np.where(step > 0, np.minimum(step / np.sqrt(bend), spread), scales.sd)
    shift = np.clip((above[0] - below[0]) / bend / 2, -0.5, 0.5)
    return moved(dataclasses.replace(here[1], sd=sd), shift)
