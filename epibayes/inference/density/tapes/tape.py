"""A recorded function of a vector x and of data. It is plain arrays, so it can be saved."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.dynamics.solvers.kernel import FAILURES, Kernel
from epibayes.inference.density.tapes.interpreter import CALL, TAPE, Record, interpreter

_LARGE, _SPARES = 2**21, 4


@dataclass(frozen=True, eq=False)
class Tape:
    """Its workspace holds x, the data, constants, what follows from those two, and the rest."""

    size: int  # of x
    image: np.ndarray  # the workspace up to "the rest", with only the constants filled in
    instructions: np.ndarray
    start: int  # the first instruction that depends on x
    arguments: np.ndarray
    outputs: np.ndarray
    slots: int
    scratch: int
    calls: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        """The tape as arrays and JSON values."""
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Tape:
        """The inverse of `to_dict`."""
        calls = [call | {"kernel": Kernel(**call["kernel"])} for call in record["calls"]]
        return cls(**{**record, "calls": calls})

    @property
    def controlled(self) -> bool:
        """Whether any of its solves has a tolerance."""
        return any(call["kernel"].controlled for call in self.calls)

    def coarser(self, slack: float) -> Tape:
        """The same with each solve's tolerance multiplied by `slack`."""
        calls = [
            call | {"times": np.r_[slack * call["times"][0], call["times"][1:]]}
            if call["kernel"].controlled
            else call
            for call in self.calls
        ]
        return dataclasses.replace(self, calls=calls)

    def bind(self, data: np.ndarray) -> Bound:
        """The function of x alone. What depends only on the data is computed here, once."""
        return Bound(self, data)


class Bound:
    """A tape with its data. `function(x, gradient, value, context)` is its C entry point."""

    def __init__(self, tape: Tape, data: np.ndarray) -> None:
        machine = interpreter()
        image = tape.image.copy()
        image[tape.size : tape.size + len(data)] = data
        self._calls = [Record(CALL, **_entry_points(call["kernel"]), **call) for call in tape.calls]
        given = {"image": image, "calls": np.array([call.array for call in self._calls])}
        self.function = machine.differentiate
        # The system would have to clear the pages of a large workspace at every call, so those are
        # kept: one for each thread. Pages that no call reaches take no memory.
        length = 2 * tape.slots + tape.scratch
        spares = _SPARES if length > _LARGE else 0
        self.context = Record(
            TAPE,
            **vars(tape) | given,
            forward=machine.forward,
            backward=machine.backward,
            stop=len(tape.instructions),
            fixed=len(image),
            count=len(tape.outputs),
            spare=np.empty((spares, length)),
            spares=spares,
            taken=np.zeros(spares, dtype=np.int64),
        )
        self._tape = tape
        machine.forward.ctypes(self.context.address, image.ctypes.data, 0, tape.start)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The outputs for each row of `x`; -inf in a row whose solve fails."""
        x = np.ascontiguousarray(x, dtype=float).reshape(len(x), self._tape.size)
        out = np.empty((len(x), len(self._tape.outputs)))
        interpreter().evaluate.ctypes(self.context.address, x.ctypes.data, len(x), out.ctypes.data)
        return out


def _entry_points(kernel: Kernel) -> dict[str, Any]:
    return {"failures": FAILURES, **{k: kernel.function(k) for k in ("forward", "backward")}}
