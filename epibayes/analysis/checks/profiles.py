"""Profile likelihoods: the best fit that each value of one quantity allows."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.stats

from epibayes.analysis.checks.identifiability import estimated
from epibayes.analysis.checks.prior_density import PriorDensity, flatten, unflatten
from epibayes.analysis.checks.sensitivity_matrix import MAX_PARAMETERS, element_names
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation.draws import Draws

CUTOFF = float(scipy.stats.chi2.ppf(0.95, 1) / 2)  # the fall that bounds a 95% interval
_STEP = 1e-4  # of the differences, in posterior standard deviations
_WALK = 14  # points to each side, at most


class _Problem:
    """The log-likelihood and one quantity, as functions of the whitened unconstrained priors."""

    def __init__(self, draws: Draws, name: str, with_priors: bool) -> None:
        study = draws.study
        self.draws, self.name, self.priors = draws, name, PriorDensity(study)
        self.free = self.priors.unconstrain(draws.values)
        points = flatten(self.free)
        if points.shape[1] > MAX_PARAMETERS:
            raise EpibayesError(
                f"The study has {points.shape[1]} unknowns, and a profile takes at most "
                f"{MAX_PARAMETERS}. Profile a part of it."
            )
        for key in (k for k in self.priors.names if (draws.values[k] % 1 == 0).all()):
            raise EpibayesError(f"'{key}' is discrete, so it cannot be optimised. Fix its value.")
        self.centre = np.median(points, axis=0)
        strengths, directions = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
        self.basis = directions * np.sqrt(np.maximum(strengths, 1e-12 * strengths.max()))
        # The steps of a random walk keep their prior, without which they would fit any data.
        dropped = [name] if with_priors else estimated(study)
        self.kept = [k for k in self.priors.names if k not in dropped]
        definition = study.definitions.get(name)
        self.fixed = isinstance(definition, np.ndarray) and not definition.ndim
        self.expression, self.element = name, 0
        base = name.partition("[")[0]
        if base in study.reported and not self.fixed:
            shape = draws[:1].evaluate({base: base})[base].shape[1:-1]
            names = element_names(study, base, shape)
            if name in names:
                self.expression, self.element = base, names.index(name)
            elif not name[len(base) + 1 : -1].lstrip("-").isdigit():
                raise EpibayesError(f"'{name}' is not one number. {nearest(name, names)}")

    def quantity(self, draws: Draws) -> np.ndarray:
        """Its value in each draw."""
        value = draws.evaluate({"x": self.expression})["x"]
        if value.shape[-1] > 1 or (self.expression == self.name and value[0].size > 1):
            raise EpibayesError(
                f'"{self.name}" is not a single number. Reduce it with sum(), max() or an index.'
            )
        return value.reshape(len(value), -1)[:, self.element]

    def at(self, z: np.ndarray, value: float) -> Draws:
        """The draws at rows of `z`."""
        values = self.priors.constrain(unflatten(self.centre + z @ self.basis.T, self.free))
        draws = Draws.of(self.draws.study, values, self.draws.steps)
        if not self.fixed:
            return draws
        return dataclasses.replace(draws, values={**values, self.name: np.full(len(z), value)})

    def maximise(
        self, start: np.ndarray, value: float, unit: float
    ) -> tuple[np.ndarray, float, bool]:
        """The best point with the quantity at `value`, its height, and whether it was reached."""
        known: dict[bytes, np.ndarray] = {}
        offsets = np.vstack([0 * start, _STEP * np.eye(len(start)), -_STEP * np.eye(len(start))])

        def measured(z: np.ndarray) -> np.ndarray:
            """(loss or gap, value then gradient)"""
            if z.tobytes() not in known:
                draws = self.at(z + offsets, value)
                terms = [t.sum(axis=1) for t in draws.log_likelihood().values()]
                if self.kept:
                    terms += map(self.priors.log_density(draws.values).__getitem__, self.kept)
                gap = 0 * terms[0] if self.fixed else (self.quantity(draws) - value) / unit
                both = np.array([-sum(terms), gap])
                up, down = np.split(both[:, 1:], 2, axis=1)
                slopes = np.nan_to_num((up - down) / (2 * _STEP), nan=0, posinf=0, neginf=0)
                heights = np.nan_to_num(both[:, :1], nan=1e10, posinf=1e10, neginf=1e10)
                known[z.tobytes()] = np.hstack([heights, slopes])
            return known[z.tobytes()]

        def part(row: int, columns: int | slice) -> Any:
            return lambda z: measured(z)[row, columns].copy()

        held = {"type": "eq", "fun": part(1, 0), "jac": part(1, slice(1, None))}
        with np.errstate(all="ignore"):
            result = scipy.optimize.minimize(
                part(0, 0),
                start,
                jac=part(0, slice(1, None)),
                method="SLSQP",
                constraints=[] if self.fixed else [held],
                options={"maxiter": 200, "ftol": 1e-4},
            )
            loss, gap = measured(result.x)[:, 0]
        feasible = abs(gap) < 1e-2 and loss < 1e10
        return result.x, float(-loss if feasible else np.nan), bool(result.success and feasible)


def profile(
    draws: Draws, prior: Draws | None, name: str, values: Sequence[float] | None, with_priors: bool
) -> pd.DataFrame:
    """The profile of a quantity or of a fixed parameter; see `Fit.profile`."""
    if draws.study.process.random:
        raise EpibayesError(
            "A chain's likelihood is an estimate with noise, which cannot be maximised. Profile "
            'the same study with the process "map" or "ode".'
        )
    problem = _Problem(draws.thinned(1000), name, with_priors)
    drawn = problem.quantity(problem.draws)
    low, centre, high = np.nanquantile(drawn, [0.16, 0.5, 0.84])
    if not (problem.fixed or (np.isfinite(high - low) and high > low)):
        raise EpibayesError(
            f'"{name}" does not vary smoothly with the parameters. Profile a parameter, or a '
            "quantity that does."
        )
    unit, origin = (high - low) / 2, np.zeros(len(problem.centre))
    found: dict[float, tuple[np.ndarray, float, bool]] = {}

    def visit(value: float) -> float:
        closest = min(found, key=lambda other: abs(other - value), default=None)
        found[value] = problem.maximise(
            origin if closest is None else found[closest][0], value, unit
        )
        if closest is not None and not found[value][2]:
            found[value] = _better(found[value], problem.maximise(origin, value, unit))
        return found[value][1]

    if values is not None:
        for value in sorted(_checked(values), key=lambda value: abs(value - centre)):
            visit(value)
    elif problem.fixed and centre == 0:
        raise EpibayesError(f"{name} is fixed at 0, which gives no scale. Say which values to try.")
    else:
        limits = centre * np.array([0.25, 4]) if problem.fixed else _limits(problem, prior, drawn)
        _walk(visit, centre, abs(centre) / 20 if problem.fixed else unit, *sorted(limits))
    # Each point starts from a neighbour, so a better optimum found later is handed back.
    order = sorted(found, key=lambda value: -np.nan_to_num(found[value][1], nan=-np.inf))
    grid = sorted(found)
    for side in (grid[grid.index(order[0]) :], grid[grid.index(order[0]) :: -1]):
        for before, value in itertools.pairwise(side):
            if abs(value - centre) < abs(before - centre):
                found[value] = _better(
                    found[value], problem.maximise(found[before][0], value, unit)
                )
    table = _table(problem, {value: found[value] for value in grid}, values is None)
    if with_priors:
        whose = "The other priors" if name in problem.priors.names else "All the priors"
        table.attrs["verdict"] += f" {whose} count as data here."
    return table


def _better(*results: tuple[np.ndarray, float, bool]) -> tuple[np.ndarray, float, bool]:
    return max(results, key=lambda result: np.nan_to_num(result[1], nan=-np.inf))


def _checked(values: Sequence[float]) -> list[float]:
    try:
        numbers = np.unique(np.asarray(values, dtype=float))
        if len(numbers) > 1 and np.isfinite(numbers).all():
            return numbers.tolist()
    except (TypeError, ValueError):
        pass
    raise EpibayesError(f"A profile needs two or more finite values, not {values!r}.")


def _limits(problem: _Problem, prior: Draws | None, drawn: np.ndarray) -> np.ndarray:
    """The range of the draws of the prior and of the posterior; without a prior, a wider one."""
    if prior is None:
        centre = np.nanmedian(drawn)
        ends = np.array([np.nanmin(drawn), np.nanmax(drawn)])
        return centre * (ends / centre) ** 2 if ends[0] > 0 else 2 * ends - centre
    both = np.concatenate([drawn, problem.quantity(prior)])
    both = both[np.isfinite(both)]
    return np.array([both.min(), both.max()])


def _walk(visit: Any, centre: float, unit: float, low: float, high: float) -> None:
    """Step out to each side, further where the profile is flat, until it has clearly fallen."""
    to, back = (np.log, np.exp) if low > 0 else (float, float)
    best = first = visit(centre)
    for side, limit in ((-1, low), (1, high)):
        position, step, last = to(centre), 0.5 * (to(centre + unit) - to(centre)), first
        for _ in range(_WALK):
            position = side * min(side * position + step, side * to(limit))
            height = visit(float(back(position)))
            best = np.fmax(best, height)
            if not best - height < 2 * CUTOFF or position == to(limit):
                break
            step, last = step * (1.7 if abs(height - last) < 0.5 else 1), height


def _table(
    problem: _Problem, found: dict[float, tuple[np.ndarray, float, bool]], walked: bool
) -> pd.DataFrame:
    study, rows = problem.draws.study, []
    for value, (z, height, converged) in found.items():
        row = {"log_likelihood": height, "converged": converged}
        for key, array in problem.at(z[None], value).values.items():
            if key in estimated(study):
                row |= zip(element_names(study, key, array.shape[1:]), array.ravel(), strict=True)
        rows.append({key: cell for key, cell in row.items() if key != problem.name})
    table = pd.DataFrame(rows, index=pd.Index(list(found), name=problem.name))
    if table["log_likelihood"].isna().all():
        raise EpibayesError(
            f"No parameters give {problem.name} these values and the data a finite likelihood. "
            "Try values nearer the posterior's."
        )
    table.insert(1, "fall", table["log_likelihood"].max() - table["log_likelihood"])
    bounds = interval(table["fall"].dropna())
    table.attrs = {"interval": bounds, "cutoff": CUTOFF, "verdict": _verdict(table, bounds, walked)}
    return table


def interval(fall: pd.Series) -> tuple[float, float]:
    """Where a profile last crosses the cutoff on each side; infinite where it does not."""
    x, root = fall.index.to_numpy(), np.sqrt(fall.to_numpy())
    inside = np.flatnonzero(root <= CUTOFF**0.5)
    ends = []
    for last, side in ((inside[0], -1), (inside[-1], 1)):
        pair = [last, last + side]
        crossed = 0 <= last + side < len(x)
        ends.append(
            float(np.interp(CUTOFF**0.5, root[pair], x[pair])) if crossed else side * np.inf
        )
    return ends[0], ends[1]


def _verdict(table: pd.DataFrame, bounds: tuple[float, float], walked: bool) -> str:
    name, reached, (low, high) = table.index.name, table["fall"].dropna(), bounds
    first, last = reached.index[0], reached.index[-1]
    if np.isfinite(bounds).all():
        text = f"The data identify {name}: its 95% profile interval is {low:.4g} to {high:.4g}."
    elif np.isfinite(low):
        text = f"The data put {name} above {low:.4g}, and set no bound up to {last:.4g}."
    elif np.isfinite(high):
        text = f"The data put {name} below {high:.4g}, and set no bound down to {first:.4g}."
    else:
        text = (
            f"The data do not identify {name} between {first:.4g} and {last:.4g}: the "
            f"log-likelihood changes by {reached.max():.2g}, and a 95% bound takes {CUTOFF:.2f}."
        )
    if not walked:
        text += " Falls are measured from the best of the values given."
    if failed := int((~table["converged"]).sum()):
        text += (
            f" The optimiser stopped short at {failed} values, where the fall may be overstated."
        )
    return text
