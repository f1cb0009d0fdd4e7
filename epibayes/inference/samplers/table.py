"""The samplers of a density with a gradient. Adding one is a file, and a line here."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from epibayes.errors import EpibayesError, nearest
from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers import laplace, nuts, smc
from epibayes.inference.samplers.modes import Mode
from epibayes.inference.samplers.settings import Samples, Settings


class Sample(Protocol):
    """Draws and diagnostics, from a density, its modes, and settings with a seed and a budget."""

    def __call__(self, density: Density, modes: Sequence[Mode], settings: Settings) -> Samples: ...


@dataclass(frozen=True)
class Sampler:
    """A way to sample, and its own options with their defaults."""

    sample: Sample
    options: Mapping[str, object]


SAMPLERS = {
    "nuts": Sampler(nuts.nuts, {"starts": None}),
    "smc": Sampler(smc.smc, smc.OPTIONS),
    "laplace": Sampler(laplace.laplace, {"starts": None}),
}
SAMPLERS["map"] = SAMPLERS["laplace"]


def sampler_named(name: str | None) -> Sampler:
    """The sampler of that name, by default NUTS."""
    if name is not None and name not in SAMPLERS:
        raise EpibayesError(f"There is no sampler '{name}'. {nearest(name, SAMPLERS)}")
    return SAMPLERS[name or "nuts"]
