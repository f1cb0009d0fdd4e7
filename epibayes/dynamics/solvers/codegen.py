"""Source code for a system's Runge-Kutta solver and its discrete adjoint.

Both are straight-line scalar code inside one loop over steps and stages. Whatever depends on the
parameters alone is hoisted into coefficients, which are recomputed only when the parameters
change. The forward pass records each stage's state on a tape; the backward pass reads the tape in
reverse, so its gradient is exact for the computed path.

Names in the generated code are numbered (x3, p0), so nothing that a user wrote reaches it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy
from sympy.printing.pycode import PythonCodePrinter

Assignments = list[tuple[Any, Any]]
STEP = sympy.Symbol("h")


@dataclass(frozen=True)
class Tableau:
    """An explicit scheme in which each stage starts from the slope of the one before."""

    advance: tuple[float, ...]  # how far the next stage lies along this stage's slope
    weight: tuple[float, ...]
    node: tuple[int, ...]  # whether parameters are taken at the start, middle or end of the step


RK4 = Tableau((0.5, 0.5, 1.0, 0.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0, 1, 1, 2))
EULER = Tableau((0.0,), (1.0,), (0,))


@dataclass(frozen=True)
class Equations:
    """A system in numbered symbols. A rate may also use `STEP`, the width of the step."""

    states: tuple[Any, ...]
    parameters: tuple[Any, ...]
    rates: tuple[Any, ...]
    moves: tuple[tuple[int | None, int | None], ...]  # each flow's source and target
    nonnegative: tuple[int, ...]


class _Printer(PythonCodePrinter):
    def _print_Float(self, number: Any) -> str:
        return repr(float(number))

    _print_Integer = _print_Rational = _print_Half = _print_Zero = _print_Float

    def _print_Pow(self, expr: sympy.Expr, rational: bool = False) -> str:
        if not expr.exp.is_Integer:
            return f"math.pow({self._print(expr.base)}, {self._print(expr.exp)})"
        product = " * ".join([f"({self._print(expr.base)})"] * abs(int(expr.exp)))
        return f"({product})" if expr.exp > 0 else f"(1.0 / ({product}))"

    def _print_floor(self, expr: sympy.Expr) -> str:
        return f"math.floor({self._print(expr.args[0])})"

    def _print_Function(self, expr: sympy.Expr) -> str:
        template = {
            "positive": "(1.0 if {} > 0.0 else 0.0)",
            "where": "({1} if {0} > 0.0 else {2})",
            "maximum": "max({}, {})",
            "minimum": "min({}, {})",
            "power": "math.pow(max({}, 0.0), {})",
        }[type(expr).__name__]
        return template.format(*map(self._print, expr.args))


def code(form: sympy.Expr) -> str:
    """A SymPy form as Python source on floats."""
    return _Printer().doprint(form)


def hoist(
    rates: Sequence[Any], parameters: Iterable[Any], prefix: str = "c"
) -> tuple[Assignments, list[Any]]:
    """The coefficients that depend on parameters alone, and the rates in terms of them."""
    constant = set(parameters)
    found: dict[Any, Any] = {}

    def is_constant(form: sympy.Expr) -> bool:
        return form.free_symbols <= constant

    def visit(form: sympy.Expr) -> Any:
        if is_constant(form):
            if not form.free_symbols:
                return form
            return found.setdefault(form, sympy.Symbol(f"{prefix}{len(found)}"))
        if form.is_Add or form.is_Mul:
            fixed, moving = sympy.sift(form.args, is_constant, binary=True)
            return form.func(visit(form.func(*fixed)), *map(visit, moving))
        return form.func(*map(visit, form.args)) if form.args else form

    rewritten = [visit(rate) for rate in rates]
    return [(symbol, form) for form, symbol in found.items()], rewritten


def program(targets: Assignments, prefix: str) -> Assignments:
    """Assignments that compute `targets`, each common subexpression once."""
    shared, forms = sympy.cse([form for _, form in targets], sympy.numbered_symbols(prefix))
    return [*shared, *zip((symbol for symbol, _ in targets), forms, strict=True)]


def lines(assignments: Assignments) -> list[str]:
    """Assignments as source."""
    return [f"{symbol} = {code(form)}" for symbol, form in assignments]


def _reverse(assignments: Assignments, outputs: int) -> list[str]:
    """Reverse-mode differentiation: adds to g_<input> what the outputs' g_<output> imply."""
    source = [f"g_{symbol} = 0.0" for symbol, _ in assignments[: len(assignments) - outputs]]
    for symbol, form in reversed(assignments):
        for used in sorted(form.free_symbols - {STEP}, key=str):
            source.append(f"g_{used} += g_{symbol} * ({code(form.diff(used))})")
    return source


# The parts of a kernel's layout for fixed steps; see `Kernel.on`.
UNPACK = [
    "count, ends = given[0], given + 3",
    "nodes = ends + count",
    "layout = nodes + 3 * given[2]",
]

_MODULE = """\
ADVANCE = {tableau.advance}
WEIGHT = {tableau.weight}
NODE = {tableau.node}


def forward(
    initial: Reals, values: Reals, given: Integers, widths: Reals, out: Reals, tape: Reals,
    taping: int,
) -> int:
    {unpack}
    {start}
    {zero_coefficients}
    floor = -1e-6 - 1e-9 * ({size})
    current = -1
    step = 0
    for report in range(count):
        {zero_totals}
        while step < ends[report]:
            h = widths[step]
            {begin_step}
            for stage in range({stages}):
                point = nodes[3 * step + NODE[stage]]
                if point != current:
                    current = point
                    {load}
                if taping:
                    at = {n} * ({stages} * step + stage)
                    {write_tape}
                {rates}
                w = WEIGHT[stage] * h
                a = ADVANCE[stage] * h
                {advance}
            step += 1
        at = {width} * report
        {write_out}
        if not math.isfinite({everything}) or {lowest} < floor:
            return report
    return count


def backward(
    values: Reals, given: Integers, widths: Reals, tape: Reals, g_out: Reals, g_initial: Reals,
    g_values: Reals,
) -> int:
    {unpack}
    {zero_adjoints}
    {zero_coefficients}
    current = -1
    step = ends[count - 1]
    for report in range(count - 1, -1, -1):
        at = {width} * report
        {read_adjoints}
        first = ends[report - 1] * (report > 0)
        while step > first:
            step -= 1
            h = widths[step]
            {begin_back}
            for stage in range({stages} - 1, -1, -1):
                point = nodes[3 * step + NODE[stage]]
                if point != current:
                    if current >= 0:
                        {flush}
                    current = point
                    {load}
                    {zero_coefficient_adjoints}
                at = {n} * ({stages} * step + stage)
                {read_tape}
                {rates}
                w = WEIGHT[stage] * h
                a = ADVANCE[stage] * h
                {retreat}
    if current >= 0:
        {flush}
    {write_adjoints}
    return 0
"""


def fill(template: str, blocks: dict[str, Any]) -> str:
    """Format `template`; a list of lines replaces its placeholder at that line's indentation."""
    result = []
    for line in template.splitlines():
        block = blocks.get(line.strip()[1:-1]) if line.strip().startswith("{") else None
        if isinstance(block, list):
            indent = line[: -len(line.lstrip())]
            result += [indent + text for text in block or ["pass"]]
        else:
            result.append(line.format(**blocks))
    return "\n".join(result) + "\n"


def solver_source(equations: Equations, tableau: Tableau) -> str:
    """The functions `forward` and `backward` of a `Kernel`, for `native` to compile.

    Parameter j at point k is `values[layout[2 j] + k * layout[2 j + 1]]`.
    """
    states, flows = range(len(equations.states)), range(len(equations.rates))
    n = len(states)
    coefficients, rates = hoist(equations.rates, equations.parameters)
    setup = program(coefficients, "u")
    body = program([(sympy.Symbol(f"r{j}"), rate) for j, rate in enumerate(rates)], "v")
    slots = {
        symbol: f"layout[{2 * j}] + current * layout[{2 * j + 1}]"
        for j, symbol in enumerate(equations.parameters)
    }
    slopes = dict.fromkeys(states, "0.0")
    pulls = []
    for j, (source, target) in enumerate(equations.moves):
        pull = f"g_r{j} = w * g_f{j}"
        for state, sign in ((target, "+"), (source, "-")):
            if state is not None:
                slopes[state] += f" {sign} r{j}"
                pull += f" {sign} g_k{state}"
        pulls.append(pull)

    def each(*templates: str, over: Iterable[Any] = states) -> list[str]:
        return [template.format(i=i) for i in over for template in templates]

    names = [symbol for symbol, _ in coefficients]
    bounded = each("y{i}", over=equations.nonnegative)
    return fill(
        _MODULE,
        {
            "tableau": tableau,
            "unpack": UNPACK,
            "stages": len(tableau.node),
            "n": n,
            "width": n + len(flows),
            "size": " + ".join(each("abs(y{i})")),
            "everything": " + ".join(each("y{i}") + each("f{i}", over=flows)),
            "lowest": f"min({', '.join(['0.0', '0.0', *bounded])})",
            "start": each("y{i} = initial[{i}]"),
            "zero_coefficients": each("{i} = 0.0", over=[*slots, *(s for s, _ in setup)]),
            "zero_totals": each("f{i} = 0.0", over=flows),
            "begin_step": each("x{i} = y{i}", "b{i} = y{i}"),
            "load": [f"{symbol} = values[{slot}]" for symbol, slot in slots.items()] + lines(setup),
            "write_tape": each("tape[at + {i}] = x{i}"),
            "rates": lines(body),
            "advance": [f"k{i} = {slope}" for i, slope in slopes.items()]
            + each("y{i} += w * k{i}", "x{i} = b{i} + a * k{i}")
            + each("f{i} += w * r{i}", over=flows),
            "write_out": each("out[at + {i}] = y{i}")
            + [f"out[at + {n + j}] = f{j}" for j in flows],
            "zero_adjoints": each("g_y{i} = 0.0") + each("g_{i} = 0.0", over=names),
            "read_adjoints": each("g_y{i} += g_out[at + {i}]")
            + [f"g_f{j} = g_out[at + {n + j}]" for j in flows],
            "begin_back": each("g_end{i} = g_y{i}", "g_x{i} = 0.0"),
            "flush": each("g_{i} = 0.0", over=slots)
            + _reverse(setup, len(names))
            + [f"g_values[{slot}] += g_{symbol}" for symbol, slot in slots.items()],
            "zero_coefficient_adjoints": each("g_{i} = 0.0", over=names),
            "read_tape": each("x{i} = tape[at + {i}]"),
            "retreat": each("g_k{i} = w * g_end{i} + a * g_x{i}", "g_x{i} = 0.0")
            + pulls
            + _reverse(body, len(flows))
            + each("g_y{i} += g_x{i}"),
            "write_adjoints": each("g_initial[{i}] = g_y{i}"),
        },
    )
