"""A flow's total over a row, where a factor of the flow changes within that row.

Each event takes the factor of its own time. The row is cut at the factor's breaks, and into days if
it changes smoothly. The factor is read in the middle of each piece.
"""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Callable

import numpy as np
import pandas as pd

from epibayes.arrays import Array, Floats
from epibayes.dynamics.clock import index_of
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.simulation.runs import Run
from epibayes.specification.declaration import Declaration
from epibayes.specification.flow_terms import FlowTerms, Weighted

_CLOSE = 1e-7
_MOST_PIECES = 64  # of one row
_TERMS: weakref.WeakKeyDictionary[Declaration, dict[Expression, FlowTerms]]
_TERMS = weakref.WeakKeyDictionary()
_ON_ROWS: weakref.WeakKeyDictionary[Run, dict[bytes, Run]] = weakref.WeakKeyDictionary()


def on_rows(run: Run, index: pd.Index) -> Run:
    """The same draws on other rows. Series that ask for the same rows share one solve."""
    known, key = _ON_ROWS.setdefault(run, {}), index.to_numpy().tobytes()
    if key not in known:
        before = run.before and on_rows(run.before, index)
        known[key] = dataclasses.replace(run, index=index, before=before)
    return known[key]


def running_totals(value: Array, run: Run) -> Array:
    """Zero, then the total up to each row."""
    xp = run.backend.xp
    return xp.concatenate([xp.zeros_like(value[:1]), xp.cumsum(value, 0)])


def _terms(expression: Expression, study: Declaration) -> FlowTerms:
    known = _TERMS.setdefault(study, {})
    if expression not in known:
        named = {**study.system.where, **study.derived, **study.outcomes}
        known[expression] = FlowTerms(expression, set(study.system.flows), named)
    return known[expression]


def by_parts(expression: Expression, run: Run, total: Callable[[Expression], Array]) -> Array:
    """An expression in each row, with `total` giving each weighted sum of flows in it."""
    terms = _terms(expression, run.study)
    parts = {name: total(part) for name, (part, _) in terms.sums.items()}
    parts |= {name: run.evaluate(part) for name, part in terms.others.items()}
    with np.errstate(all="ignore"):
        return terms.outer.evaluate(parts.__getitem__, run.backend.functions)


def varies_within_rows(expression: Expression, run: Run) -> bool:
    """Whether a factor of a flow in the expression changes within a row of the run."""
    return _pieces(expression, run) is not None


def source(expression: Expression, run: Run) -> Run:
    """The run that the expression's flows are read from."""
    edges = None if run.study.process.random else _pieces(expression, run)
    if edges is None or np.array_equal(edges[1:], run.points.time):
        return run
    return _at(run, edges[1:])


def _at(run: Run, times: Floats) -> Run:
    return on_rows(run, index_of(map(run.study.clock.at, times)))


def in_each_row(expression: Expression, run: Run) -> Array:
    """The value of an expression in every row, with each event weighted at its own time."""
    edges = None if run.study.process.random else _pieces(expression, run)
    if edges is None:
        return run.series(expression)
    pieces = source(expression, run)
    stepwise = run.study.process.default_steps is not None
    factors = pieces if stepwise else _at(run, (edges[1:] + edges[:-1]) / 2)
    ends = np.searchsorted(edges, np.append(0, run.points.time) - _CLOSE)
    sums = dict(_terms(expression, run.study).sums.values())

    def total(part: Expression) -> Array:
        weighted = sums[part]
        value = sum(factors.series(f) * pieces.series(flow) for f, flow in weighted.terms)
        if pieces is not run:
            totals = running_totals(value, run)[ends]
            value = totals[1:] - totals[:-1]
        return value + run.evaluate(weighted.rest) if weighted.rest else value

    value = by_parts(expression, run, total)
    shape = len(run.index), len(run.seeds)
    return np.broadcast_to(value, shape) if run.backend is NUMPY else value


def _pieces(expression: Expression, run: Run) -> Floats | None:
    """The edges of the pieces, from 0; None if every factor is constant within every row."""
    sums = [weighted for _, weighted in _terms(expression, run.study).sums.values()]
    parameters, moving = _needs(sums, run)
    if not (parameters or moving) or not run.points.time[-1] > 0:
        return None
    breaks, smooth = run.values.breaks(parameters)
    rows = np.unique(np.append(0, run.points.time))
    cuts = np.array(breaks, dtype=float)
    cuts = cuts[(cuts > 0) & (cuts < rows[-1])]
    inside = _without(cuts, rows)
    if not (smooth or moving or len(inside)):
        return None
    if run.study.process.default_steps is not None:  # its steps are part of the model
        steps = _without(np.cumsum(run.grid.widths), rows)
        return np.union1d(rows, steps) if len(steps) else None
    if smooth or moving:
        counts = np.clip(np.ceil(np.diff(rows) - _CLOSE), 1, _MOST_PIECES).astype(int)
        spans = zip(rows[:-1], rows[1:], counts, strict=True)
        days = np.concatenate([np.linspace(a, b, n + 1)[1:-1] for a, b, n in spans])
        rows = np.union1d(rows, days)
    return np.union1d(rows, _without(inside, rows))


def _without(times: Floats, known: Floats) -> Floats:
    """The times that are not, to rounding, among the sorted `known` ones."""
    nearest = known[np.minimum(np.searchsorted(known, times - _CLOSE), len(known) - 1)]
    return np.unique(times[abs(nearest - times) > _CLOSE].round(9))


def _needs(sums: list[Weighted], run: Run) -> tuple[tuple[str, ...], bool]:
    """The changing parameters that the factors rest on, and whether they follow the state."""
    study, system = run.study, run.study.system
    named = {**system.where, **study.derived, **study.outcomes}
    names = [name for each in sums for factor, _ in each.terms for name in parse(factor).names]
    names = list(dict.fromkeys(names))
    for name in names:
        if name in named and not _conserved(named[name], run):
            names += [inner for inner in named[name].names if inner not in names]
    values = run.values
    changing = (k for k in names if k == "t" or (k in values.parameters and values.varies(k)))
    return tuple(changing), any(k in (*system.compartments, "R_effective") for k in names)


def _conserved(term: Expression, run: Run) -> bool:
    """Whether it is a sum of compartments that no flow enters or leaves, such as N."""
    system = run.study.system
    members = set(system.inputs(term))
    plain = term.text.replace(" ", "") == "+".join(term.names) and members <= {*system.compartments}
    flows = system.flows.values()
    return plain and all((flow.source in members) == (flow.target in members) for flow in flows)
