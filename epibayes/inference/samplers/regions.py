"""The chains around one mode, and how they are tuned.

Tuning goes in rounds. In each, all chains take a few draws, and a transport map is fitted to the
points that they tried on the way, whose gradients are already paid for. The chains share the map
and one step size.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from epibayes.inference.density import regression
from epibayes.inference.density.compiled import Density
from epibayes.inference.density.targets import Partition, Target
from epibayes.inference.density.transport import Layer, Transport, pull
from epibayes.inference.density.transport_fitting import fit_transport
from epibayes.inference.density.whitening import Points, whitening
from epibayes.inference.samplers.chains import Stretch, advance
from epibayes.inference.samplers.modes import Mode

_TUNING_DEPTH = 6  # of trees, while the map may still be poor
_PROBES = 30  # points of each round at which the solver's error is measured
_KEPT_ROUNDS, _MOST_NUMBERS = 4, 200_000
# A tree doubles until it is half way round a standard normal. This step, and each half of it, just
# gets there, so a longer one would be less safe and save nothing.
_LONGEST_STEP = 0.48


@dataclass(frozen=True, eq=False)
class Trail:
    """Points that chains tried, the gradients there, and how many draws they came from."""

    x: np.ndarray
    g: np.ndarray
    draws: int


@dataclass(frozen=True, eq=False)
class Region:
    """The state of the chains around one mode."""

    mode: Mode
    linear: Layer  # the best linear map so far
    transport: Transport
    x: np.ndarray  # where each chain stands
    natural: float  # the step that would suit a normal density with the same gradients
    slack: float  # the factor on the solver's tolerance that the density can bear here
    stride: float = 0.5  # the step, as a share of that
    misfit: float = np.inf  # of the map, at points that it had not seen
    trails: tuple[Trail, ...] = ()
    plan: tuple[int, ...] = ()  # the draws of each round still to come
    tuned: int = 0  # draws in each chain
    stumbles: int = 0  # divergences in the last round
    accept: float | None = None  # the acceptance rate that the step was set for, once it is set
    draws: Stretch | None = None
    log_mass: np.ndarray | None = None  # as each chain has it
    weighed: int = 0  # how many draws that rests on
    retunings: int = 0  # after divergences
    relearned: bool = False  # whether slow chains have been tuned again
    least: int = 0  # the draws that each chain needs to agree with the others

    @property
    def step(self) -> float:
        """The step size."""
        return self.stride * self.natural

    @property
    def is_good(self) -> bool:
        """Whether the last round found the map good."""
        return not self.stumbles and self.misfit < np.log1p(0.04 * (len(self.mode.x) + 6))

    @property
    def length(self) -> int:
        """How many draws each chain has."""
        return len(self.draws) if self.draws else 0


@dataclass(frozen=True, eq=False)
class Site:
    """Where one region's chains run, and with what."""

    density: Density
    partition: Partition | None
    own: int
    rng: np.random.Generator
    cores: int
    depth: int
    tolerance: float  # the misfit of each coordinate at which a map is left as it is
    spent: list[int]  # gradients

    def target(self, region: Region) -> Target:
        """The region's density in its coordinates."""
        return self.density.coarser(region.slack).target(region.transport, self.partition, self.own)

    def run(
        self, region: Region, draws: int, depth: int | None = None, room: int = 0
    ) -> tuple[Region, Stretch, np.ndarray]:
        """Move the chains on. Also returns the draws, and about `room` points of each chain."""
        target, depth = self.target(region), min(depth or self.depth, self.depth)
        z = pull(region.transport, region.x, np.zeros_like(region.x))[0]
        stride = max(1, int(draws * min(2**depth, 3.5 / region.step) / max(room, 1)))
        stretch, tried = advance(
            target, z, draws, region.step, depth, self.rng, self.cores, 3 * room, stride
        )
        self.spent.append(stretch.gradients)
        return replace(region, x=target.place(stretch.z[:, -1])), stretch, tried

    def trail(self, x: np.ndarray, draws: int) -> Trail:
        """Given points, with their gradients."""
        values, g = self.density.rows(x)
        return Trail(x[np.isfinite(values)], g[np.isfinite(values)], draws)


def region_at(density: Density, mode: Mode, chains: int, rng: np.random.Generator) -> Region:
    """Chains that start apart, at draws of the normal approximation that are not far too low."""
    linear, z = Layer.of(mode.x, mode.scale), 1.2 * rng.standard_normal((chains, density.size))
    for _ in range(40):
        low = density.rows(mode.place(z))[0] < mode.logp - 1.5 * density.size - 5
        if not low.any():
            break
        z[low] *= 0.7
    x = mode.place(z)
    slack = density.slack_at(np.vstack([mode.x, x]))
    return Region(mode, linear, (linear,), x, density.size**-0.25, slack)


def partition_of(regions: Sequence[Region], log_masses: np.ndarray) -> Partition | None:
    """Borders between the regions, from where their chains have been."""
    if len(regions) == 1:
        return None
    centres, roots = [], []
    for region in regions:
        scale = region.linear.matrix
        scale, centre = np.diag(scale) if scale.ndim == 1 else scale, region.linear.shift
        if region.trails:
            x = np.vstack([trail.x for trail in region.trails])
            centre, y = x.mean(axis=0), np.linalg.solve(scale, (x - x.mean(axis=0)).T)
            scale = scale @ np.linalg.cholesky(y @ y.T / len(x) + 0.2 * np.eye(len(scale)))
        centres.append(centre)
        roots.append(np.linalg.inv(scale))
    heights = scipy.special.log_softmax(log_masses) + np.linalg.slogdet(roots)[1]
    return Partition(np.array(centres), np.array(roots), heights)


def tuning_round(site: Site, region: Region, draws: int) -> Region:
    """Take some draws, and fit the map to what they show."""
    size, chains = site.density.size, len(region.x)
    for _ in range(0 if region.is_good else 5):  # the last map may have changed the best step
        region, stretch, _ = site.run(region, 3, _TUNING_DEPTH - 1)
        region = _restepped(region, stretch, 0.9, 3)
        if 0.6 < stretch.statistics["acceptance_rate"].mean() < 0.98:
            break
    room = min(6 * draws, 200 + 2 * size) * 4 // min(chains, 4)
    region, stretch, tried = site.run(region, draws, _TUNING_DEPTH + (draws > 90), room)
    tried = tried[tried[:, -1] > np.quantile(stretch.statistics["lp"], 0.01) - 3]
    tried = tried[np.linspace(0, len(tried) - 1, min(len(tried), chains * room)).astype(int)]
    stumbles = int(stretch.statistics["diverging"].sum())
    region = replace(_restepped(region, stretch, 0.9), tuned=region.tuned + draws)
    trail = Trail(tried[:, :size], tried[:, size:-1], chains * draws)
    return replace(refitted(site, region, trail), stumbles=stumbles)


def refitted(site: Site, region: Region, trail: Trail) -> Region:
    """With a map fitted to this trail and the last few, unless the old map does as well."""
    trails = (*region.trails, trail)[-_KEPT_ROUNDS:]
    while len(trails) > 2 and sum(t.x.size for t in trails) > _MOST_NUMBERS:
        trails = trails[1:]
    points, fresh = _points(site, trails), _points(site, [trail])
    if len(fresh.x) < 30:
        return region
    probes = fresh.x[:: len(fresh.x) // _PROBES + 1]
    region = replace(region, slack=site.density.slack_at(probes, region.slack))
    misfit, old = fresh.through(*region.transport).misfit, points.through(*region.transport)
    vectors = [block for block in site.density.blocks if len(block) > 1]
    try:
        linear = whitening(points, region.linear)
    except np.linalg.LinAlgError:  # the chains are running off to infinity
        return region
    transport = region.transport
    enough = np.log1p(site.tolerance * (site.density.size + 6))
    if old.misfit > enough or not region.trails:
        new: Transport = (linear,)
        if points.through(linear).misfit > enough:
            with contextlib.suppress(np.linalg.LinAlgError):  # the linear map then stands
                new = fit_transport(points, linear, region.mode.spread, vectors)
        here = pull(new, region.x, np.zeros_like(region.x))[0]
        usable = np.isfinite(site.density.target(new)(here)[0]).all()
        if usable and points.through(*new).misfit < old.misfit:
            transport = new
    seen = points.through(*transport)
    g = seen.g[np.isfinite(seen.g).all(axis=1)]
    weights = regression.robust_weights(np.linalg.norm(g, axis=1)) ** 2
    steep = (g.T * weights) @ g / weights.sum()
    chance = np.trace(steep) ** 2 / points.worth  # what sampling error adds to the squares
    natural = max((steep**2).sum() - chance, (np.diag(steep) ** 2).sum()) ** -0.25
    region = replace(region, linear=linear, transport=transport, natural=float(natural))
    return replace(region, trails=trails, misfit=misfit)


def _points(site: Site, trails: Sequence[Trail]) -> Points:
    x, g = np.vstack([t.x for t in trails]), np.vstack([t.g for t in trails])
    if site.partition:
        inside = site.partition.log_shares(x)[site.own] > -4
        x, g = x[inside], g[inside] + site.partition.gradient(x[inside], site.own)
    worth = min(0.8 * len(x), 2 * sum(trail.draws for trail in trails))
    return Points(x, g, np.arange(len(x)) // 15 % 5 == 0, worth)


def settled(site: Site, region: Region, accept: float | None, draws: int) -> Region:
    """With the step that gives an acceptance rate, or else with one that leaves a margin."""
    aim = accept or 0.9  # the error in energy grows as the square of the step
    region = replace(region, stride=region.stride * np.sqrt((1 - aim) / 0.1))
    for part in (draws // 3, draws - draws // 3):
        region, stretch, _ = site.run(region, max(part, 2), _TUNING_DEPTH + 1)
        region = _restepped(region, stretch, aim, 1.3)
    region = replace(region, accept=aim, tuned=region.tuned + draws)
    if accept:
        return region
    # The tails are stiffer than the bulk wherever the map is not yet good.
    most = region.step * (1.2 if region.is_good else 0.7 if region.stumbles else 0.9)
    return with_step(region, _LONGEST_STEP / 2 ** max(np.ceil(np.log2(_LONGEST_STEP / most)), 0))


def with_step(region: Region, step: float) -> Region:
    """With another step, and the acceptance rate that it should give."""
    accept = 1 - (1 - (region.accept or 0.9)) * (step / region.step) ** 2
    return replace(region, stride=step / region.natural, accept=float(accept))


def _restepped(region: Region, stretch: Stretch, accept: float, most: float = 2) -> Region:
    refused = max(1 - stretch.statistics["acceptance_rate"].mean(), 1e-4)
    return replace(
        region, stride=region.stride * np.clip(((1 - accept) / refused) ** 0.4, 0.3, most)
    )


def approached(site: Site, region: Region, point: np.ndarray) -> np.ndarray:
    """`point`, or as near to it on the line from the mode as a chain can move from."""
    line = region.mode.x + np.outer(0.8 ** np.arange(60), point - region.mode.x)
    high = site.density.rows(line)[0] > region.mode.logp - 3 * site.density.size - 20
    return line[np.argmax(high)] if high.any() else region.mode.x
