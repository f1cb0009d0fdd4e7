"""NUTS and the Laplace approximation, both from the best of several optimisations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special
import threadpoolctl

from epibayes import compat
from epibayes.inference.density.basis import Basis, bent
from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers import modes as optimisation
from epibayes.inference.samplers.modes import Mode
from epibayes.inference.samplers.settings import MIN_ESS, Samples, Settings

_REAL_MASS = 0.02
_NEGLIGIBLE = 0.01  # a mode that holds less hardly moves a 95% interval
_TARGET, _CAREFUL = 0.9, 0.99  # acceptance rates: the first tried, and the one after trouble
_LONGER = 3  # how many times the default draws a fit gets if it falls a little short
_MOST_WATCHED = 60  # parameters; with more, finding that out would slow every fit
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


def modes_of(
    density: Density, prior: Mapping[str, np.ndarray] | None, settings: Settings, starts: int = 8
) -> list[Mode]:
    """Optimise from draws of the prior, or from around the origin if there are none."""
    if prior is None:
        candidates = settings.rng("starts").standard_normal((200, density.size))
    else:
        candidates = density.unconstrain({name: value[:200] for name, value in prior.items()})
    with threadpoolctl.threadpool_limits(1):  # on small matrices, BLAS threads only spin
        return optimisation.find_modes(density, candidates, starts, density.dense)


def _describe(modes: list[Mode], x: np.ndarray, density: Density) -> dict[str, Any]:
    """The modes found, and a problem for each that has real mass and that no draw came near."""
    shares = optimisation.shares(modes)
    found = density.constrain(np.array([mode.x for mode in modes]))
    problems = []
    for i, (mode, share) in enumerate(zip(modes, shares, strict=True)):
        if i and share > _REAL_MASS and not mode.reaches(x):
            problems.append(
                f"Another mode holds about {share:.0%} of the posterior, and no draw reached it. "
                "Use the smc sampler, or a prior that says which mode is meant."
            )
    listed = [
        {
            "share": float(share),
            "logp": mode.logp,
            "at": {k: v[i].tolist() for k, v in found.items()},
        }
        for i, (mode, share) in enumerate(zip(modes, shares, strict=True))
    ]
    return {"modes": listed, "problems": problems}


def nuts(density: Density, modes: list[Mode], settings: Settings) -> Samples:
    """nutpie with a low-rank mass matrix, in a basis that whitens and straightens the posterior."""
    chains = settings.chains or 4
    options = {"draws": settings.draws or 1000, "tune": settings.tune or 400, "chains": chains}
    with threadpoolctl.threadpool_limits(1):
        basis = bent(density.at, modes[0].x, modes[0].scale, settings.rng("bend"))
    straight = Basis.straight(modes[0].x, modes[0].scale)
    target, stream, notes = settings.target_accept or _TARGET, "nuts", []
    may_lengthen = may_restart = settings.draws is None and density.size <= _MOST_WATCHED
    while True:
        settings.say(f"Sampling {chains} chains")
        x, statistics = density.nuts_in(
            basis,
            **options,
            target_accept=target,
            cores=settings.cores_for(chains),
            seed=int(settings.rng(stream).integers(2**63)),
            progress_bar=settings.progressbar,
        )
        diverged, share = int(statistics["diverging"].sum()), float(statistics["diverging"].mean())
        # Smaller steps cure a few divergences. More can come from a bend that overshoots in a tail.
        # Nothing here cures very many, and trying only slows the fit down.
        shrink = not settings.target_accept and target == _TARGET
        unbend = basis.is_bent and (share > 0.02 or (not shrink and not settings.target_accept))
        ess = _least_ess(x) if (may_lengthen or may_restart) and not diverged else np.inf
        held = _trap(density, modes[0], x, statistics) if may_restart and ess < MIN_ESS else None
        if held is not None:
            stream, may_restart, target = "nuts again", False, _CAREFUL if shrink else target
            notes.append(
                f"A chain lingered at another mode, which holds about {100 * held:.1g}% of the "
                f"posterior, so the chains were run again at target_accept {target:g}."
            )
            continue
        if may_lengthen and MIN_ESS / _LONGER < ess < MIN_ESS:
            options["draws"], may_lengthen = _LONGER * options["draws"], False
            notes.append(
                f"The least effective sample size was {ess:.0f}, so the chains were run again with "
                f"{options['draws']:,} draws."
            )
            continue
        if not 0 < share < (0.2 if unbend else 0.05) or not (shrink or unbend):
            break
        remedies = [f"with {_CAREFUL}"] * shrink + ["in straight coordinates"] * unbend
        notes.append(
            f"{diverged} draws diverged at target_accept {target:g}, so the chains were run again "
            f"{' and '.join(remedies)}."
        )
        basis, target = straight if unbend else basis, _CAREFUL if shrink else target
    x = x.reshape(-1, density.size)
    record = {"sampler": "nuts", **options, "target_accept": target, "notes": notes}
    kept = statistics[list(_STATISTICS)].rename(_STATISTICS).drop_attrs()
    record |= _describe(modes, x, density)
    return Samples(density.constrain(x), chains, record, {"sample_stats": kept})


def _trap(density: Density, best: Mode, x: np.ndarray, statistics: Any) -> float | None:
    """The share of a negligible mode that a chain fell into. A weightier one is left to show."""
    with threadpoolctl.threadpool_limits(1):
        other = optimisation.lesser_mode(density, best, x, statistics["logp"].to_numpy())
    share = optimisation.shares([best, other])[1] if other else 1.0
    return float(share) if share < _NEGLIGIBLE else None


def _least_ess(x: np.ndarray) -> float:
    """In the bulk or the tails, over the last axis of (chain, draw, coordinate)."""
    import xarray

    data, ess = xarray.Dataset({"x": (("chain", "draw", "coordinate"), x)}), compat.arviz().ess
    both = ess(data, method="bulk"), ess(data, method="tail", prob=(0.05, 0.95))
    return min(float(found["x"].min()) for found in both)


def laplace(density: Density, modes: list[Mode], settings: Settings) -> Samples:
    """The maximum, and draws from the normal approximation on the unconstrained scale.

    Importance weights against the true posterior measure how good the approximation is.
    """
    mode = modes[0]
    draws = settings.draws or 2000
    z = settings.rng("laplace").standard_normal((draws, density.size))
    x = mode.place(z)
    log_weights = np.array([density(row)[0] for row in x]) + (z**2).sum(axis=1) / 2
    efficiency = float(1 / (scipy.special.softmax(log_weights) ** 2).sum() / draws)
    record = {
        "sampler": "map",
        "draws": draws,
        "efficiency": efficiency,
        **_describe(modes, x, density),
    }
    record["log_evidence_laplace"] = mode.log_mass
    if not mode.converged:
        record["problems"].append(
            "The optimiser did not reach a smooth maximum. Use the nuts sampler, or firmer priors."
        )
    if not efficiency >= 0.05:
        record["problems"].append(
            f"The posterior is far from normal (importance weights keep {efficiency:.1%} of the "
            "draws), so the Laplace intervals are unreliable. Use the nuts sampler for intervals."
        )
    spread = np.sqrt((mode.scale**2).sum(axis=1)) if density.dense else mode.scale
    plain = density.without_jacobian()
    top = optimisation.polish(
        plain, optimisation.climb(plain, mode.x, spread)[0], spread, density.dense
    )
    record["map"] = {
        name: value[0].tolist() for name, value in density.constrain(top.x[None]).items()
    }
    return Samples(density.constrain(x), 1, record)
