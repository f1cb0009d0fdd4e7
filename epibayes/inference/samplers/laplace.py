"""The maximum of the posterior, with draws from the normal approximation around it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import scipy.special

from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers import modes as search
from epibayes.inference.samplers import optimiser
from epibayes.inference.samplers.modes import Mode
from epibayes.inference.samplers.settings import Samples, Settings

_REAL_MASS = 0.02
_LEAST_EFFICIENCY = 0.05


def laplace(density: Density, modes: Sequence[Mode], settings: Settings) -> Samples:
    """Draws that are normal on the unconstrained scale, at the mode with most mass.

    Importance weights against the true posterior measure how good the approximation is.
    """
    mode, draws, shares = modes[0], settings.draws or 2000, search.shares(modes)
    z = settings.rng("laplace").standard_normal((draws, density.size))
    x = mode.place(z)
    log_weights = density.rows(x)[0] + (z**2).sum(axis=1) / 2
    efficiency = float(1 / (scipy.special.softmax(log_weights) ** 2).sum() / draws)
    problems = [
        f"Another mode holds about {share:.0%} of the posterior, and no draw reached it. Use the "
        "nuts sampler, which samples every mode."
        for other, share in zip(modes[1:], shares[1:], strict=True)
        if share > _REAL_MASS and not other.reaches(x)
    ]
    if not mode.converged:
        problems.append("The optimiser did not reach a smooth maximum. Use the nuts sampler.")
    if not efficiency >= _LEAST_EFFICIENCY:
        problems.append(
            f"The posterior is far from normal (importance weights keep {efficiency:.1%} of the "
            "draws), so the Laplace intervals are unreliable. Use the nuts sampler for intervals."
        )
    plain = density.without_jacobian()
    summit = optimiser.climb(plain.rows, mode.x[None], mode.spread)[0][0]
    top = optimiser.polish(plain.rows, summit, mode.spread, density.dense)[0]
    record: dict[str, Any] = {
        "sampler": "map",
        "draws": draws,
        "efficiency": efficiency,
        "gradients": density.gradients + plain.gradients,
        "modes": search.listed(density, modes, shares),
        "problems": problems,
        "log_evidence_laplace": mode.log_mass,
        "map": {name: value[0].tolist() for name, value in density.constrain(top[None]).items()},
    }
    return Samples(density.constrain(x), 1, record)
