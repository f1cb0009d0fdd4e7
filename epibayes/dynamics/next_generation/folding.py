"""A large stratified system as one stratum's equations, with the strata along the draws' axis."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.flows import FlowNetwork, Stratification
from epibayes.dynamics.next_generation.attribution import Value
from epibayes.dynamics.next_generation.mixing import Mixer

# Terms of the flat form: above the first, arrays are quicker; above the second, they are needed.
_QUICKER, WRITABLE = 600, 4000


def folds(system: FlowNetwork) -> bool:
    """Whether to work on arrays. Movements of the uninfected between strata need the flat form."""
    if system.strata is None or (terms := system.strata.terms) <= _QUICKER:
        return False
    base = system.strata.base
    mixing = {name for name, term in base.where.items() if "mix" in term.calls}
    free = (f for f in base.flows.values() if {f.source, f.target}.isdisjoint(base.infected))
    travels = any("mix" in f.rate.calls or mixing.intersection(f.rate.names) for f in free)
    return terms > WRITABLE or not travels


@dataclass(frozen=True)
class Folding:
    """Turns the values of a `system` with these `strata`, in so many `draws`, into arrays."""

    system: FlowNetwork
    strata: Stratification
    draws: int

    @property
    def count(self) -> int:
        """The number of strata."""
        return math.prod(self.strata.cells.shape)

    def folded(self, value: np.ndarray) -> np.ndarray:
        """From the shape (each axis of the strata, time, draw)."""
        times = value.shape[-2]
        if value.size == times:
            return value.reshape(times, 1)
        full = np.broadcast_to(value, (*self.strata.cells.shape, times, self.draws))
        return np.moveaxis(full, -2, 0).reshape(times, -1)

    def total(self, value: np.ndarray) -> np.ndarray:
        """A folded value summed over the strata, as (time, draw)."""
        full = np.broadcast_to(value, (len(value), self.count * self.draws))
        return full.reshape(len(value), self.count, -1).sum(axis=1)

    @functools.cached_property
    def _places(self) -> dict[str, np.ndarray]:
        places = self.strata.cells.columns.reshape(-1, *self.strata.cells.shape)
        return dict(zip(self.strata.base.compartments, places, strict=False))

    def state(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """By compartment, from the shape (flat compartment, time, draw)."""
        return {name: self.folded(vector[places]) for name, places in self._places.items()}

    def some(
        self, sizes: Mapping[str, np.ndarray], rest: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The compartments that have some flat `sizes`, with the `rest` in their other strata."""
        if not sizes:
            return {}
        absent = np.full((1, 1), np.nan)
        each = np.broadcast_arrays(*(sizes.get(k, absent) for k in self.system.compartments))
        found = self.state(np.stack(each)).items()
        return {k: np.where(np.isnan(x), rest[k], x) for k, x in found if not np.isnan(x).all()}

    def parameters(
        self,
        evaluate: Callable[[Expression], np.ndarray],
        is_whole: Callable[[str], bool] = lambda name: False,
    ) -> dict[str, Value]:
        """The parameters of one stratum's equations, where a mixing matrix is an operator.

        `is_whole` says whether all strata take their values from the vector of that name.
        """

        def gathered(name: str | None, texts: np.ndarray) -> np.ndarray:
            if name is not None and texts.size > 1 and is_whole(name):
                whole = evaluate(parse(name))
                if whole.shape[:-2] in ((), tuple(n for n in texts.shape if n > 1)):
                    own = texts.shape if whole.ndim > 2 else (1,) * texts.ndim
                    whole = whole.reshape(*own, *whole.shape[-2:])
                    return np.broadcast_to(whole, (*texts.shape, *whole.shape[-2:]))
            distinct, places = np.unique(texts.astype(str), return_inverse=True)
            each = np.broadcast_arrays(*(evaluate(parse(str(text))) for text in distinct))
            return np.stack(each)[places.reshape(texts.shape)]

        cells = self.strata.cells
        found: dict[str, Value] = {
            k: self.folded(gathered(k, flat)) for k, flat in cells.parameters
        }
        named = {matrix.name: matrix.entries for matrix in cells.matrices}
        for axis, call in enumerate(self.strata.calls):
            for name, rows in call["mixing"].items():
                entries = gathered(None, np.array(rows)) if rows else gathered(name, named[name])
                found[name] = Mixer(entries, axis, cells.shape, self.draws)
        return found
