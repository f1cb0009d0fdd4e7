"""Between a model's free variables and one unconstrained vector, for many draws at once."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.inference.density.tapes.tape import Tape


@dataclass(frozen=True, eq=False)
class Transforms:
    """Each direction is a tape, or a function of a table with one flat row for each draw."""

    shapes: Mapping[str, tuple[int, ...]]
    backward: Any
    forward: Any

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The free variables for each row of `x`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        blocks = np.split(_apply(self.backward, x), ends[:-1], axis=1)
        return {
            name: np.ascontiguousarray(block).reshape(len(x), *shape)
            for (name, shape), block in zip(self.shapes.items(), blocks, strict=True)
        }

    def unconstrain(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The inverse of `constrain`."""
        blocks = [np.reshape(values[k], (-1, math.prod(shape))) for k, shape in self.shapes.items()]
        return _apply(self.forward, np.concatenate(blocks, axis=1, dtype=float))


def _apply(function: Any, rows: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return (function.bind(np.empty(0)) if isinstance(function, Tape) else function)(rows)
