"""Functions of a whole run, for outcomes and published figures. They work on draws, in NumPy."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from epibayes.arrays import Array
from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation import reproduction
from epibayes.simulation.runs import Run
from epibayes.specification.scenarios import Scenario


def _row(run: Run, when: Expression | str) -> int:
    time = run.study.clock.time(when) if isinstance(when, str) else run.evaluate(when).item()
    found = np.flatnonzero(abs(run.points.time - time) < 1e-6)
    if not len(found):
        raise EpibayesError(
            f"There is no row for {when}. The rows run from {plain(run.index[0])} to "
            f"{plain(run.index[-1])}; choose one of them, or simulate until a later date."
        )
    return int(found[0])


def at(run: Run, series: Expression, when: Expression | str) -> np.ndarray:
    """`at(x, '2022-04-09')`: the value in one row."""
    row = _row(run, when)
    if (value := reproduction.in_row(run, str(series), row)) is not None:
        return np.broadcast_to(value, (1, len(run.seeds)))
    return run.series(series)[[row]]


def total(run: Run, series: Expression, start: Expression | str, end: Expression | str) -> Array:
    """`total(x, '2022-06-01', '2022-06-30')`: the sum over these rows, both included."""
    first, last = _row(run, start), _row(run, end)
    if last < first:
        raise EpibayesError(f"The total of {series} ends before it starts. Swap {start} and {end}.")
    return run.series(series)[first : last + 1].sum(axis=0, keepdims=True)


def first(run: Run, condition: Expression) -> np.ndarray:
    """`first(x > 100)`: the time of the first row where it holds, or infinity if there is none."""
    return np.where(run.series(condition) > 0, run["t"], np.inf).min(axis=0, keepdims=True)


def last(run: Run, condition: Expression) -> np.ndarray:
    """`last(x > 100)`: the time of the last row where it holds, or -infinity if there is none."""
    return np.where(run.series(condition) > 0, run["t"], -np.inf).max(axis=0, keepdims=True)


def stays(run: Run, condition: Expression) -> np.ndarray:
    """`stays(x < 1)`: the time of the row from which it holds to the end, or else infinity."""
    unbroken = np.logical_and.accumulate(run.series(condition)[::-1] > 0)[::-1]
    return np.where(unbroken, run["t"], np.inf).min(axis=0, keepdims=True)


def argmax(run: Run, series: Expression) -> np.ndarray:
    """`argmax(x)`: the time of the first row where it is largest."""
    values = run.series(series)
    return np.where(np.isnan(values).any(axis=0), np.nan, run.points.time[values.argmax(0)])[None]


def _parameter(run: Run, name: Expression | str) -> str:
    if str(name) not in run.values.parameters:
        visible = (key for key in run.values.parameters if not key.startswith("_"))
        raise EpibayesError(f"'{name}' is not a parameter. {nearest(name, visible)}")
    return str(name)


def _scaler(run: Run, parameter: Expression | str) -> Callable[[Any], Run]:
    """Runs with a parameter multiplied at all times, by a factor that may differ by draw."""
    key = f"_factor_{len(run.values.parameters)}"
    scenario = Scenario(scale={_parameter(run, parameter): key})
    scaled = run.overriding({key: np.ones((1, 1))}).under(scenario)
    return lambda factor: scaled.overriding({key: np.reshape(factor, (1, -1))})


def elasticity(run: Run, quantity: Expression, parameter: Expression | str) -> np.ndarray:
    """`elasticity(R0, beta)`: d log(quantity) / d log(parameter), by central differences."""
    step = 1e-4
    scaled = _scaler(run, parameter)
    up, down = (scaled(1 + sign * step).evaluate(quantity) for sign in (1, -1))
    return (up - down) / (2 * step * run.evaluate(quantity))


def crossing(run: Run, difference: Expression, parameter: Expression | str) -> np.ndarray:
    """`crossing(R0 - 1, beta)`: the factor on the parameter, nearest to 1, at which that is zero.

    It is NaN where no factor from 2^-20 to 2^20 changes the sign.
    """
    scaled = _scaler(run, parameter)

    def value(exponent: np.ndarray) -> np.ndarray:
        result = scaled(2.0**exponent).evaluate(difference)
        if result.shape[:-1] != (1,):
            raise EpibayesError(f'"{difference}" is not a single number. Pick a row with at().')
        return np.broadcast_to(result[0], exponent.shape)

    near = np.zeros(len(run.seeds))
    far = np.full(len(run.seeds), np.nan)
    side = np.sign(value(near))
    reach = [0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20]
    for inner, outer in itertools.pairwise(reach):
        for direction in (1, -1):
            if np.isnan(far).any():
                found = np.isnan(far) & (value(np.full(len(far), direction * outer)) * side <= 0)
                near[found], far[found] = direction * inner, direction * outer
    bracketed = ~np.isnan(far)
    far[~bracketed] = 0
    for _ in range(22):
        middle = (near + far) / 2
        same = value(middle) * side > 0
        near, far = np.where(same, middle, near), np.where(same, far, middle)
    return np.where(bracketed, 2.0 ** ((near + far) / 2), np.nan)[None]


FORMS: dict[str, Callable[..., Any]] = {
    form.__name__: form for form in (at, total, first, last, stays, argmax, elasticity, crossing)
}
