"""A PyMC model prepared once, for optimisation, for NUTS in any coordinates, and for other data."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from epibayes.errors import EpibayesError, nearest
from epibayes.inference.density.tapes.tape import Tape
from epibayes.inference.density.targets import Partition, Target
from epibayes.inference.density.transforms import Transforms
from epibayes.inference.density.transport import Transport

if TYPE_CHECKING:
    import pymc as pm


# Above this many parameters, a dense change of basis costs more than it saves.
MAX_DENSE = 1000
# The factors by which a solver's tolerance may be raised, and the error in the log-density that
# a sampler may accept for it.
_SLACKS, SAMPLING_ERROR = (1000.0, 300.0, 100.0, 30.0, 10.0, 3.0), 0.002


class Density:
    """The log-posterior of a model as a function of one unconstrained vector.

    The model's `pm.Data` and the weight of the Jacobian are inputs of its program, so changing
    them rebuilds nothing.
    """

    _build: Callable[[], Any]
    _stored: Transforms | None = None
    _may_coarsen = False

    def __init__(self, model: pm.Model) -> None:
        from epibayes.inference.density import graphs

        self.model = model
        self._start(*graphs.log_density(model))

    def _start(self, program: Any, shapes: list[Any], settings: dict[str, np.ndarray]) -> None:
        self._program, self.shapes = program, list(map(tuple, shapes))
        self.size = sum(map(math.prod, self.shapes))
        self.dense = self.size <= MAX_DENSE
        self._bind(settings)

    def _bind(self, settings: dict[str, np.ndarray]) -> None:
        self._settings = settings
        packed = np.concatenate([np.ravel(value) for value in settings.values()], dtype=float)
        self._bound = self._program.bind(packed)
        self._plain = self.target()
        self._coarser: dict[float, Self] = {}

    @functools.cached_property
    def model(self) -> pm.Model:
        """The PyMC model. A density from `from_dict` builds it only when asked."""
        return self._build()

    def to_dict(self) -> dict[str, Any] | None:
        """The density as arrays and JSON values; None if part of it is machine code."""
        transforms = self._transforms
        tapes = [self._program, transforms.backward, transforms.forward]
        if not all(isinstance(tape, Tape) for tape in tapes):
            return None
        return {
            "tapes": [tape.to_dict() for tape in tapes],
            "shapes": self.shapes,
            "variables": dict(transforms.shapes),
            "settings": self._settings,
        }

    @classmethod
    def from_dict(cls, record: Mapping[str, Any], build: Callable[[], Any]) -> Self:
        """The inverse of `to_dict`. `build` makes the PyMC model."""
        density = cls.__new__(cls)
        program, *directions = map(Tape.from_dict, record["tapes"])
        density._build, density._stored = build, Transforms(record["variables"], *directions)
        density._start(program, record["shapes"], record["settings"])
        return density

    def _with(self, changes: Mapping[str, Any]) -> Self:
        settings = dict(self._settings)
        for key, value in changes.items():
            if key not in settings:
                raise EpibayesError(f"The model has no {key}. {nearest(key, settings)}")
            settings[key] = np.broadcast_to(np.array(value), settings[key].shape)
        other = copy.copy(self)
        other._bind(settings)
        return other

    def with_data(self, data: Mapping[str, Any]) -> Self:
        """The same with other values, of the same shapes, in its `pm.Data`."""
        return self._with({f"data {name}": value for name, value in data.items()})

    def with_free_tolerance(self) -> Self:
        """The same, but `coarser` takes effect."""
        other = self._with({})
        other._may_coarsen = isinstance(self._program, Tape) and self._program.controlled
        return other

    def coarser(self, slack: float) -> Self:
        """The same with the solver's tolerance multiplied by `slack`, if that is allowed."""
        if slack == 1 or not self._may_coarsen:
            return self
        if slack not in self._coarser:
            other = self._coarser[slack] = copy.copy(self)
            other._program = self._program.coarser(slack)
            other._bind(self._settings)
        return self._coarser[slack]

    def error(self, slack: float, x: np.ndarray) -> float:
        """The most that `coarser` moves the log-density at the rows of `x`."""
        if self.coarser(slack) is self:
            return 0.0
        fine, coarse = (each._bound(x)[:, 0] for each in (self, self.coarser(slack)))
        return float(abs(coarse - fine)[np.isfinite(fine)].max(initial=0))

    def slack_at(self, x: np.ndarray, most: float = np.inf) -> float:
        """The largest factor up to `most` that keeps within `SAMPLING_ERROR` at the rows of `x`."""
        allowed = (slack for slack in _SLACKS if slack <= most and self._may_coarsen)
        return next((slack for slack in allowed if self.error(slack, x) < SAMPLING_ERROR), 1.0)

    def without_jacobian(self) -> Self:
        """The density of the parameters as declared, whose maximum is the usual MAP estimate."""
        return self._with({"jacobian": 0.0})

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density and its gradient; -inf and zeros where either is not finite."""
        values, slopes = self._plain(x)
        return float(values[0]), slopes[0]

    def rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for each row of `x`."""
        return self._plain(x)

    def target(
        self, transport: Transport = (), partition: Partition | None = None, own: int = 0
    ) -> Target:
        """The density in the coordinates of `transport`, and within one region of `partition`."""
        return Target(self._bound, self.size, transport, partition, own)

    @property
    def gradients(self) -> int:
        """How many gradients calling this, or `rows`, has taken."""
        return self._plain.calls + sum(other.gradients for other in self._coarser.values())

    @property
    def variables(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of each free variable."""
        return self._transforms.shapes

    @property
    def blocks(self) -> list[np.ndarray]:
        """The coordinates of each free variable."""
        return np.split(np.arange(self.size), np.cumsum(list(map(math.prod, self.shapes)))[:-1])

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The model's free variables for each row of `x`."""
        return self._transforms.constrain(x)

    def unconstrain(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The inverse of `constrain`."""
        return self._transforms.unconstrain(values)

    @property
    def _transforms(self) -> Transforms:
        if self._stored:
            return self._stored
        from epibayes.inference.density import graphs

        return graphs.transforms(self.model)
