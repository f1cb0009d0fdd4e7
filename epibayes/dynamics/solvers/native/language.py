"""What compiled routines may use, beyond floats, integers, `math`, `min`, `max` and `abs`.

A function annotates its arguments and its result. A variable keeps the type of its first value.
The statements are assignment, `if`, `while`, `for` over `range` or `unrolled`, `break`, `continue`
and `return`. A name assigned outside all functions is a constant: a number, or a tuple of them.

Nothing is checked at run time. Memory that a function writes through one argument must not be
reached through another. `+=` on a float variable may add its terms in any order.

The declarations below are for readers and the type checker; they are never run.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., object])
_Item = TypeVar("_Item")


class _Pointer(Protocol[_Item]):
    def __getitem__(self, index: int) -> _Item: ...
    def __setitem__(self, index: int, value: _Item) -> None: ...
    def __add__(self, offset: int) -> Self: ...


Reals = _Pointer[float]
Integers = _Pointer[int]
Places = _Pointer[int]  # of 32 bits

allocate: Callable[[int], Reals]  # room for so many floats, until `release`
release: Callable[[Reals], None]
unrolled = range  # with constant bounds: the body is repeated, and its variable is a constant
address: Callable[[object], int]
reals: Callable[[int], Reals]  # the pointer at an address
integers: Callable[[int], Integers]
places: Callable[[int], Places]
call: Callable[..., int]  # the C function at an address, on integers
increment: Callable[[Integers], int]  # atomically; it returns the number that was there
exchange: Callable[[Integers, int], int]  # likewise


def inline(function: _Function) -> _Function:
    """Copy the function into each caller."""
    return function


def outline(function: _Function) -> _Function:
    """Keep the function apart from its callers."""
    return function
