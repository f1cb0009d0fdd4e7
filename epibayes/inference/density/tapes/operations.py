"""What a tape can do: each operation's value and partial derivatives, as source code."""

from __future__ import annotations

from typing import NamedTuple


class Operation(NamedTuple):
    """`value` is in terms of the arguments a, b and c. A slope may also use the value, y."""

    value: str
    slopes: tuple[str | None, ...]  # one for each argument; None where it is zero


def _test(condition: str, arguments: int = 2) -> Operation:
    return Operation(f"1.0 if {condition} else 0.0", (None,) * arguments)


# By the name of the scalar Op in PyTensor.
SCALAR = {
    "Add": Operation("a + b", ("1.0", "1.0")),
    "Sub": Operation("a - b", ("1.0", "-1.0")),
    "Mul": Operation("a * b", ("b", "a")),
    "TrueDiv": Operation("a / b", ("1.0 / b", "-y / b")),
    "Identity": Operation("a", ("1.0",)),
    "Neg": Operation("-a", ("-1.0",)),
    "Switch": Operation("b if a != 0.0 else c", (None, "a != 0.0", "a == 0.0")),
    "Maximum": Operation("a if a >= b or a != a else b", ("a >= b", "a < b")),
    "Minimum": Operation("a if a <= b or a != a else b", ("a <= b", "a > b")),
    "Abs": Operation("abs(a)", ("sign(a)",)),
    "Pow": Operation(
        "math.pow(a, b)", ("b * math.pow(a, b - 1.0)", "y * math.log(a) if a != 0.0 else 0.0")
    ),
    "Sqrt": Operation("math.sqrt(a)", ("0.5 / y",)),
    "Exp": Operation("math.exp(a)", ("y",)),
    "Expm1": Operation("math.expm1(a)", ("y + 1.0",)),
    "Log": Operation("math.log(a)", ("1.0 / a",)),
    "Log1p": Operation("math.log1p(a)", ("1.0 / (1.0 + a)",)),
    "Log1mexp": Operation(
        "math.log(-math.expm1(a)) if a > -0.7 else math.log1p(-math.exp(a))",
        ("-1.0 / math.expm1(-a)",),
    ),
    "Sigmoid": Operation("1.0 / (1.0 + math.exp(-a))", ("y * (1.0 - y)",)),
    "Softplus": Operation(
        "(a if a > 0.0 else 0.0) + math.log1p(math.exp(-abs(a)))", ("-math.expm1(-y)",)
    ),
    "Sin": Operation("math.sin(a)", ("math.cos(a)",)),
    "Cos": Operation("math.cos(a)", ("-math.sin(a)",)),
    "ArcTan": Operation("math.atan(a)", ("1.0 / (1.0 + a * a)",)),
    "Tanh": Operation("math.tanh(a)", ("1.0 - y * y",)),
    "Erf": Operation("math.erf(a)", ("2.0 / ROOT_PI * math.exp(-a * a)",)),
    "Erfc": Operation("math.erfc(a)", ("-2.0 / ROOT_PI * math.exp(-a * a)",)),
    "Erfcx": Operation("erfcx(a)", ("2.0 * a * y - 2.0 / ROOT_PI",)),
    "GammaLn": Operation("log_gamma(a)", ("digamma(a)",)),
    "Sign": Operation("sign(a)", (None,)),
    "Floor": Operation("math.floor(a)", (None,)),
    "Ceil": Operation("math.ceil(a)", (None,)),
    "Trunc": Operation("math.trunc(a)", (None,)),
    "RoundHalfToEven": Operation("math.rint(a)", (None,)),
    "LT": _test("a < b"),
    "LE": _test("a <= b"),
    "GT": _test("a > b"),
    "GE": _test("a >= b"),
    "EQ": _test("a == b"),
    "NEQ": _test("a != b"),
    "AND": _test("(a != 0.0) & (b != 0.0)"),
    "OR": _test("(a != 0.0) | (b != 0.0)"),
    "IsNan": _test("a != a", 1),
    "IsInf": _test("abs(a) == math.inf", 1),
}
# These take any number of arguments. "Dot" takes its factors in pairs.
CODES = {name: code for code, name in enumerate([*SCALAR, "Sum", "Dot", "Solve"])}

FUNCTIONS = """\
ROOT_PI = math.sqrt(math.pi)


def sign(x: float) -> float:
    return 1.0 if x > 0.0 else -1.0 if x < 0.0 else x


def erfcx(x: float) -> float:
    if x < 25.0:
        return math.exp(x * x) * math.erfc(x)
    r = 0.5 / (x * x)
    return (1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))) / (x * ROOT_PI)


def log_gamma(x: float) -> float:
    if not 0.0 < x < 1e300:
        return math.lgamma(x)
    product = 1.0
    while x < 12.0:
        product *= x
        x += 1.0
    u = 1.0 / x
    r = u * u
    series = u * (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188)))))
    stirling = (x - 0.5) * math.log(x) - x + 0.9189385332046727 + series
    return stirling if product == 1.0 else stirling - math.log(product)


def digamma(x: float) -> float:
    total = 0.0
    if x <= 0.0:
        total, x = -math.pi / math.tan(math.pi * x), 1.0 - x
    while x < 12.0:
        total -= 1.0 / x
        x += 1.0
    u = 1.0 / x
    r = u * u
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r * (1 / 132)))))
    return total + math.log(x) - 0.5 * u - series
"""
