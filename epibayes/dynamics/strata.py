"""A system repeated over strata.

The larger system has a flat name for everything in every stratum, keeps each old name as a sum
under `where`, and records under `parts` the names that a value for an old name is shared out to.
Its flat rates are written out only when they are read. The solver does not read them: it takes the
first system's equations as `Cells`.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from epibayes.dynamics.cells import Cells, Matrix, Mix
from epibayes.dynamics.expressions.parsing import (
    MAX_DEPTH,
    MAX_LENGTH,
    Deferred,
    Expression,
    parse,
    total,
    with_children,
)
from epibayes.dynamics.flows import GAMMA_NOISE, Flow, FlowNetwork, Stratification
from epibayes.dynamics.strata_arguments import check_new, labels_of, matrices_of, suffix
from epibayes.errors import EpibayesError


def stratified(
    system: FlowNetwork,
    strata: Sequence[Any],
    vary: Sequence[str],
    mixing: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """The fields of `system` repeated over `strata`. See `System.stratify`."""
    axis = _Axis(system, labels_of(strata, system), vary, mixing)
    each, labels = axis.each, axis.labels
    flows: dict[str, Flow] = {}
    where: dict[str, Expression] = {}
    for name, flow in system.flows.items():
        for i, new in enumerate(each(name)):
            source, target = (side and each(side)[i] for side in (flow.source, flow.target))
            flows[new] = Flow(source, target, axis.local(flow.rate, i))
    for name, term in system.where.items():
        copies = enumerate(each(name) if name in axis.own else ())
        where |= {new: axis.local(term, i) for i, new in copies} or {name: term}
    everything = [*system.compartments, *system.flows, *system.where]
    where |= {name: total(each(name)) for name in everything if name in axis.sums}
    shared_out = [*system.compartments, *vary, *axis.free, *(r for k in axis.free for r in each(k))]
    parts = {name: dict(zip(labels, each(name), strict=True)) for name in shared_out}
    entries = [entry for name in axis.free for row in axis.matrices[name] for entry in row]
    check_new(system, [*(new for name in axis.own for new in each(name)), *entries])
    noise = {
        new: f"gamma({axis.local(parse(m[1]), i)})" if (m := GAMMA_NOISE.fullmatch(kind)) else kind
        for name, kind in system.noise.items()
        for i, new in enumerate(each(name))
    }
    return {
        "flows": flows,
        "where": where,
        **{
            key: [new for name in getattr(system, key) for new in each(name)]
            for key in ("infected", "new_infections", "signed")
        },
        "noise": noise,
        "parts": system.parts | parts,
        "strata": axis.stratification(flows),
    }


class _Axis:
    """One call of `stratify`: which names get a copy in each stratum, and what those copies are."""

    def __init__(
        self,
        system: FlowNetwork,
        labels: list[str],
        vary: Sequence[str],
        mixing: Mapping[str, Any] | None,
    ) -> None:
        self.system, self.labels, self.vary = system, labels, vary
        suffixes = list(map(suffix, labels))
        self.each = functools.cache(lambda name: [f"{name}_{ending}" for ending in suffixes])
        self.matrices = matrices_of(system, labels, mixing, self.each)
        self.free = [name for name in self.matrices if (mixing or {}).get(name) is None]
        self.sums, self.own = set(system.columns), {*system.columns, *vary}
        for name in self.own & self.matrices.keys():
            raise EpibayesError(
                f"'{name}' is a mixing matrix, so it varies already. Do not list it."
            )
        for name in system.terms_in_order():
            term = system.where[name]
            if any(used in self.own or used in self.matrices for used in term.mentions):
                self.own.add(name)
            if term.is_sum and self.sums.issuperset(term.names):
                self.sums.add(name)
        self._in_row = {
            name: [row if name in self.free else _names(row) for row in rows]
            for name, rows in self.matrices.items()
        }

    def local(self, expression: Expression, i: int) -> Expression:
        """An expression as it stands in stratum i."""
        mentions = []
        for name in expression.mentions:
            if name in self.matrices:
                mentions += self._in_row[name][i]
            else:
                mentions.append(self.each(name)[i] if name in self.own else name)
        if expression.is_sum and len(mentions) == expression.text.count("+") + 1:
            return total(mentions)
        return Deferred(lambda: self._written(expression, i), mentions)

    def _written(self, expression: Expression, i: int) -> Expression:
        return _parsed(ast.unparse(self._node(expression.tree, i)))

    def _node(self, node: ast.expr, i: int) -> ast.expr:
        match node:
            case ast.Name(id=name) if name in self.own:
                return ast.Name(self.each(name)[i])
            case ast.Call(func=ast.Name(id="mix"), args=[ast.Name(id=k), x]) if k in self.matrices:
                row = [(j, entry) for j, entry in enumerate(self.matrices[k][i]) if entry != "0"]
                terms = (f"({entry}) * ({ast.unparse(self._node(x, j))})" for j, entry in row)
                return _parsed(" + ".join(terms) or "0", len(row)).tree
        return with_children(node, lambda child: self._node(child, i))

    def stratification(self, flows: Mapping[str, Flow]) -> Stratification | None:
        """The strata as arrays. None if an entry of a matrix rests on more than shared values."""
        system = self.system
        named = {k for rows in self._in_row.values() for row in rows for k in row}
        if "t" in named or any(k in self.own or k in system.where for k in named):
            return None
        mixing = {k: None if k in self.free else rows for k, rows in self.matrices.items()}
        call = {"strata": self.labels, "vary": list(self.vary), "mixing": mixing}
        sides = (side for flow in flows.values() for side in (flow.source, flow.target) if side)
        columns = {name: k for k, name in enumerate([*dict.fromkeys(sides), *flows])}
        if system.strata and self._extends(system.strata):
            return _arrays(system.strata.base, (*system.strata.calls, call), columns)
        return _arrays(system, (call,), columns)

    def _extends(self, earlier: Stratification) -> bool:
        """Whether this axis treats all earlier strata alike, and leaves their matrices alone."""
        vary, cells = set(self.vary), earlier.cells
        groups = [set(names.ravel().tolist()) for _, names in cells.parameters]
        entries = _names(e for matrix in cells.matrices for e in matrix.entries.ravel().tolist())
        whole = {name for name, names in cells.parameters if names.size == 1}
        alike = all(group <= vary or group.isdisjoint(vary) for group in groups)
        return alike and vary.isdisjoint(entries) and whole >= self.matrices.keys()


def _names(texts: Iterable[str]) -> list[str]:
    """The names in the entries of a matrix, most of which are a name or a number."""
    found: dict[str, None] = {}
    for text in texts:
        if text.isidentifier() and text != "pi":
            found[text] = None
        elif not text.replace(".", "", 1).isdigit():
            found |= dict.fromkeys(parse(text).names)
    return list(found)


def _parsed(text: str, terms: int = 0) -> Expression:
    if len(text) > MAX_LENGTH or terms > MAX_DEPTH - 30:
        raise EpibayesError(
            "This needs the rates of every stratum written out, and there are too many strata for "
            "that. Only an ODE with the default solver keeps them as arrays: leave out `steps`, "
            "`solver` and `process`; or give sparse matrices under `mixing`."
        )
    return parse(text)


def _arrays(
    base: FlowNetwork, calls: tuple[dict[str, Any], ...], columns: Mapping[str, int]
) -> Stratification:
    suffixes = [
        np.array([f"_{suffix(label)}" for label in call["strata"]], object) for call in calls
    ]
    axes = {name: axis for axis, call in enumerate(calls) for name in call["mixing"]}

    def flat(name: str, varies: Callable[[str, dict[str, Any]], bool]) -> np.ndarray:
        names = np.array(name, object)
        for call, endings in zip(calls, suffixes, strict=True):
            names = names[..., None] + endings if varies(names.flat[0], call) else names[..., None]
        return names

    matrices: dict[str, Matrix] = {}
    mixes: dict[tuple[str, sympy.Expr], Mix] = {}

    def mix(
        form: Callable[[Expression], sympy.Expr], first: Expression, x: Expression
    ) -> sympy.Expr:
        if (name := first.text) not in axes:  # it waits for a further call
            return form(first) * form(x)
        endings, rows = suffixes[axes[name]], calls[axes[name]]["mixing"][name]
        entries = name + endings[:, None] + endings if rows is None else np.array(rows, object)
        argument = form(x)
        matrices.setdefault(name, Matrix(name if rows is None else None, entries))
        result = sympy.Symbol(f"z{len(mixes)}")
        new = Mix(result, list(matrices).index(name), axes[name], argument)
        return mixes.setdefault((name, argument), new).result

    parameters = [name for name in base.parameters if name not in axes]
    equations = base.numbered(parameters, mix=mix)
    cells = Cells(
        equations,
        tuple((name, flat(name, lambda k, call: k in call["vary"])) for name in parameters),
        np.array([columns[k] for name in base.columns for k in flat(name, lambda *_: True).flat]),
        tuple(map(len, suffixes)),
        tuple(mixes.values()),
        tuple(matrices.values()),
    )
    return Stratification(base, calls, cells)
