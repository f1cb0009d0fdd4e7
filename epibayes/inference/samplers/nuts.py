"""NUTS that goes on until it has converged.

Each mode with mass has chains of its own. A chain of the result takes each draw from one of them,
chosen at random by the masses that its own draws give, so errors in those masses show in R-hat.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special
import threadpoolctl
import xarray

from epibayes.errors import EpibayesError
from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers import bridge, explaining, mixing, regions, tuning
from epibayes.inference.samplers import modes as search
from epibayes.inference.samplers.chains import Stretch
from epibayes.inference.samplers.checkpoints import Journal
from epibayes.inference.samplers.modes import Mode
from epibayes.inference.samplers.progress import Progress
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.inference.samplers.tuning import REAL_MASS, State

# What is asked of the coordinates. The verdict also covers derived quantities, hence the margin.
_ESS, _R_HAT = 1.25 * mixing.MIN_ESS, 1.008
_REGION_R_HAT = 1.05
_WARM_DRAWS, _MOST_DRAWS = 400, 12_000  # in each chain
_MOST_GRADIENTS = 3_000_000  # beyond which a fit is neither extended nor tuned again
_MOST_RETUNINGS = 3
_LEAST_TO_WEIGH, _MOST_TO_MIX = 100, 3_000  # draws in each chain of a region, whatever its share
_STRETCH = 3_000  # gradients in each chain between looks at the clock and for divergences


def nuts(density: Density, modes: Sequence[Mode], settings: Settings) -> Samples:
    """Draws by nutpie's NUTS, in coordinates that are learned while tuning."""
    journal, progress = Journal(density, settings, "nuts"), Progress(settings)
    with threadpoolctl.threadpool_limits(1), journal, progress:
        state = journal.resumed(State) or tuning.begin(density, modes, settings, _first(settings))
        while True:
            journal.keep(state, state.regions[0].mode.x)
            following = _turn(density, state, settings, progress)
            if following is None or following is state:
                break
            for note in following.notes[len(state.notes) :]:
                progress.say(note)
            state = following
        return _samples(density, state, modes, settings, stopped=following is state)


def _first(settings: Settings) -> int:
    """The draws in each chain before any extension."""
    return settings.draws or (_WARM_DRAWS if settings.warm_start else settings.usual_draws)


def _turn(density: Density, state: State, settings: Settings, progress: Progress) -> State | None:
    """The next state; the same one if time is up, and None if there is no more to do."""
    counts = _counts(state, settings, state.wanted)
    lacking = [k for k in state.active if state.regions[k].length < counts[k]]
    stale = [k for k in state.active if state.regions[k].length > 1.3 * state.regions[k].weighed]
    if (state.untuned or lacking) and settings.out_of_time():
        return state
    if state.untuned:
        progress.show("Tuning", state.tuning_so_far)
        return tuning.tune(density, state, settings)
    if lacking:
        progress.show("Sampling", lambda: _so_far(density, state, settings))
        k = min(lacking, key=lambda k: state.regions[k].length / counts[k])
        return _drawn(density, state, settings, k, counts[k])
    if len(state.active) > 1 and stale:
        return _weighed(density, state, settings, stale[0])
    if settings.draws or len(state.regions[0].x) == 1:
        return None
    return _judged(density, state, settings)


def _labels(state: State, settings: Settings, draws: int) -> np.ndarray:
    """The region of each draw, as (chain, draw)."""
    masses = state.log_masses[state.active]
    edges = np.cumsum(scipy.special.softmax(masses, axis=0), axis=0)[:-1]
    chance = settings.rng("regions").random((draws, masses.shape[1])).T
    return np.array(state.active)[(chance > edges[..., None]).sum(axis=0)]


def _counts(state: State, settings: Settings, draws: int) -> dict[int, int]:
    """How many draws the chains of each region need."""
    labels = _labels(state, settings, draws)
    counts = {k: int((labels == k).sum(axis=1).max()) for k in state.active}
    own = {k: state.regions[k].least or min(draws, _LEAST_TO_WEIGH) for k in state.active}
    return {k: max(counts[k], own[k]) for k in state.active}


def _available(state: State, settings: Settings) -> int:
    """The most draws that every chain of the result can have."""
    labels = _labels(state, settings, state.wanted)
    short = [np.cumsum(labels == k, axis=1) > state.regions[k].length for k in state.active]
    return int((~np.any(short, axis=(0, 1))).sum())


def _joined(
    density: Density, state: State, settings: Settings, draws: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The chains of the result, as (chain, draw, size), and their statistics."""
    labels = _labels(state, settings, draws)
    x = np.empty((*labels.shape, density.size))
    statistics: dict[str, np.ndarray] = {}
    for k in np.unique(labels):
        region, own = state.regions[k], labels == k
        assert region.draws is not None
        places = np.nonzero(own)[0], (np.cumsum(own, axis=1) - 1)[own]
        x[own] = density.target(region.transport).place(region.draws.z[places])
        # Energies are comparable between regions once each density integrates to one.
        level = state.log_masses[k].mean() - state.log_masses[state.active[0]].mean()
        for key, values in region.draws.statistics.items():
            column = statistics.setdefault(key, np.empty(labels.shape, values.dtype))
            column[own] = values[places] + level if key == "energy" else values[places]
    return x, statistics | ({"mode": labels} if len(state.active) > 1 else {})


def _so_far(density: Density, state: State, settings: Settings) -> str:
    draws = _available(state, settings)
    text = f"{draws:,} of {state.wanted:,} draws a chain"
    if draws < 20:
        return text
    return f"{text}, least ESS {mixing.least_ess(_joined(density, state, settings, draws)[0]):.0f}"


def _drawn(density: Density, state: State, settings: Settings, k: int, count: int) -> State:
    """With another stretch of one region's chains, or with smaller steps if it diverged."""
    site, region = state.site(density, settings, k), state.regions[k]
    each = region.draws.statistics["n_steps"].mean() if region.draws else 4 / region.step
    # Stretches start short unless all seems well, so that an early divergence wastes little.
    most = min(_STRETCH / each, np.inf if region.is_good else max(region.length, 40))
    draws = min(max(int(most), 5), max(count - region.length, 2))
    region, stretch, _ = site.run(region, draws)
    region = replace(
        region, draws=Stretch.join([region.draws, stretch]) if region.draws else stretch
    )
    assert region.draws is not None
    diverged = region.draws.statistics["diverging"]
    # Many divergences that smaller steps did not cure come from a wall, which none will.
    hopeless = region.retunings >= 2 and diverged.sum() > max(10, 0.03 * diverged.size)
    spent = region.retunings == _MOST_RETUNINGS or state.gradients > _MOST_GRADIENTS
    if not diverged.any() or settings.target_accept or spent:
        return state.after(site, region)
    if hopeless:
        return state.after(site, replace(region, retunings=_MOST_RETUNINGS))
    note = (
        f"{diverged.sum()} of {diverged.size:,} draws diverged, so those counted as tuning and the "
        "chains went on with smaller steps."
    )
    learned = _learned(site, region)
    learned = replace(learned, stride=region.step / learned.natural, retunings=region.retunings + 1)
    region = regions.with_step(learned, region.step / 2)
    return replace(state.after(site, region), notes=(*state.notes, note), wanted=_first(settings))


def _learned(site: regions.Site, region: regions.Region) -> regions.Region:
    """With the draws so far spent on the map: evenly chosen ones, and the furthest out."""
    assert region.draws is not None
    z, diverged = (
        region.draws.z.reshape(-1, region.x.shape[1]),
        region.draws.statistics["diverging"],
    )
    far = np.argsort(-abs(z).max(axis=1) - 100 * diverged.ravel())[: min(len(z) // 10, 200)]
    rows = np.union1d(far, np.linspace(0, len(z) - 1, min(len(z), 1200)).astype(int))
    trail = site.trail(site.target(region).place(z[rows]), len(rows) // 2)
    blank = replace(region, draws=None, weighed=0, tuned=region.tuned + region.length)
    return regions.refitted(site, blank, trail)


def _weighed(density: Density, state: State, settings: Settings, k: int) -> State:
    site, region = state.site(density, settings, k), state.regions[k]
    assert region.draws is not None
    target, every = site.target(region), region.length // 1000 + 1
    chains = zip(region.draws.z[:, ::every], region.draws.statistics["lp"][:, ::every], strict=True)
    masses = np.array([bridge.log_mass(target, z, logp, site.rng) for z, logp in chains])
    site.spent.append(target.calls)
    return state.after(site, replace(region, log_mass=masses, weighed=region.length))


def _unmixed(state: State) -> list[int]:
    """The modes with real mass whose own chains disagree, which mixing them could hide."""
    draws = {k: state.regions[k].draws for k in state.active if state.shares[k] > REAL_MASS}
    several = {k: d for k, d in draws.items() if d and len(d) > 10 and len(state.active) > 1}
    return [k for k, d in several.items() if not mixing.r_hat(d.z).max() < _REGION_R_HAT]


def _judged(density: Density, state: State, settings: Settings) -> State | None:
    """Nothing if the draws pass; else longer chains or, once, a new start."""
    behind = [k for k in _unmixed(state) if state.regions[k].length < _MOST_TO_MIX]
    if behind and state.gradients <= _MOST_GRADIENTS:
        return _prolonged(density, state, settings, behind[0])
    x = _joined(density, state, settings, state.wanted)[0]
    ess, r_hat = mixing.least_ess(x), np.nan_to_num(mixing.r_hat(x), nan=np.inf).max()
    if ess >= _ESS and r_hat <= _R_HAT:
        return None
    if state.wanted >= _MOST_DRAWS or state.gradients > _MOST_GRADIENTS:
        return None
    if ess < x[..., 0].size / 25 and not state.restarted:
        return _restarted(density, state, settings, x, ess)
    factor = np.clip(max(_ESS / max(ess, 1), (r_hat - 1) / (_R_HAT - 1)), 1.25, 2)
    return replace(state, wanted=min(int(np.ceil(state.wanted * factor / 50) * 50), _MOST_DRAWS))


def _prolonged(density: Density, state: State, settings: Settings, k: int) -> State:
    """With longer chains in one region, or first with a better map if they barely move."""
    site, region = state.site(density, settings, k), state.regions[k]
    assert region.draws is not None
    slow = mixing.least_ess(region.draws.z) < region.draws.z[..., 0].size / 15
    if not slow or region.relearned:
        return state.after(site, replace(region, least=int(1.5 * region.length)))
    note = (
        f"The chains of a mode that holds {state.shares[k]:.0%} mixed slowly, so their draws "
        "counted as tuning."
    )
    region = replace(_learned(site, region), accept=None, plan=(64,), relearned=True)
    return replace(state.after(site, region), notes=(*state.notes, note))


def _restarted(
    density: Density, state: State, settings: Settings, x: np.ndarray, ess: float
) -> State:
    """Tune again with what the draws show, which may be modes that the search missed."""
    known, rng = [region.mode for region in state.regions], settings.rng("restart")
    starts = x[:, np.linspace(0, x.shape[1] - 1, 6).astype(int)].reshape(-1, density.size)
    found = search.climbed(density.rows, known, starts, known[0].spread, density.dense)
    floor = max(mode.log_mass for mode in known) - 5
    new = [m for m in found if m.log_mass > floor and all(k.distance(m.x) > 1 for k in known)][:3]
    for k in state.active:
        site = state.site(density, settings, k)
        state = state.after(
            site, replace(_learned(site, state.regions[k]), accept=None, plan=(64,))
        )
    plan = tuning.rounds(None)
    added = [replace(regions.region_at(density, m, len(x), rng), plan=plan) for m in new]
    note = f"The chains mixed slowly (least ESS {ess:.0f}), so they were tuned again on their draws"
    note += (
        f", with {len(new)} more modes."
        if len(new) > 1
        else ", with one more mode."
        if new
        else "."
    )
    return replace(
        state,
        regions=(*state.regions, *added),
        sampled=(*state.sampled, *[True] * len(added)),
        notes=(*state.notes, note),
        restarted=True,
        wanted=_first(settings),
    ).with_borders()


def _samples(
    density: Density, state: State, modes: Sequence[Mode], settings: Settings, stopped: bool
) -> Samples:
    for k in state.active if stopped and len(state.active) > 1 else ():
        if state.regions[k].length > 2 * max(state.regions[k].weighed, 10):
            state = _weighed(density, state, settings, k)
    draws = _available(state, settings)
    if draws < 4:
        raise EpibayesError(
            f"Time ran out after {settings.elapsed:.0f} s while the chains were still tuning, so "
            "there are no draws. Give a longer time limit, or use the laplace sampler."
        )
    x, statistics = _joined(density, state, settings, draws)
    chains, active = len(x), [state.regions[k] for k in state.active]
    x = x.reshape(-1, density.size)
    sampled = density.coarser(min(region.slack for region in active))
    statistics["lp"] = sampled.rows(x)[0].reshape(chains, draws)
    places = np.searchsorted(state.active, _labels(state, settings, draws).ravel())
    tried = [region.mode for region in state.regions]
    record: dict[str, Any] = {
        "sampler": "nuts",
        "draws": draws,
        "tune": max(region.tuned for region in active),
        "chains": chains,
        "target_accept": min(region.accept or 0.9 for region in active),
        "gradients": state.gradients + density.gradients,
        "sampling_error": state.sampling_error(density, x, places),
        "modes": search.listed(density, tried, state.shares),
        "notes": [*explaining.modes_note(density, tried, state.shares), *state.notes],
        "retunings": max(region.retunings for region in active),
        "draws_given": settings.draws is not None,
        "target_accept_given": settings.target_accept is not None,
        "diverging_at": explaining.diverging_at(density, x, statistics["diverging"].ravel()),
        "traded_off": explaining.traded_off(density, x, modes[0].spread),
        "problems": [
            f"The chains disagree within a mode that holds {state.shares[k]:.0%}. Use more draws."
            for k in _unmixed(state)
        ]
        + search.left_out(modes, tried),
    }
    if stopped:
        record["stopped"] = True
        record["notes"].append(
            f"Sampling was stopped at {draws:,} of {state.wanted:,} draws a chain."
        )
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    table = xarray.Dataset({k: (("chain", "draw"), v) for k, v in statistics.items()}, coords)
    return Samples(density.constrain(x), chains, record, {"sample_stats": table})
