"""How the expected data change with each parameter, in units of the data's own noise."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.optimize

from epibayes.analysis.checks.identifiability import estimated, only_noise
from epibayes.analysis.checks.normal_scores import REACH, Scale
from epibayes.analysis.checks.prior_density import flatten, unflatten
from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws
from epibayes.simulation.labels import dims_of
from epibayes.simulation.runs import Run
from epibayes.specification.declaration import Declaration

MAX_PARAMETERS = 200
_STEP = 1e-4  # of the differences, in standard deviations of the prior
_REPLICATES = 400  # random observations from which each row's noise is measured


def element_names(study: Declaration, name: str, shape: tuple[int, ...]) -> list[str]:
    """The rows that a value of this shape has in a summary."""
    dims = dims_of(study, parse(name), shape)
    labels = [study.dimensions.get(dim, range(n)) for dim, n in zip(dims, shape, strict=True)]
    return [
        f"{name}[{', '.join(map(str, label))}]" if label else name
        for label in itertools.product(*labels)
    ]


class Linearisation:
    """A study's expected data as a function of one vector, which holds all its priors' elements.

    `moved` are the elements that it differentiates by: those that are continuous and act on a mean.
    `like` gives the shapes, and `prior` holds draws of the priors, unless one is improper.
    """

    def __init__(
        self,
        study: Declaration,
        steps: float,
        like: Mapping[str, np.ndarray],
        prior: Mapping[str, np.ndarray] | None,
    ) -> None:
        self.study, self._steps, self._like = study, steps, like
        self._fitted = any(len(series.rows) for series in study.series.values())
        if not study.series:
            raise EpibayesError("The study observes nothing. Give it an observation.")
        self._prior = None if prior is None else flatten({name: prior[name] for name in like})
        usable = set(estimated(study)) - only_noise(study)
        usable -= {name for name, draws in (prior or {}).items() if _constrained(draws)}
        owners = [name for name, value in like.items() for _ in range(value[0].size)]
        names = [x for k, value in like.items() for x in element_names(study, k, value.shape[1:])]
        self.moved = np.flatnonzero([name in usable for name in owners])
        self.names = [names[i] for i in self.moved]
        if len(self.moved) > MAX_PARAMETERS:
            raise EpibayesError(
                f"The study has {len(self.moved)} parameters, and the search stops at "
                f"{MAX_PARAMETERS}. Check a part of it."
            )

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """One vector or several, by prior, with the vectors along the first axis."""
        return unflatten(np.atleast_2d(points), self._like)

    def _draws(self, points: np.ndarray) -> Draws:
        return Draws.of(self.study, self.values(points), self._steps)

    def _moments(self, run: Run) -> dict[str, np.ndarray]:
        """By series: (mean or noise, row, draw). A chain follows its expected flows."""
        run = run.process.on_average(run)
        found = {}
        for name, series in self.study.series.items():
            if self._fitted:
                parts, rows = observing.conditional(series, run), len(series.rows)
            else:
                used = series.used(run.index)
                parts = [x[used] if len(x) > 1 else x for x in observing.arguments(series, run)]
                rows = used.sum()
            if rows:
                found[name] = np.stack([np.broadcast_to(x, (rows, len(run.seeds))) for x in parts])
        return found

    def moments(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """By series: (point, mean or noise, row)."""
        with np.errstate(all="ignore"):
            return self._draws(points).collect(self._moments, index=self.study.fitted_index)

    def widths(self, point: np.ndarray) -> np.ndarray:
        """One prior standard deviation of each moved element there; without priors, its size."""
        if self._prior is None:
            return np.where(point[self.moved] == 0, 1, abs(point[self.moved]))
        return np.array([Scale(self._prior[:, i], [point[i]]).width(point[i]) for i in self.moved])

    def _around(self, point: np.ndarray, widths: np.ndarray) -> np.ndarray:
        offsets = np.zeros((len(widths), len(point)))
        offsets[np.arange(len(widths)), self.moved] = _STEP * widths
        return point + np.vstack([offsets, -offsets, 0 * point])

    def matrix(self, point: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The change in each observation, in its standard errors, for `widths` in each element."""
        rng, blocks = np.random.default_rng(0), []
        for name, moments in self.moments(self._around(point, widths)).items():
            family, (mean, *settings) = self.study.series[name].family, moments[-1, :, :, None]
            many = np.repeat(mean, _REPLICATES, axis=1)
            spread = family.sample(rng, many, *settings).std(axis=1)
            trials = settings[0][:, 0] if family.share else 1
            counting = np.sqrt(abs(trials * mean[:, 0] * (1 - family.share * mean[:, 0])) + 1e-9)
            spread = np.maximum(spread, counting) if family.counts else spread
            blocks.append(trials * _differences(moments[:, 0]) / np.maximum(spread, 1e-12))
        matrix = np.hstack(blocks).T
        if not np.isfinite(matrix).all():
            raise EpibayesError(
                "The solve fails at the values examined. Check the rates and the initial state."
            )
        return matrix

    def gradients(self, point: np.ndarray, widths: np.ndarray) -> dict[str, np.ndarray]:
        """For each scalar that the study reports, its change for `widths` in each element."""
        draws = self._draws(self._around(point, widths))
        found: dict[str, np.ndarray] = {}
        stochastic = self.study.process.random
        path = {*self.study.system.compartments, *self.study.system.flows, *self.study.observe}
        names = [
            name
            for name in self.study.reported
            if not (stochastic and path & set(self.study.inputs_of([parse(name)])))
        ]
        for name, value in draws.evaluate({name: name for name in names}).items():
            if value.shape[-1] == 1:
                slopes = _differences(value.reshape(len(value), -1)).T
                sizes = abs(value[-1].ravel())
                labels = element_names(self.study, name, value.shape[1:-1])
                rows = zip(labels, slopes, sizes, strict=True)
                found |= {k: slope for k, slope, size in rows if abs(slope).max() > 1e-8 * size}
        return found

    def plausible(self) -> np.ndarray:
        """The priors' medians, moved to where the means roughly follow the data if there are any.

        What data can identify depends on the epidemic, and the priors' own may be a very different
        one. The fit is by least squares on a scale close to the logarithm, under the priors.
        """
        assert self._prior is not None
        centre = np.quantile(self._prior, 0.5, axis=0, method="nearest")
        scales = [Scale(self._prior[:, i]) for i in self.moved]
        for i, scale in zip(self.moved, scales, strict=True):
            centre[i] = scale.value(0) if scale.piled else centre[i]
        if not (self._fitted and len(self.moved)):
            return centre

        def placed(scores: np.ndarray) -> np.ndarray:
            points = np.tile(centre, (len(scores), 1))
            points[:, self.moved] = np.transpose(list(map(Scale.value, scales, scores.T)))
            return points

        def residuals(scores: np.ndarray) -> np.ndarray:
            parts = [scores]
            for name, moments in self.moments(placed(scores)).items():
                data = self.study.series[name].values
                unit = abs(data).max() / 50 or 1
                parts.append((np.arcsinh(moments[:, 0] / unit) - np.arcsinh(data / unit)) / 0.3)
            return np.nan_to_num(np.hstack(parts), nan=1e3, posinf=1e3, neginf=-1e3)

        def jacobian(scores: np.ndarray) -> np.ndarray:
            values = residuals(scores + np.vstack([_STEP * np.eye(len(scores)), 0 * scores]))
            return (values[:-1] - values[-1]).T / _STEP

        starts: Any = np.random.default_rng(0).standard_normal((100, len(scales))).clip(-2, 2)
        starts[0] = 0
        best = starts[(residuals(starts) ** 2).sum(axis=1).argmin()]
        with contextlib.suppress(np.linalg.LinAlgError):
            best = scipy.optimize.least_squares(
                lambda z: residuals(z[None])[0], best, jacobian, (-REACH, REACH), max_nfev=30
            ).x
        return placed(best[None])[0]


def _differences(values: np.ndarray) -> np.ndarray:
    """Central differences from values at the points of `_around`."""
    count = len(values) // 2
    with np.errstate(invalid="ignore"):
        return (values[:count] - values[count:-1]) / (2 * _STEP)


def _constrained(draws: np.ndarray) -> bool:
    """Whether a prior's elements cannot move a little, each by itself."""
    totals = draws.reshape(len(draws), -1).sum(axis=1)
    return bool((draws == np.round(draws)).all() or np.ptp(totals) < 1e-9 * abs(totals).max())
