"""The one compiled program that runs every tape, forward and backward.

Its functions are called from C, so each argument is a number or an address. The workspace v holds
a tape's values, and g their adjoints. An instruction is five numbers: its operation, a bit for
each argument that needs an adjoint, its first result in v, how many results or terms it has, and
where its arguments begin.
"""

from __future__ import annotations

import functools
from types import SimpleNamespace
from typing import Any

import numpy as np

from epibayes.dynamics.solvers.codegen import fill
from epibayes.dynamics.solvers.native.loading import link
from epibayes.inference.density.tapes.operations import CODES, FUNCTIONS, SCALAR

# A tape, as the interpreter reads it.
TAPE = (
    *("forward", "backward", "instructions", "arguments", "calls", "start", "stop"),
    *("size", "image", "fixed", "slots", "scratch", "outputs", "count"),
    *("spare", "spares", "taken"),
)
# One use of a solver kernel. Its inputs and its tape are places in v.
CALL = ("forward", "backward", "initial", "values", "tape", "layout", "times", "failures")

_ENTRIES = ("forward", "backward", "evaluate", "differentiate")
_COMMON = ("Add", "Sub", "Mul", "Switch")

_SOURCE = """\
{constants}


{functions}

def forward(tape: int, work: int, start: int, stop: int) -> int:
    t, v = integers(tape), reals(work)
    for index in range(start, stop):
        line = places(t[TAPE_INSTRUCTIONS] + 20 * index)
        code, out, n, k = line[0], line[2], line[3], places(t[TAPE_ARGUMENTS] + 4 * line[4])
        if code == SUM:
            total = 0.0
            for i in range(n):
                total += v[k[i]]
            v[out] = total
        elif code == DOT:
            total = 0.0
            for i in range(n):
                total += v[k[2 * i]] * v[k[2 * i + 1]]
            v[out] = total
        elif code == SOLVE:
            s = integers(t[TAPE_CALLS] + 8 * CALL_LENGTH * k[0])
            done = call(
                s[CALL_FORWARD], work + 8 * s[CALL_INITIAL], work + 8 * s[CALL_VALUES],
                s[CALL_LAYOUT], s[CALL_TIMES], work + 8 * out, work + 8 * s[CALL_TAPE], 1,
            )
            if done < integers(s[CALL_LAYOUT])[0]:
                increment(integers(s[CALL_FAILURES]))
                return 4
        {forward}
    return 0


def backward(tape: int, work: int, adjoints: int) -> int:
    t, v, g = integers(tape), reals(work), reals(adjoints)
    d0, d1, d2, d3 = 0.0, 0.0, 0.0, 0.0
    for index in range(t[TAPE_STOP] - 1, t[TAPE_START] - 1, -1):
        line = places(t[TAPE_INSTRUCTIONS] + 20 * index)
        code, out, n, k = line[0], line[2], line[3], places(t[TAPE_ARGUMENTS] + 4 * line[4])
        needs = line[1]
        if needs == 0:
            continue
        if code == SUM:
            w = g[out]
            for i in range(n):
                g[k[i]] += w
        elif code == DOT:
            w = g[out]
            if w != 0.0 and needs & 1:
                for i in range(n):
                    g[k[2 * i]] += w * v[k[2 * i + 1]]
            if w != 0.0 and needs & 2:
                for i in range(n):
                    g[k[2 * i + 1]] += w * v[k[2 * i]]
        elif code == SOLVE:
            s = integers(t[TAPE_CALLS] + 8 * CALL_LENGTH * k[0])
            call(
                s[CALL_BACKWARD], work + 8 * s[CALL_VALUES], s[CALL_LAYOUT], s[CALL_TIMES],
                work + 8 * s[CALL_TAPE], adjoints + 8 * out, adjoints + 8 * s[CALL_INITIAL],
                adjoints + 8 * s[CALL_VALUES],
            )
        {backward}
    return 0


def copy(source: int, target: int, count: int) -> None:
    a, b = reals(source), reals(target)
    for i in range(count):
        b[i] = a[i]


def evaluate(tape: int, rows: int, count: int, results: int) -> int:
    t, out = integers(tape), reals(results)
    v = allocate(t[TAPE_SLOTS] + t[TAPE_SCRATCH])
    work, size, outputs = address(v), t[TAPE_SIZE], places(t[TAPE_OUTPUTS])
    copy(t[TAPE_IMAGE], work, t[TAPE_FIXED])
    for row in range(count):
        copy(rows + 8 * size * row, work, size)
        failed = call(t[TAPE_FORWARD], tape, work, t[TAPE_START], t[TAPE_STOP])
        for i in range(t[TAPE_COUNT]):
            out[row * t[TAPE_COUNT] + i] = -math.inf if failed else v[outputs[i]]
    release(v)
    return 0


def differentiate(x: int, gradient: int, value: int, tape: int) -> int:
    t = integers(tape)
    slots, size, result = t[TAPE_SLOTS], t[TAPE_SIZE], places(t[TAPE_OUTPUTS])[0]
    length, own = 2 * slots + t[TAPE_SCRATCH], 0
    while own < t[TAPE_SPARES]:
        if not exchange(integers(t[TAPE_TAKEN]) + own, 1):
            break
        own += 1
    v = reals(t[TAPE_SPARE]) + own * length
    if own == t[TAPE_SPARES]:
        v = allocate(length)
    work = address(v)
    adjoints = work + 8 * (slots + t[TAPE_SCRATCH])
    copy(t[TAPE_IMAGE], work, t[TAPE_FIXED])
    copy(x, work, size)
    status = call(t[TAPE_FORWARD], tape, work, t[TAPE_START], t[TAPE_STOP])
    if not status:
        g = reals(adjoints)
        for i in range(slots):
            g[i] = 0.0
        g[result] = 1.0
        call(t[TAPE_BACKWARD], tape, work, adjoints)
        copy(adjoints, gradient, size)
        reals(value)[0] = v[result]
    if own == t[TAPE_SPARES]:
        release(v)
    else:
        exchange(integers(t[TAPE_TAKEN]) + own, 0)
    return status
"""


def _sweep(backward: bool) -> list[str]:
    """The branches for scalar operations.

    The cheap and common ones have a loop each. The rest share one, which compiles much faster.
    """
    lines = []
    for names in [*([name] for name in _COMMON), [k for k in SCALAR if k not in _COMMON]]:
        operations = {CODES[name]: SCALAR[name] for name in names}
        shared = len(names) > 1
        places = [f"k[i + {j}]" for j in range(len(SCALAR[names[0]].slopes))]
        arity, places = (
            ("arity", ["k[i]", "k[i + arity - 1]"]) if shared else (str(len(places)), places)
        )
        body = [f"{name} = v[{place}]" for name, place in zip("abc", places, strict=False)]
        if not backward:
            cases = {code: [f"y = {item.value}"] for code, item in operations.items()}
            body += [*_choice(cases), "v[out] = y", "out += 1", f"i += {arity}"]
            loop = ["i, last = 0, out + n", "while out < last:", *_indented(body)]
        else:
            cases = {
                code: [f"d{j} = {slope or 0.0}" for j, slope in enumerate([*item.slopes, None])]
                for code, item in operations.items()
                if any(item.slopes)
            }
            body += ["y = v[last]", *_choice(cases)]
            for j, place in enumerate(places):
                body += [f"if needs & {1 << j}:", f"    g[{place}] += w * d{j}"]
            # A zero adjoint passes nothing on, so a branch that was not taken may hold NaN.
            body = ["last -= 1", f"i -= {arity}", "w = g[last]", "if w != 0.0:", *_indented(body)]
            loop = [f"i, last = n * {arity}, out + n", "while last > out:", *_indented(body)]
        if shared:
            lines += ["else:", "    arity = 1 + (BINARY >> code & 1)", *_indented(loop)]
        else:
            lines += [f"elif code == {CODES[names[0]]}:", *_indented(loop)]
    return lines


def _choice(cases: dict[int, list[str]]) -> list[str]:
    """The lines that belong to `code`, found by bisection."""
    codes = sorted(cases)
    if len(codes) == 1:
        return cases[codes[0]]
    half = len(codes) // 2
    low, high = (_choice({k: cases[k] for k in part}) for part in (codes[:half], codes[half:]))
    return [f"if code < {codes[half]}:", *_indented(low), "else:", *_indented(high)]


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


@functools.cache
def interpreter() -> SimpleNamespace:
    """The compiled functions."""
    constants = [f"{name.upper()} = {CODES[name]}" for name in ("Sum", "Dot", "Solve")]
    for prefix, fields in {"TAPE": TAPE, "CALL": CALL}.items():
        constants += [f"{prefix}_{k.upper()} = {i}" for i, k in enumerate([*fields, "length"])]
    binary = sum(1 << CODES[name] for name, item in SCALAR.items() if len(item.slopes) == 2)
    blocks = {
        "constants": "\n".join([*constants, f"BINARY = {binary}"]),
        "functions": FUNCTIONS,
        "forward": _sweep(backward=False),
        "backward": _sweep(backward=True),
    }
    return SimpleNamespace(**link(fill(_SOURCE, blocks), *_ENTRIES))


class Record:
    """Numbers and addresses in the order of `fields`. It keeps alive whatever it points to."""

    def __init__(self, fields: tuple[str, ...], **values: Any) -> None:
        self._values = values
        self.array = np.array([_word(values[field]) for field in fields], dtype=np.int64)
        self.address: int = self.array.ctypes.data


def _word(value: Any) -> int:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return value.ctypes.data
    return int(getattr(value, "address", value))
