"""From the modes to tuned chains around each one that has mass."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from epibayes.inference.density.compiled import Density
from epibayes.inference.density.targets import Partition
from epibayes.inference.samplers import bridge, regions, starting
from epibayes.inference.samplers.modes import Mode
from epibayes.inference.samplers.regions import Region, Site
from epibayes.inference.samplers.settings import Settings

NEGLIGIBLE = 0.002  # the share of a mode that is not sampled
REAL_MASS = 0.02  # the share above which a mode's own chains must agree
_UNLIKELY = 8.0  # how far below the best a Laplace log-mass can lie and still be tried
_MOST_REGIONS = 8
_ROUNDS = (12, 16, 28, 48, 72)  # draws in each chain
_FURTHER_ROUNDS = (88, 100, 120)  # while the map is poor
_WARM_ROUNDS = (16, 32)
_SETTLING = 24  # draws in which the step is set
_DEPTH = 10


@dataclass(frozen=True, eq=False)
class State:
    """All that a run has done. Each turn makes a new one, with random numbers of its own."""

    regions: tuple[Region, ...]
    partition: Partition | None
    sampled: tuple[bool, ...]  # whether each region has the mass to be sampled
    wanted: int  # draws in each chain
    turn: int = 0
    gradients: int = 0
    notes: tuple[str, ...] = ()
    restarted: bool = False

    @property
    def active(self) -> list[int]:
        """The regions that are sampled."""
        return [k for k, sampled in enumerate(self.sampled) if sampled]

    @property
    def untuned(self) -> list[int]:
        """Those whose step is not yet set."""
        return [k for k in self.active if self.regions[k].accept is None]

    @property
    def log_masses(self) -> np.ndarray:
        """As (region, chain): by bridge sampling, or else by the Laplace approximation."""
        ones = np.ones(len(self.regions[0].x))
        found = (r.mode.log_mass if r.log_mass is None else r.log_mass for r in self.regions)
        return np.array([ones * value for value in found])

    @property
    def shares(self) -> np.ndarray:
        """Each region's share of the mass."""
        return scipy.special.softmax(self.log_masses, axis=0).mean(axis=1)

    def sampling_error(self, density: Density, x: np.ndarray, places: np.ndarray) -> float:
        """The most that the regions' tolerances moved the log-density, at some of the draws `x`.

        `places` says where in `active` the region of each draw is.
        """
        own = ((self.regions[k].slack, x[places == i]) for i, k in enumerate(self.active))
        return max(density.error(slack, rows[:: len(rows) // 100 + 1]) for slack, rows in own)

    def tuning_so_far(self) -> str:
        """For the display of progress."""
        modes = f" around {len(self.active)} modes" if len(self.active) > 1 else ""
        return f"{max(region.tuned for region in self.regions):,} draws a chain{modes}"

    def site(self, density: Density, settings: Settings, k: int) -> Site:
        """Where region k runs in this turn."""
        rng, cores = settings.rng(f"turn {self.turn}"), settings.cores_for(len(self.regions[k].x))
        depth, tolerance = settings.max_treedepth or _DEPTH, 0.12 if settings.warm_start else 0.03
        return Site(density, self.partition, k, rng, cores, depth, tolerance, [])

    def after(self, site: Site, region: Region) -> State:
        """With one region changed."""
        changed = (*self.regions[: site.own], region, *self.regions[site.own + 1 :])
        spent = self.gradients + sum(site.spent)
        return replace(self, regions=changed, turn=self.turn + 1, gradients=spent)

    def with_borders(self) -> State:
        """With the borders between regions drawn afresh. No region may have draws."""
        masses = self.log_masses.mean(axis=1)
        return replace(self, partition=regions.partition_of(self.regions, masses))


def begin(density: Density, modes: Sequence[Mode], settings: Settings, wanted: int) -> State:
    """Untuned chains around each mode that may have mass."""
    rng, chains = settings.rng("chains"), settings.chains or 4
    likely = [mode for mode in modes if mode.log_mass > modes[0].log_mass - _UNLIKELY]
    # The Laplace approximation fails where a maximum is not smooth, so the highest is always tried.
    likely = list(dict.fromkeys([*likely[: _MOST_REGIONS - 1], max(modes, key=lambda m: m.logp)]))
    plan = rounds(settings.tune)
    found = [replace(regions.region_at(density, mode, chains, rng), plan=plan) for mode in likely]
    state = State(tuple(found), None, (True,) * len(found), wanted).with_borders()
    if settings.warm_start is not None:
        others = likely[0].place(rng.standard_normal((200, density.size)))
        earlier = settings.warm_start.draws(density, others)
        for k in state.active:
            site = state.site(density, settings, k)
            state = state.after(site, _warmed(site, state.regions[k], earlier, settings))
    return _at_initial_values(density, state, settings)


def _warmed(site: Site, region: Region, earlier: np.ndarray, settings: Settings) -> Region:
    """With the map, and the starts, from those earlier draws that the new data leave plausible."""
    values, size = site.density.rows(earlier)[0], site.density.size
    kept = values > region.mode.logp - scipy.special.chdtri(size, 1e-4) / 2 - size / 4
    if site.partition:
        kept &= site.partition.log_shares(earlier).argmax(axis=0) == site.own
    if kept.sum() < max(100, len(region.x)):
        return region
    x = site.rng.choice(earlier[kept], len(region.x), replace=False)
    region = replace(region, x=x, plan=rounds(settings.tune, _WARM_ROUNDS), stride=0.8)
    return regions.refitted(site, region, site.trail(earlier[kept], int(kept.sum()) // 2))


def _at_initial_values(density: Density, state: State, settings: Settings) -> State:
    """Each point of `initvals` starts one chain, in the region where it lies."""
    centre = state.regions[0].mode.x[None]
    points = starting.initial_points(density, settings.initvals, centre)
    found = list(state.regions)
    for chain, point in enumerate(points[: len(found[0].x)]):
        k = int(state.partition.log_shares(point[None]).argmax()) if state.partition else 0
        site, x = state.site(density, settings, k), found[k].x.copy()
        x[chain] = regions.approached(site, found[k], point)
        found[k] = replace(found[k], x=x)
    return replace(state, regions=tuple(found))


def rounds(tune: int | None, usual: tuple[int, ...] = _ROUNDS) -> tuple[int, ...]:
    """The draws of each round. With those that set the step, they add up to `tune`."""
    if tune is None:
        return usual
    left, plan = tune - _settling(tune), []
    for draws in itertools.chain(_ROUNDS, (int(100 * 1.5**k) for k in itertools.count())):
        plan.append(draws if left >= 2 * draws else left)
        left -= plan[-1]
        if not left:
            break
    return tuple(plan)


def _settling(tune: int | None) -> int:
    return _SETTLING if tune is None else min(_SETTLING, tune // 2)


def tune(density: Density, state: State, settings: Settings) -> State:
    """One turn: a round in the region that has had least, or the setting of a step."""
    k = min(state.untuned, key=lambda k: (not state.regions[k].plan, state.regions[k].tuned))
    site, region = state.site(density, settings, k), state.regions[k]
    if not region.plan:
        draws = _settling(settings.tune)
        return state.after(site, regions.settled(site, region, settings.target_accept, draws))
    draws = region.plan[0]
    region = regions.tuning_round(site, replace(region, plan=region.plan[1:]), draws)
    if settings.tune is None:
        region = replace(region, plan=_replanned(region, draws, state.shares[k]))
    state = state.after(site, region)
    if len(state.regions) == 1 or any(other.draws for other in state.regions):
        return state
    if region.tuned >= sum(_ROUNDS[:3]):
        state = _weighed_early(density, state, settings, k)
    return state.with_borders()


def _replanned(region: Region, draws: int, share: float) -> tuple[int, ...]:
    """No more rounds once the map is good or serves few draws; further ones while it is poor."""
    if (len(region.trails) > 1 and region.is_good) or (share < REAL_MASS and draws >= _ROUNDS[-2]):
        return ()
    further = [more for more in _FURTHER_ROUNDS if more > draws >= _ROUNDS[-1]]
    poor = share > REAL_MASS and region.misfit > np.log1p(0.6 * (len(region.mode.x) + 6))
    return region.plan or tuple(further[: int(poor)])


def _weighed_early(density: Density, state: State, settings: Settings, k: int) -> State:
    """With a first estimate of a region's mass, and without its chains if that is negligible."""
    site = state.site(density, settings, k)
    region, stretch, _ = site.run(state.regions[k], 20, 6)
    z, logp = stretch.z.reshape(-1, density.size), stretch.statistics["lp"].ravel()
    mass = bridge.log_mass(site.target(region), z, logp, site.rng)
    state = state.after(site, replace(region, log_mass=np.full(len(region.x), mass)))
    if any(other.log_mass is None for other in state.regions):
        return state
    doubt = np.array([min(other.misfit, 6) for other in state.regions]) / 3
    kept = (state.shares * np.exp(doubt) > NEGLIGIBLE) & state.sampled
    return replace(state, sampled=tuple(kept.tolist())) if kept.any() else state
