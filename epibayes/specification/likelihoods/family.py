"""What a family of observation error provides."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol

import numpy as np

from epibayes.arrays import Flags, Floats
from epibayes.errors import EpibayesError
from epibayes.specification.likelihoods.maths import NUMBERS, Maths, Value, tensor_maths

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# Added to a mean that must be positive, so that a count where none is expected is unlikely rather
# than impossible.
FLOOR = 1e-9


@dataclass(frozen=True)
class Setting:
    """A parameter of a family beside its mean, which is a keyword of `Observation`.

    `default` is its prior where the user gives none, or a function of the data that writes one.
    Without a default it must be given. Its range is open, unless `closed` includes `low`.
    """

    name: str
    default: str | Callable[[Floats], str] | None = None
    low: float = 0.0
    high: float = math.inf
    closed: bool = False

    def prior(self, data: Floats) -> str | None:
        """The default for these data."""
        return self.default(data) if callable(self.default) else self.default

    def holds(self, value: Value) -> Value:
        """Whether a value is in range."""
        return (value >= self.low if self.closed else value > self.low) & (value < self.high)


class Family(Protocol):
    """How observations scatter around their mean.

    A family inherits from this protocol, and writes `formula` and `draw`. The one formula serves
    NumPy, PyMC and the particle filter. Methods take the `settings` after the mean, in order.
    """

    name: ClassVar[str]
    settings: ClassVar[tuple[Setting, ...]] = ()
    counts: ClassVar[bool] = False
    positive: ClassVar[bool] = True  # whether the mean must be
    share: ClassVar[bool] = False  # whether the mean is a probability, and `trials` comes first
    joint: ClassVar[bool] = False  # whether several columns share the trials of a row
    persists: ClassVar[bool] = False  # whether its errors can be autocorrelated

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        """The log-density of `y`, from arithmetic and the functions of `m` alone."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        """Random observations."""
        raise NotImplementedError

    def log_tail(self, m: Maths, y: Value, upper: bool, mean: Value, /, *settings: Value) -> Value:
        """The log-probability of a value above `y` if `upper`, and otherwise below it.

        Censored measurements need it. Censored counts are added up from `formula`.
        """
        raise EpibayesError(f"The {self.name} likelihood cannot take censored values.")

    def unusable(self, y: Floats) -> tuple[Flags, str]:
        """Which values it cannot describe, and what it needs."""
        if self.counts:
            return (y < 0) | (y != np.round(y)), "whole numbers that are not negative"
        return (y < 0) & self.positive, "values that are not negative"

    @property
    def noise(self) -> str | None:
        """The name of the setting for its spread, if it has one."""
        return next((setting.name for setting in self.settings if setting.default), None)

    def default_noise(self, data: Floats) -> str:
        """The prior of `noise`, where the user gives none."""
        return str(next(setting.prior(data) for setting in self.settings if setting.default))

    def valid(self, mean: Value, *settings: Value) -> Value:
        """Whether the mean and the settings are in range. A failed solve has a mean of -inf."""
        holds = (mean >= 0 if self.positive else mean > -math.inf) & (
            mean <= 1 if self.share else mean < math.inf
        )
        for setting, value in zip(self.settings, settings, strict=True):
            holds = holds & setting.holds(value)
        return holds

    def guarded(self, m: Maths, y: Value, mean: Value, *settings: Value) -> Value:
        """`formula`, or -inf where its arguments are out of range."""
        return m.where(self.valid(mean, *settings), self.formula(m, y, mean, *settings), -math.inf)

    def log_density(self, y: Floats, mean: Floats, *settings: Floats) -> Floats:
        """The log-density of `y`, in NumPy."""
        with np.errstate(all="ignore"):
            return self.guarded(NUMBERS, y, mean, *settings[: len(self.settings)])

    def sample(self, rng: np.random.Generator, mean: Floats, *settings: Floats) -> Floats:
        """As `draw`, with NaN wherever the mean or a setting is out of range."""
        usable = self.valid(mean, *settings)
        stand_ins = (min(setting.low + 1, setting.high / 2) for setting in self.settings)
        safe = [np.where(usable, *pair) for pair in zip(settings, stand_ins, strict=True)]
        return np.where(usable, self.draw(rng, np.where(usable, mean, 1), *safe), np.nan)

    def distribution(self, name: str, mean: Value, /, *settings: Value, **keywords: Value) -> Value:
        """The PyMC variable. A family may name one of PyMC's own in place of this."""
        return custom_distribution(self, self.guarded, name, mean, *settings, **keywords)

    def error(self, m: Maths, y: Value, mean: Value) -> Value:
        """The part of `y` that can persist. It averages zero, so persistence moves no mean.

        For counts it is the relative error, damped where so few are expected that it is chance.
        """
        return (y - mean) / (mean + 1)

    def with_error(self, m: Maths, mean: Value, error: Value) -> Value:
        """The mean once an earlier `error` has been carried over."""
        return mean * (1 + error)

    def widened(self, noise: Value, factor: Value) -> Value:
        """The `noise` at which the variance that it adds is `factor` times as large."""
        return noise * factor**0.5


def custom_distribution(
    family: Family, log_density: Callable[..., Value], name: str, *inputs: Value, **keywords: Value
) -> TensorVariable:
    """A PyMC variable with this log-density and the family's draws."""
    import pymc as pm

    def logp(y: Value, *arguments: Value) -> Value:
        return log_density(tensor_maths(), y.astype("float64"), *arguments)

    dtype = "int64" if family.counts else "float64"
    random = functools.partial(_random, family)
    return pm.CustomDist(name, *inputs, logp=logp, random=random, dtype=dtype, **keywords)


def _random(
    family: Family, *arguments: Floats, rng: np.random.Generator, size: tuple[int, ...] | None
) -> Floats:
    shape = np.broadcast_shapes(size or (), *map(np.shape, arguments))
    return family.draw(rng, *(np.broadcast_to(value, shape) for value in arguments))


def scaled_to(data: Floats) -> str:
    """A weak prior for the size of errors in these data."""
    spread = float(np.std(data)) if len(data) else 0.0
    return f"HalfNormal(sigma={float(f'{spread or 1:.1g}'):g})"
