"""How this package's Numba code is compiled, and how it calls the code generated for a system."""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
compiled = numba.njit(cache=True, **_OPTIONS)
# For parts of loops that must run in vector registers.
inlined = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
# For what only other compiled code calls. It is cached with its callers.
internal = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


@intrinsic
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address` with a tuple of numbers and contiguous arrays.

    So the simulators and the filter are compiled once, and each system adds only its rates.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        values = []
        for i, kind in enumerate(signature.args[1]):
            value = builder.extract_value(given[1], i)
            is_array = isinstance(kind, numba.types.Array)
            values.append(
                context.make_array(kind)(context, builder, value).data if is_array else value
            )
        prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(given[0], prototype.as_pointer()), values)

    return numba.void(address, arguments), generate
