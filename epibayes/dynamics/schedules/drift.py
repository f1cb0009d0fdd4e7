"""Parameters that drift, as a user declares them. A study lays them over its rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import Backend
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules.base import Dates, Operand, Resolve, Schedule, is_number
from epibayes.errors import EpibayesError

_RANGES = {"log": (0, np.inf), "logit": (0, 1), "linear": (-np.inf, np.inf)}


@dataclass(frozen=True, eq=False, repr=False)
class Drift(Schedule):
    """A parameter whose path is estimated. Its `parts` may be priors, and the first is a level."""

    parts: ClassVar[tuple[str, ...]]
    date_field = "start"

    _: dataclasses.KW_ONLY
    every: float = 7
    start: Dates = ()
    scale: str = "log"
    units: str | None = None

    def __post_init__(self) -> None:
        if self.start is None:
            object.__setattr__(self, "start", ())
        super().__post_init__()
        if len(self.start) > 1:
            raise EpibayesError(f"{self.kind}() takes one date as its start. Remove the others.")
        self._check_positive("every")
        self._check_choice("scale", _RANGES)
        if self.units is not None:
            self._check_choice("units", ("shared", "each"))
        level, (low, high) = getattr(self, self.parts[0]), _RANGES[self.scale]
        if is_number(level) and not low < level < high:
            raise EpibayesError(
                f"A walk on the {self.scale} scale cannot leave {level}. Give another "
                f'{self.parts[0]} value, or scale="linear".'
            )
        for key in {"sigma", "length"}.intersection(self.parts):
            if is_number(value := getattr(self, key)) and not value > 0:
                raise EpibayesError(f"In {self.kind}(), {key} must be above zero, not {value}.")

    def _arguments(self) -> dict[str, Any]:
        given = {key: getattr(self, key) for key in self.parts} | super()._arguments()
        return {key: value for key, value in given.items() if key != "start" or value}

    def operands(self) -> Iterator[Operand]:
        """None: a study reads the parts, which unlike other schedules' operands may be priors."""
        return iter(())

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        raise EpibayesError(
            f"{self.kind}() has steps to estimate, so it must be a parameter of a study by itself. "
            "Give it a name there, and use that name here."
        )


@dataclass(frozen=True, eq=False, repr=False, init=False)
class RandomWalk(Drift):
    """A parameter of a study that takes a normal step `every` so many days, and glides between.

    For ``beta``, the study gains the priors ``beta_steps`` (one for each step in the fitted
    period) and, where they are priors, ``beta_initial`` and ``beta_sigma``. Beyond the
    fitted period each draw takes new steps, so forecasts and scenarios grow less certain.

    Parameters
    ----------
    initial
        Its value until `start`: a number, an expression or a prior.
    sigma
        The sd of one step: a number, an expression or a prior.
    every
        The days, or units of time, that a step takes.
    start
        The date on which it begins to move; by default the study's start.
    scale
        It walks on the "log" scale, for rates; "logit", for shares; or "linear".
    units
        In a study with units: "shared" for one path common to all, or "each" for a path in each
        unit. Left out, the steps are shared, and the study says so.

    Examples
    --------
    >>> import epibayes as eb
    >>> beta = eb.random_walk("LogNormal(mu=log(0.4), sigma=0.5)", every=7)
    """

    initial: Operand
    sigma: Operand = "HalfNormal(sigma=0.2)"
    kind = "random_walk"
    parts = ("initial", "sigma")

    def __init__(
        self,
        initial: Operand,
        sigma: Operand = "HalfNormal(sigma=0.2)",
        every: float = 7,
        start: Dates = (),
        scale: str = "log",
        *,
        units: str | None = None,
    ) -> None:
        object.__setattr__(self, "initial", initial)
        object.__setattr__(self, "sigma", sigma)
        Drift.__init__(self, every=every, start=start, scale=scale, units=units)


@dataclass(frozen=True, eq=False, repr=False)
class Spline(Drift):
    """A smooth drift: a cubic B-spline whose coefficients take a random walk (a P-spline).

    Parameters
    ----------
    initial
        Its value until `start`: a number, an expression or a prior.
    sigma
        The sd of the step from one coefficient to the next: a number, an expression or a prior.
    every
        The days, or units of time, between knots.
    start, scale, units
        As in `random_walk`.
    """

    initial: Operand
    sigma: Operand = "HalfNormal(sigma=0.2)"
    kind = "spline"
    parts = ("initial", "sigma")


@dataclass(frozen=True, eq=False, repr=False)
class Autoregression(Drift):
    """A drift that returns toward its mean: x[k] = phi * x[k - 1] + a normal step.

    x is the departure from `mean` on the chosen scale. It starts from its stationary distribution.

    Parameters
    ----------
    mean
        The value that it returns to: a number, an expression or a prior. It may vary in time.
    sigma
        The sd of one step: a number, an expression or a prior.
    phi
        The share of a departure that is left after one step, above -1 and below 1.
    every, start, scale, units
        As in `random_walk`.

    Examples
    --------
    >>> import epibayes as eb
    >>> beta = eb.autoregression("LogNormal(mu=log(0.4), sigma=0.5)", phi=0.8)
    """

    mean: Operand
    sigma: Operand = "HalfNormal(sigma=0.2)"
    phi: Operand = "Beta(alpha=4, beta=2)"
    kind = "autoregression"
    parts = ("mean", "sigma", "phi")

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_number(self.phi) and not -1 < self.phi < 1:
            raise EpibayesError(
                f"In autoregression(), phi must be above -1 and below 1, not {self.phi}. For 1, "
                "use a random_walk."
            )


@dataclass(frozen=True, eq=False, repr=False)
class GaussianProcess(Drift):
    """A stationary Gaussian process, in the Hilbert-space form of Solin and Särkkä (2020).

    Parameters
    ----------
    mean
        The value that it varies around: a number, an expression or a prior. It may vary in time.
    sigma
        The sd of its departures from the mean, on the chosen scale.
    length
        Its length scale, in days or units of time. By default it has a lognormal prior around four
        times `every`.
    kernel
        "matern32", "matern52" or "squared-exponential".
    margin
        How far the basis reaches beyond each end of the fitted period. It should be twice the
        longest plausible length. By default it is twice a fixed length, or 16 times `every`.
    every
        The finest detail that it resolves. It should be half the shortest plausible length.
    start, scale, units
        As in `random_walk`.
    """

    mean: Operand
    sigma: Operand = "HalfNormal(sigma=0.5)"
    length: Operand = None
    kernel: str = "matern32"
    margin: float | None = None
    kind = "gaussian_process"
    parts = ("mean", "sigma", "length")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("kernel", ("matern32", "matern52", "squared-exponential"))
        if self.margin is not None:
            self._check_positive("margin")
        if self.length is None:
            prior = f"LogNormal(mu=log({4 * self.every:g}), sigma=0.4)"
            object.__setattr__(self, "length", prior)
