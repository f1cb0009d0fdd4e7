"""A PyMC model prepared once, for optimisation, for NUTS in any basis, and for other data."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from epibayes import compat
from epibayes.errors import EpibayesError, nearest
from epibayes.inference.density.basis import Basis
from epibayes.inference.density.tapes.interpreter import BASIS, Record, interpreter
from epibayes.inference.density.tapes.tape import Tape
from epibayes.inference.density.transforms import Transforms

# Above this many parameters, a dense change of basis costs more than it saves.
MAX_DENSE = 400
_STATISTICS = (
    *("diverging", "energy", "logp", "depth", "maxdepth_reached", "n_steps", "step_size"),
    "mean_tree_accept",
)


class Density:
    """The log-posterior of a model as a function of one unconstrained vector.

    The model's `pm.Data`, a weight for each observation and one for the Jacobian are all inputs of
    its program, so changing them rebuilds nothing.
    """

    _build: Callable[[], Any]
    _stored: Transforms | None = None

    def __init__(self, model: Any) -> None:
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
        self._plain = self._in(Basis.straight(np.zeros(self.size), np.ones(self.size)))

    def _in(self, basis: Basis) -> Record:
        return Record(
            BASIS,
            function=self._bound.function,
            context=self._bound.context,
            shift=np.array(basis.shift, dtype=float),
            scale=np.array(basis.scale, dtype=float, order="C"),
            transposed=np.array(basis.scale.T, dtype=float, order="C"),
            dense=basis.scale.ndim == 2,
            factors=basis.factors,
            products=len(basis.factors),
            owner=self._bound,
        )

    @functools.cached_property
    def model(self) -> Any:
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

    def without_jacobian(self) -> Self:
        """The density of the parameters as declared, whose maximum is the usual MAP estimate."""
        return self._with({"jacobian": 0.0})

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density and its gradient; -inf and zeros where either is not finite."""
        size = self.size
        buffer = np.empty(2 * size + 1)
        buffer[:size] = x
        at = buffer.ctypes.data
        function = interpreter().log_density.ctypes
        if function(size, at, at + 8 * size, at + 16 * size, self._plain.address):
            return -np.inf, np.zeros(size)
        return float(buffer[-1]), buffer[size:-1]

    def at(self, basis: Basis, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-density, and its gradient in z, at each row of `z`; -inf where not finite."""
        z, record = np.ascontiguousarray(z, dtype=float), self._in(basis)
        values, slopes = np.empty(len(z)), np.empty_like(z)
        function, row = interpreter().log_density.ctypes, 8 * self.size
        source, target, value = (array.ctypes.data for array in (z, slopes, values))
        for i in range(len(z)):
            places = source + i * row, target + i * row, value + 8 * i
            if function(self.size, *places, record.address):
                values[i], slopes[i] = -np.inf, 0
        return values, slopes

    def nuts_in(self, basis: Basis, **options: Any) -> tuple[np.ndarray, Any]:
        """Run nutpie from within one unit of z = 0: x (chain, draw, size), and statistics."""
        import nutpie
        import pyarrow
        import xarray

        target = _for_nutpie(self._in(basis), self.size)
        options = {**compat.low_rank_options(), **options}
        # A blocking run would swallow Ctrl-C and return its draws so far as if they were all.
        sampler = nutpie.sample(target, blocking=False, return_raw_trace=True, **options)
        try:
            draws, statistics = sampler.wait().get_arrow_trace()
        except KeyboardInterrupt:
            sampler.cancel()
            raise

        def column(chains: Any, name: str) -> np.ndarray:
            arrays = [pyarrow.array(chain.column(name)) for chain in chains]
            return np.array([np.asarray(a.flatten() if name == "z" else a) for a in arrays])

        kept = ~column(statistics, "tuning")[0]
        z = column(draws, "z").reshape(len(draws), -1, self.size)[:, kept]
        table = xarray.Dataset(
            {name: (("chain", "draw"), column(statistics, name)[:, kept]) for name in _STATISTICS},
            coords={"chain": np.arange(len(z)), "draw": np.arange(z.shape[1])},
            attrs={"gradients": int(column(statistics, "n_steps").sum())},
        )
        return basis.place(z), table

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


def _for_nutpie(basis: Record, size: int) -> Any:
    """What `nutpie.compile_pymc_model` would return for one flat variable, z, compiling nothing."""
    from nutpie.compile_pymc import CompiledPyMCModel

    unused = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    given = {
        "compiled_logp_func": interpreter().log_density,
        "compiled_expand_func": interpreter().expand,
        "initial_point_func": lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
        "user_data": basis.array,
        "shared_data": basis,  # which keeps it alive
        "n_expanded": size,
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"z": (size,)},
    }
    return CompiledPyMCModel(**unused | given)
