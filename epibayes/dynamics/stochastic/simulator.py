"""A system's random paths, in discrete steps or in continuous time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.kernel import by_draw
from epibayes.dynamics.stochastic import coupled_events, coupled_steps, events, stepping
from epibayes.dynamics.stochastic.mechanism import Generated
from epibayes.errors import EpibayesError

Arrays = Sequence[np.ndarray]  # one for each compartment or parameter: (time or 1, draw or 1)


def seeds_of(seed: int | np.random.Generator | None, count: int) -> np.ndarray:
    """One seed for each draw. Asking for more draws leaves the earlier ones as they were."""
    try:
        if isinstance(seed, np.random.Generator):
            return seed.integers(2**64, size=count, dtype=np.uint64)
        return np.random.SeedSequence(seed).generate_state(count, np.uint64)
    except (TypeError, ValueError):
        raise EpibayesError(f"A seed is a whole number from 0 up, not {seed!r}.") from None


@dataclass(frozen=True)
class Chain:
    """A system's simulator. It compiles, or loads from the cache, on first use."""

    generated: Generated

    @classmethod
    def of(cls, system: FlowNetwork, continuous: bool = False) -> Chain:
        """The simulator of `system`: in discrete steps, or event by event in `continuous` time."""
        return cls(Generated.of(system, continuous))

    def simulate(
        self, grid: Grid, initial: Arrays, parameters: Arrays, seeds: np.ndarray, first: int = 0
    ) -> np.ndarray:
        """One path for each seed: (states then flows, time, draw).

        Counts in `initial` are rounded. It holds at the start, or at the time before row `first`;
        earlier rows are NaN. So is a draw from the time at which a rate is negative or not finite,
        or a probability exceeds 1.
        """
        own, count = self.generated, len(seeds)
        out = np.full((count, len(grid.ends), len(own.whole) + len(own.flows)), np.nan)
        steps = own.steps(grid, [len(value) for value in parameters])
        inputs = _table(initial, count), _table(parameters, count)
        run = events.simulate if own.continuous else stepping.simulate
        run(own.load(), steps, *inputs, first, np.array(seeds, np.uint64), out)
        return out.transpose(2, 1, 0)

    def counterfactual(
        self,
        grid: Grid,
        path: np.ndarray,
        before: tuple[Arrays, Arrays],
        after: tuple[Arrays, Arrays],
        seeds: np.ndarray,
    ) -> np.ndarray:
        """What `path` would have been with the same luck and other values.

        Parameters
        ----------
        grid
            The steps, which may go on beyond the path.
        path
            What happened: (states then flows, row, draw).
        before, after
            The initial state and the parameters under which it happened, and the other ones.
        seeds
            One for each draw.

        Returns
        -------
        ndarray
            Like `path`, and equal to it until the values first differ.
        """
        own, count = self.generated, len(seeds)
        lengths = [max(len(a), len(b)) for a, b in zip(before[1], after[1], strict=True)]
        tables = []
        for initial, rates in (before, after):
            full = [
                np.broadcast_to(r, (k, r.shape[1])) for r, k in zip(rates, lengths, strict=True)
            ]
            tables.append((_table(initial, count), _table(full, count)))
        known = np.array(np.broadcast_to(path, (*path.shape[:2], count)).T, float, order="C")
        out, seeds = np.full_like(known, np.nan), np.array(seeds, np.uint64)
        run = coupled_events.couple if own.continuous else coupled_steps.couple
        run(own.load(), own.steps(grid, lengths), *tables[0], *tables[1], known, seeds, out)
        return out.transpose(2, 1, 0)


def _table(values: Arrays, count: int) -> np.ndarray:
    return np.require(by_draw(values, count), float, ["C", "W"])
