"""Policies and capacities that hold with a chosen probability, and results by unit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from epibayes.analysis.decisions import beds, control
from epibayes.analysis.decisions.beds import Shortage
from epibayes.analysis.decisions.control import Policy
from epibayes.analysis.decisions.control_problem import Question, is_number
from epibayes.analysis.decisions.unit_outcomes import by_unit
from epibayes.dynamics.paths import check_count
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes.units import axes
from epibayes.specification.scenarios import Scenario

if TYPE_CHECKING:
    import xarray as xr

    from epibayes.workflow.study import Study


class Decisions:
    """Policies and capacities that hold with a chosen probability, and results by unit."""

    study: Study

    if TYPE_CHECKING:

        def _draws(self) -> Draws: ...

    def control(
        self,
        parameter: str,
        outcome: str,
        cap: float,
        *,
        probability: float | None = None,
        start: Any = None,
        periods: int = 12,
        period: float = 30,
        between: Sequence[float] = (0, 1),
        scale: bool = False,
        hold: float | None = None,
        floor: float = 1,
        scenario: str | Scenario | None = None,
        draws: int = 1000,
    ) -> Policy:
        """The least restrictive piecewise-constant control that keeps an outcome under a cap.

        It minimises the mean squared restriction, with CasADi and IPOPT (the extra `control`).

        Parameters
        ----------
        parameter
            The parameter that the policy sets, or with `scale` multiplies.
        outcome, cap
            An expression with a value in each row, such as "infection" or "H", and its limit.
        probability
            For a fit, the posterior probability with which the cap holds in every row; by default
            0.95. The optimiser sees one half of the draws, and the policy is tried on the other.
        start
            When the control begins. By default where the data end or, if that is later, once the
            outcome has come under the cap.
        periods, period
            How many levels there are, and the days (or units of time) that each lasts.
        between
            The strictest level, then the level that restricts nothing. Either may be the larger.
        hold
            For how much longer the last level must keep the cap; by default one period. Otherwise
            the policy lets go just before the end.
        floor
            Infections are imported whenever fewer people than this are infected. Otherwise a policy
            can drive them to a fraction of a person, and reopen on the strength of it.
        scenario
            Other changes, under which the control acts.
        draws
            The most draws that the optimiser sees.

        Raises
        ------
        EpibayesError
            If the problem is infeasible, or the optimiser fails. The message says which.
        """
        hold = period if hold is None else hold
        change = self.study.scenario(scenario)
        question = Question(
            parameter, outcome, cap, start, periods, period, between, scale, hold, floor, change
        )
        values = self._draws()
        if len(values) == 1:
            if probability is not None:
                raise EpibayesError("One set of parameters has no probability. Use a fit.")
            return control.at_point(values, question)
        chance = _probability(0.95 if probability is None else probability)
        return control.with_probability(values, question, chance, check_count(draws, "draws"))

    def beds(
        self,
        demand: str | None = None,
        *,
        probability: float | Sequence[float] = (0.5, 0.8, 0.95),
        population: float | Sequence[float] | None = None,
        scale: Sequence[str] | None = None,
        scenario: str | Scenario | None = None,
        until: Any = None,
    ) -> pd.DataFrame:
        """The beds that suffice throughout, with a given posterior probability.

        Parameters
        ----------
        demand
            The beds in use, such as "H". By default the x of the study's outcome beds = "max(x)".
        probability, population
            One or several. By default the population is the study's.
        scale
            The initial compartments and the parameters that grow with the population; by default
            every compartment, which makes the beds proportional to it.
        scenario, until
            As in `counterfactual`. Enough beds may change the epidemic: say how in the scenario.

        Returns
        -------
        DataFrame
            By population and probability: "beds"; "mc_low" and "mc_high", its 95% Monte Carlo
            interval if the draws were independent; "per_100k"; and "still_rising", the share of
            draws that peak in the last row, and so may need more. A point has one probability, 1.
        """
        draws = self._draws()
        if axes(self.study):
            raise EpibayesError('This study has units. Use by_unit({"beds": "max(H)"}).')
        chances = [_probability(value) for value in _listed(probability)]
        return beds.needed(
            draws,
            demand or beds.default_demand(self.study),
            chances if len(draws) > 1 else [1.0],
            None if population is None else _listed(population),
            scale,
            self.study.scenario(scenario),
            until,
        )

    def shortage(
        self,
        knots: Mapping[Any, float] | pd.Series,
        demand: str | pd.Series | None = None,
        *,
        scenario: str | Scenario | None = None,
        until: Any = None,
    ) -> Shortage:
        """A bed series by PCHIP through `knots`, and the periods in which demand exceeds it.

        Parameters
        ----------
        knots
            Beds by date.
        demand
            An expression, as in `beds`, or an observed series.
        scenario, until
            As in `counterfactual`, for an expression.
        """
        if isinstance(demand, pd.Series):
            if scenario is not None or until is not None:
                raise EpibayesError("An observed demand takes no scenario and no `until`.")
            name, (values, index) = str(demand.name or "demand"), beds.observed(demand)
        else:
            draws, change = self._draws(), self.study.scenario(scenario)
            name, index = demand or beds.default_demand(self.study), draws.rows(change, until)
            beds.supply(knots, index, self.study.clock)  # a mistake shows before the simulation
            values = beds.demanded(draws, name, change, index)
        return beds.shortage(name, values, index, knots, self.study.clock)

    def by_unit(
        self,
        outcomes: Mapping[str, str],
        scenario: str | Scenario | None = None,
        *,
        until: Any = None,
        draws: int | None = None,
        units: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """Outcomes within each unit of a study that has units, over (draw, unit).

        `outcomes` are expressions by name, such as ``{"peak": "max(I)"}``. Dates come as dates, NaT
        for never. `draws` limits the draws, evenly spread, and `units` the units.
        """
        chosen = self._draws().thinned(None if draws is None else check_count(draws, "draws"))
        return by_unit(chosen, outcomes, self.study.scenario(scenario), until, units)


def _listed(values: Any) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else None
    if listed == []:
        raise EpibayesError("Give at least one probability, and at least one population.")
    return listed or [values]


def _probability(value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise EpibayesError(f"A probability lies between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)
