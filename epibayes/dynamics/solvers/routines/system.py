"""What `vector_field` generates for each system, declared for readers and the type checker.

A system is CELLS copies of the same compartments: one for each combination of strata or for each
unit, or only one. Compartment i of cell k is at `i * CELLS + k`, and the flows follow likewise.
The array `c` holds all that a rate needs besides the state: first the INPUTS, then what is worked
out from them, and from FIXED on the entries of the mixing matrices. `g` holds its adjoints.
"""

from __future__ import annotations

from collections.abc import Callable

from epibayes.dynamics.solvers.native.language import Integers, Reals

CELLS: int
COMPARTMENTS: int  # of one cell
STATES: int
WIDTH: int  # states and flows
INPUTS: int
FIXED: int
MATRICES: int
BOUNDED: tuple[int, ...]  # 1 for each compartment that cannot be negative
# A mode is the outcome of a test on time alone. A step never spans a change of mode.
MODES: int
MODE: int  # where in `c` they start
FIRING: int  # likewise, a flag for each mode, which makes its pulse count

prepare: Callable[[Reals], None]  # c: works out what depends on the inputs alone
prepare_back: Callable[[Reals, Reals], None]  # c, g
modes_at: Callable[[float, Reals, Reals], None]  # t, c, the result
# mode, t, c, g, and the adjoint of the time at which that mode changes
moment_back: Callable[[int, float, Reals, Reals, float], None]
# t, state, c, layout, and the result: the states' slopes and then the flows' rates
slopes: Callable[[float, Reals, Reals, Integers, Reals], None]
# The same for draws in lanes: each one's time, the state, c, and the result.
lane_slopes: Callable[[Reals, Reals, Reals, Reals], None]
# t, state, c, layout, the adjoint of the slopes, that of the state (a result), g, and whether
# cells act on each other. It returns the adjoint of t.
slopes_back: Callable[[float, Reals, Reals, Integers, Reals, Reals, Reals, bool], float]
