"""What a sampler moves in: one region of a density, in the coordinates of a transport map."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import scipy.special

from epibayes.dynamics.solvers.native.loading import Function, link, text_of
from epibayes.errors import EpibayesError
from epibayes.inference.density.tapes.interpreter import Record
from epibayes.inference.density.transport import Layer, Transport

# The records that transport_kernel.py reads.
_TARGET = (
    *("function", "context", "layers", "depth", "regions", "own", "centres", "roots", "heights"),
    *("trail", "room", "stride", "calls", "fresh"),
)
_LAYER = (
    *("shift", "matrix", "dense", "axes", "drivers", "starts", "factors", "weights", "warps"),
    "volume",
)
_TAILS = 10.0  # degrees of freedom


class NoGradient(EpibayesError):
    """A model has no gradient to compile."""


@functools.cache
def kernel() -> dict[str, Function]:
    """The compiled transport_kernel.py."""
    return link(text_of(f"{__package__}.transport_kernel"), "log_density", "expand", "rows")


@dataclass(frozen=True, eq=False)
class Partition:
    """Regions that share out the density at every point, in proportion to Student t densities.

    The shares add to one, so the regions' densities add to the whole, wherever the borders lie.
    """

    centres: np.ndarray  # (region, size)
    roots: np.ndarray  # (region, size, size): each takes x - centre to unit scale
    heights: np.ndarray  # the log of each density at its centre, but for a constant

    def log_shares(self, x: np.ndarray) -> np.ndarray:
        """As (region, point)."""
        return scipy.special.log_softmax(self._densities(x)[0], axis=0)

    def gradient(self, x: np.ndarray, own: int) -> np.ndarray:
        """The gradient of the log of one region's share, at each row."""
        heights, slopes = self._densities(x)
        return slopes[own] - (scipy.special.softmax(heights, axis=0)[..., None] * slopes).sum(0)

    def _densities(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = (x - self.centres[:, None]) @ self.roots.swapaxes(1, 2)
        squares, power = _TAILS + (u**2).sum(axis=-1), _TAILS + x.shape[-1]
        slopes = -power / squares[..., None] * (u @ self.roots)
        return self.heights[:, None] - power / 2 * np.log(squares), slopes


class Target:
    """A compiled log-density of z.

    Parameters
    ----------
    program
        Has the C entry point `function(x, gradient, value, context)`, and its `context`.
    size
        The number of coordinates.
    transport
        The map from z to x.
    partition, own
        The regions, if there are several, and which of them this is.
    """

    def __init__(
        self,
        program: object,
        size: int,
        transport: Transport = (),
        partition: Partition | None = None,
        own: int = 0,
    ) -> None:
        self.size, self._program = size, program
        self._layers = [_record(layer) for layer in reversed(transport)]
        regions = partition or Partition(*[np.zeros(0)] * 3)
        self._fields = {name: getattr(program, name) for name in ("function", "context")} | {
            **{name: np.ascontiguousarray(value) for name, value in vars(regions).items()},
            "layers": np.array([layer.array for layer in self._layers]),
            "depth": len(transport),
            "regions": len(regions.heights),
            "own": own,
            "owner": (program, self._layers),
        }
        self._plain = self.record(np.zeros((0, 0)), 1, fresh=False)

    def record(self, trail: np.ndarray, stride: int, fresh: bool = True) -> Record:
        """The kernel's argument for one chain.

        Every `stride`-th point that the chain tries goes into a row of `trail` while there is
        room: x, the gradient in x, and the log-density in z. Both leave out the region's share.
        """
        given = {"trail": trail, "room": len(trail), "stride": stride, "calls": 0, "fresh": fresh}
        return Record(_TARGET, **self._fields, **given)

    @property
    def calls(self) -> int:
        """How many gradients calling this has taken."""
        return int(self._plain.array[_TARGET.index("calls")])

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density and its gradient at each row; -inf and zeros where not finite."""
        z = np.ascontiguousarray(z, dtype=float).reshape(-1, self.size)
        values, slopes = np.empty(len(z)), np.empty_like(z)
        places = z.ctypes.data, slopes.ctypes.data, values.ctypes.data, 0
        kernel()["rows"].ctypes(self.size, len(z), *places, self._plain.address)
        return values, slopes

    def place(self, z: np.ndarray) -> np.ndarray:
        """The x of each z along the last axis."""
        z = np.ascontiguousarray(z, dtype=float)
        x, count = np.empty_like(z), z.size // self.size
        places = z.ctypes.data, 0, 0, x.ctypes.data
        kernel()["rows"].ctypes(self.size, count, *places, self._plain.address)
        return x


def _record(layer: Layer) -> Record:
    arrays = {name: np.ascontiguousarray(value) for name, value in vars(layer).items()}
    shape = {"dense": layer.matrix.ndim == 2, "drivers": len(layer.axes)}
    return Record(_LAYER, **arrays, **shape, volume=np.array([layer.log_volume]))
