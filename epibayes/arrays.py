"""Names for the kinds of value that pass between the packages."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import numpy.typing as npt

if TYPE_CHECKING:
    import concurrent.futures

    from distributed import Client
    from pytensor.tensor import TensorVariable

Floats: TypeAlias = npt.NDArray[np.float64]
Integers: TypeAlias = npt.NDArray[np.int64]
Flags: TypeAlias = npt.NDArray[np.bool_]
# Many draws in NumPy, or one symbolic draw in PyTensor.
Array: TypeAlias = "Floats | TensorVariable"
# Arrays by parameter or series, with the draws along the first axis.
ByName: TypeAlias = Mapping[str, Floats]
# A date, as text or as an object, or a plain time.
Moment: TypeAlias = str | float | datetime.date | np.datetime64


Seed: TypeAlias = int | np.random.Generator | None


# Where a batch runs: a number of workers, an executor, a Dask client or a scheduler's address.
Workers: TypeAlias = "int | str | concurrent.futures.Executor | Client | None"
