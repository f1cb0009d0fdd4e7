"""A figure that a paper reported, and how to compute its counterpart."""

from __future__ import annotations

import dataclasses
import decimal
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from epibayes.errors import EpibayesError, nearest
from epibayes.specification.records import to_record
from epibayes.specification.scenarios import Scenario

RELATIONS = ("=", "<", ">")


@dataclass(frozen=True, eq=False)
class Published:
    """One published number.

    Parameters
    ----------
    name
        What it is called in tables.
    value
        The number as printed. Its last digit sets its precision, so quote it to keep a trailing
        zero ("0.80") or to drop some ("1.4e5").
    expression
        How to compute it from the study; by default `name`.
    source
        Where in the paper it stands.
    interval
        The published interval, if there is one.
    sd, mc_error, geweke
        The published standard deviation, Monte Carlo error and Geweke p-value, if there are any.
    scenario
        The scenario under which it holds: a name or a `Scenario`.
    relation
        "<" or ">" if the paper gives only a bound.
    note
        What is known about a discrepancy.
    caveat
        Why agreement with it is no independent check, such as a prior centred on it. Every table
        and plot marks such a figure with a dagger.
    estimate
        Whether it is a fitted parameter. Those are inputs to `reproduce`, not results of it.
    """

    name: str
    value: float | str
    expression: str | None = None
    source: str = ""
    _: dataclasses.KW_ONLY
    interval: Sequence[float] | None = None
    sd: float | None = None
    mc_error: float | None = None
    geweke: float | None = None
    scenario: str | Scenario | None = None
    relation: str = "="
    note: str = ""
    caveat: str = ""
    estimate: bool = False

    def __post_init__(self) -> None:
        try:
            bounds = None if self.interval is None else tuple(map(float, self.interval))
            valid = decimal.Decimal(str(self.value)).is_finite()
        except (ArithmeticError, TypeError, ValueError):
            bounds, valid = None, False
        if not valid or (bounds is not None and (len(bounds) != 2 or bounds[0] > bounds[1])):
            raise EpibayesError(
                f"The published figure '{self.name}' needs a number as its value, and as its "
                "interval, if any, two numbers with the lower first."
            )
        for key in ("sd", "mc_error", "geweke"):
            value = getattr(self, key)
            if value is not None and not (isinstance(value, int | float) and value >= 0):
                raise EpibayesError(
                    f"The {key} of the published figure '{self.name}' must be a number that is not "
                    f"negative, not {value!r}."
                )
        if self.relation not in RELATIONS:
            raise EpibayesError(
                f"'{self.relation}' is no relation. {nearest(self.relation, RELATIONS)}"
            )
        object.__setattr__(self, "interval", bounds)
        if isinstance(self.scenario, dict):
            object.__setattr__(self, "scenario", Scenario.from_dict(self.scenario))

    @property
    def number(self) -> float:
        """The value."""
        return float(self.value)

    @property
    def rounding(self) -> float:
        """Half a unit of the last printed digit."""
        return 0.5 * 10.0 ** int(decimal.Decimal(str(self.value)).as_tuple().exponent)

    @property
    def formula(self) -> str:
        """The expression that computes it."""
        return self.expression or self.name

    def to_dict(self) -> dict[str, Any]:
        """The figure as plain data.

        Returns
        -------
        dict
            It can be written as JSON.
        """
        record = to_record(self)
        if isinstance(self.scenario, Scenario):
            record["scenario"] = self.scenario.to_dict()
        return record
