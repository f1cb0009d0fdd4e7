"""A family's formula as plain Python source, which the particle filter compiles."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.censoring import FAR_TERMS, between, upper_tail
from epibayes.specification.likelihoods.family import Family
from epibayes.specification.likelihoods.maths import Maths, Value

_ORDER = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "and": "&"}
_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "**"}


class _Source:
    """Assignments, in the order in which a formula makes them."""

    def __init__(self) -> None:
        self.lines: list[tuple[str, bool]] = []  # each with whether it rests on the mean
        self._known: dict[str, _Term] = {}
        calls = ("log", "log1p", "exp", "expm1", "sqrt", "lgamma", "erfc")
        self.maths = Maths(
            **{name: functools.partial(self.term, f"math.{name}({{}})") for name in calls},
            where=functools.partial(self.term, "{1} if {0} else {2}"),
            log_sum=self._log_sum,
        )

    def term(self, template: str, *operands: Value) -> _Term:
        text = template.format(*map(_written, operands))
        if text not in self._known:
            varies = any(getattr(operand, "varies", False) for operand in operands)
            self._known[text] = _Term(self, f"v{len(self.lines)}", varies)
            self.lines.append((f"{self._known[text].name} = {text}", varies))
        return self._known[text]

    def _log_sum(self, f: Callable[..., Value], a: Floats, b: Floats, like: Value) -> Value:
        """One loop, rather than a copy of `f` for each pair."""
        total, known = f"v{len(self.lines)}", dict(self._known)
        self.lines.append((f"{total} = -1e30", True))
        pairs = tuple(zip(a.tolist(), b.tolist(), strict=True))
        self.lines.append((f"for a, b in {pairs!r}:", True))
        first = len(self.lines)
        term = f(_Term(self, "a", True), _Term(self, "b", True))
        added = self.maths.log_add(_Term(self, total, True), term)
        body = [*self.lines[first:], (f"{total} = {added.name}", True)]
        self.lines[first:] = [(f"    {line}", True) for line, _ in body]
        self._known = known
        return _Term(self, total, True)


class _Term:
    """A number in the source. Arithmetic on it adds a line."""

    __array_ufunc__ = None

    def __init__(self, source: _Source, name: str, varies: bool = False) -> None:
        self.source, self.name, self.varies = source, name, varies

    def __neg__(self) -> _Term:
        return self.source.term("-{}", self)


def _operator(template: str) -> Callable[[_Term, Value], _Term]:
    return lambda self, other: self.source.term(template, self, other)


for _name, _sign in (_ORDER | _ARITHMETIC).items():
    setattr(_Term, f"__{_name}__", _operator(f"{{0}} {_sign} {{1}}"))
for _name, _sign in _ARITHMETIC.items():
    setattr(_Term, f"__r{_name}__", _operator(f"{{1}} {_sign} {{0}}"))


def _written(value: Value) -> str:
    if isinstance(value, _Term):
        return value.name
    if isinstance(value, int):
        return f"({value!r})"
    return (
        f"({float(value)!r})" if math.isfinite(value) else f"({math.copysign(1, value)} * math.inf)"
    )


def _traced(family: Family, formula: Callable[..., Value], *names: str) -> tuple[_Source, str]:
    source = _Source()
    settings = [_Term(source, f"s{k}") for k in range(len(family.settings))]
    own = [_Term(source, name) for name in names]
    return source, formula(source.maths, *own, _Term(source, "mean", True), *settings).name


def _function(name: str, family: Family, formula: Callable[..., Value], *names: str) -> list[str]:
    source, result = _traced(family, formula, *names)
    arguments = [*names, "mean", *(f"s{k}" for k in range(len(family.settings)))]
    body = [*(line for line, _ in source.lines), f"return {result}"]
    return [f"def {name}({', '.join(arguments)}):", *_indented(body)]


def _indented(lines: list[str], depth: int = 1) -> list[str]:
    return ["    " * depth + line for line in lines]


def scoring_source(family: Family, name: str, censored: bool = False) -> str:
    """The source of ``name(y, low, high, means, settings)``, which needs only `math`.

    It replaces each of `means` by the log-density of `y`, given ``settings[k, i]``. If `censored`,
    a `low` that is not NaN calls for the log-probability of a value from `low` to `high`.
    """
    source, result = _traced(family, family.guarded, "y")
    count = len(family.settings)
    read = [f"s{k} = settings[{k}, i]" for k in range(count)]
    clipped = "min(max(means[i], 0.0), 1.0)" if family.share else "max(means[i], 0.0)"
    mean = f"mean = {clipped if family.positive else 'means[i]'}"
    steady = [*read, *(line for line, varies in source.lines if not varies)]
    lines = ["if len(means) == 0:", "    return"]
    lines += _censored(family, [mean, *read]) if censored else []
    lines += ["i = 0", *steady, "for i in range(len(means)):"]
    if count:
        changed = " or ".join(f"s{k} != settings[{k}, i]" for k in range(count))
        lines += _indented([f"if {changed}:", *_indented(steady)])
    varying = [line for line, varies in source.lines if varies]
    lines += _indented(
        [mean, *varying, f"means[i] = {result} if {result} == {result} else -math.inf"]
    )
    return "\n".join([f"def {name}(y, low, high, means, settings):", *_indented(lines), ""])


def _censored(family: Family, reading: list[str]) -> list[str]:
    arguments = ", ".join(["mean", *(f"s{k}" for k in range(len(family.settings)))])
    lines = _function("valid", family, lambda m, *given: family.valid(*given))
    if family.counts:
        lines += _function(
            "term", family, lambda m, *x: m.maximum(family.formula(m, *x), -1e30), "y"
        )
        ends = ("below", "near", "before", "last")
        lines += _function("tail", family, lambda m, *x: upper_tail(m, *x[:4]), *ends)
        lines += [
            f"def total(first, last, {arguments}):",
            "    found = -1e30",
            "    for k in range(int(first), int(last) + 1):",
            f"        new = term(float(k), {arguments})",
            "        found = max(found, new) + math.log1p(math.exp(-abs(found - new)))",
            "    return found",
        ]
        far = f"low + {FAR_TERMS}"
        parts = ["total(0.0, low - 1", f"total(low, {far}", f"term({far} - 1", f"term({far}"]
        beyond = f"tail({', '.join(f'{part}, {arguments})' for part in parts)}, {arguments})"
        value = f"total(low, high, {arguments}) if high < math.inf else {beyond}"
    else:
        lines += _function("under", family, lambda m, *x: between(family, m, None, *x), "high")
        lines += _function("over", family, lambda m, y, *x: between(family, m, y, None, *x), "low")
        lines += _function("within", family, functools.partial(between, family), "low", "high")
        value = (
            f"under(high, {arguments}) if low == -math.inf else over(low, {arguments}) "
            f"if high == math.inf else within(low, high, {arguments})"
        )
    scoring = [*reading, f"means[i] = ({value}) if valid({arguments}) else -math.inf"]
    loop = ["for i in range(len(means)):", *_indented(scoring), "return"]
    return [*lines, "if low == low:", *_indented(loop)]
