"""What can be asked alike of a posterior and of a single point."""

from __future__ import annotations

import abc
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import pandas as pd
import xarray as xr

from epibayes.analysis.decisions import beds, control, counterfactuals, sensitivity, surfaces
from epibayes.analysis.decisions.beds import Shortage
from epibayes.analysis.decisions.control import Policy
from epibayes.analysis.decisions.control_problem import Question, is_number
from epibayes.analysis.decisions.outcomes import as_dates, kind_of, outcomes_of
from epibayes.analysis.decisions.unit_outcomes import by_unit
from epibayes.arrays import Moment, Workers
from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.parsing import parse
from epibayes.dynamics.paths import check_count
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.simulation.labels import by_chain, labelled
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario
from epibayes.specification.units import axes

StudyT = TypeVar("StudyT", bound=Declaration)


class Estimate(abc.ABC, Generic[StudyT]):
    """A study with values for its parameters. None of its methods compiles a PyMC model."""

    study: StudyT
    _chains: int

    @abc.abstractmethod
    def _draws(self) -> Draws: ...

    def _evaluate(self, expression: str, scenario: Any, until: Moment | None) -> xr.DataArray:
        draws, change = self._draws(), self.study.scenario(scenario)
        index = draws.rows(change, until)
        value = counterfactuals.ready(draws, change, index).evaluate(
            {"x": expression}, change, index
        )
        return labelled(self.study, parse(expression), value["x"], index, self._chains).rename(
            expression
        )

    def counterfactual(
        self,
        scenario: str | Scenario | Sequence[str] | Mapping[str, Scenario] | None = None,
        *,
        outcomes: Mapping[str, str] | None = None,
        until: Moment | None = None,
        **changes: Any,
    ) -> pd.DataFrame:
        """Simulate every draw again under a change.

        Parameters
        ----------
        scenario
            A `Scenario`, the name of one of the study's, a list of names, or scenarios by label.
            With neither this nor `changes`, all of the study's.
        outcomes
            Expressions by name, such as ``{"peak": "max(I)"}``; by default the study's.
        until
            The last date simulated.
        **changes
            Arguments of `Scenario`, such as ``scale={"beta": 0.5}, start="2022-03-20"``. They are
            made on top of `scenario`; a `start` or an `end` alone dates `scenario` itself.

        Returns
        -------
        DataFrame
            For each scenario and outcome, four quantities: "baseline", "scenario", their paired
            "difference" (scenario less baseline) and the share "averted". If some outcomes are not
            plain numbers, "kind" says which. A probability is in "mean". A date is in "date_q2.5",
            "date_median" and "date_q97.5", which are NaT if it lies beyond the last row, and
            "never" is the share of draws in which it does. A scenario with `given` has further
            rows, labelled like "no-aerosol | share 0.2 to 0.4".
        """
        chosen = self._scenarios(scenario, changes)
        measures = self.study.measures if outcomes is None else outcomes
        return counterfactuals.counterfactuals(self._draws(), chosen, measures, until)

    def _scenarios(self, which: Any, changes: Mapping[str, Any]) -> dict[str, Scenario]:
        extra = Scenario.from_dict(changes)
        if which is None:
            which = Scenario() if changes else self.study.scenarios
        if isinstance(which, Scenario):
            which = {which.description or "custom": which}
        names = [which] if isinstance(which, str) else which
        chosen = which if isinstance(which, Mapping) else {name: name for name in names}
        if not chosen:
            raise EpibayesError("The study has no named scenarios. Say what to set or scale.")
        return {k: surfaces.combined(self._scenario(v), extra) for k, v in chosen.items()}

    def _scenario(self, which: str | Scenario | None) -> Scenario:
        return self.study.scenario(which) or Scenario()

    def outcomes(
        self,
        scenario: str | Scenario | None = None,
        *,
        outcomes: Mapping[str, str] | None = None,
        until: Moment | None = None,
    ) -> xr.Dataset:
        """Each outcome in every draw, as fitted or under a scenario.

        Parameters
        ----------
        scenario, outcomes, until
            As in `counterfactual`, but with no scenario the outcomes are as fitted.

        Returns
        -------
        Dataset
            Over (chain, draw). Dates are dates, NaT for never, and events are 1 or 0.
        """
        import xarray as xr

        draws, change = self._draws(), self.study.scenario(scenario)
        index = draws.rows(change, until)
        measures = self.study.measures if outcomes is None else outcomes
        found = outcomes_of(counterfactuals.ready(draws, change, index), measures, change, index)
        variables = {}
        for name, values in found.items():
            kind = kind_of(self.study, measures[name])
            shown = as_dates(self.study.clock, values) if kind == "date" else values
            variables[name] = by_chain(shown, self._chains, (), {}).assign_attrs(kind=kind)
        return xr.Dataset(variables)

    def surface(
        self,
        over: Mapping[str, Iterable[Any]],
        scenario: str | Scenario | Callable[..., Scenario] | None = None,
        *,
        outcomes: Mapping[str, str] | None = None,
        until: Moment | None = None,
        draws: int | None = None,
        executor: Workers = 1,
        directory: str | os.PathLike[str] | None = None,
        progressbar: bool = True,
        **changes: Any,
    ) -> xr.Dataset:
        """Outcomes over a grid of scenarios. Memory does not grow with the grid.

        Parameters
        ----------
        over
            Values for one or two settings. A setting is a parameter to set, "start", "end",
            "shift", "scale.PARAMETER", "initial.COMPARTMENT" or "move.DATE".
        scenario
            A scenario that every cell starts from. Or a function that takes the settings by name,
            whatever they are called, and returns the cell's scenario.
        outcomes, until, **changes
            As in `counterfactual`.
        draws
            Use only so many draws, evenly spread.
        executor, directory
            Where the cells are run, by default in this process, and where finished ones are kept:
            see `epibayes.batches.run_batch`.
        progressbar
            Whether to show progress.

        Returns
        -------
        Dataset
            A variable for each outcome, over the settings and "statistic" (mean, sd, q2.5, median,
            q97.5), with its "kind" as an attribute. A probability has no statistic. A date's
            quantiles are dates, and NAME_never is the share of draws that have none.
        """
        if draws is not None and (
            isinstance(draws, bool) or not isinstance(draws, int) or draws < 1
        ):
            raise EpibayesError(f"draws must be a whole number above 0, not {draws!r}.")
        extra = Scenario.from_dict(changes)
        if callable(scenario):
            build = lambda **settings: _followed(scenario(**settings), extra)  # noqa: E731
        else:
            build = surfaces.varied(self.study, self._scenario(scenario), extra)
        measures = self.study.measures if outcomes is None else outcomes
        chosen = self._draws().thinned(draws)
        return surfaces.surface(
            chosen, over, build, measures, until, executor, directory, progressbar
        )

    def sensitivity(
        self,
        of: str | None = None,
        parameters: Iterable[str] | None = None,
        *,
        date: Moment | None = None,
    ) -> pd.DataFrame:
        """The percentage change in a quantity for a 1% change in each parameter.

        Parameters
        ----------
        of
            An expression for one number. By default the reproduction number with everyone
            susceptible: in the row `date`, or else R0.
        parameters
            By default those of the system's rates. One that varies is scaled at all times.
        date
            The row in which a quantity that changes in time is taken.

        Returns
        -------
        DataFrame
            The index of each parameter, with its 95% credible interval.
        """
        names = self._parameters(parameters)
        return sensitivity.indices(self._draws(), self._quantity(of, date), names)

    def threshold(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        of: str | None = None,
        level: float = 1.0,
        date: Moment | None = None,
    ) -> pd.DataFrame:
        """The value of each parameter, alone, at which a quantity equals `level`.

        Parameters
        ----------
        parameters, of, date
            As in `sensitivity`.
        level
            The value that the quantity is to have. By default the reproduction number is to be 1.

        Returns
        -------
        DataFrame
            By parameter. The column "reachable" is the share of draws that have such a value.
        """
        when = f"'{plain(self.study.timeline.index[0] if date is None else date)}'"
        quantity, names = self._quantity(of, date), self._parameters(parameters)
        return sensitivity.thresholds(self._draws(), quantity, float(level), names, when)

    def _parameters(self, names: str | Iterable[str] | None) -> list[str]:
        if names is None:
            return [name for name in self.study.system.parameters if name != "t"]
        return [names] if isinstance(names, str) else list(names)

    @staticmethod
    def _quantity(of: str | None, date: Moment | None) -> str:
        return (of or "R0") if date is None else f"at({of or 'R_control'}, '{plain(date)}')"

    def control(
        self,
        parameter: str,
        outcome: str,
        cap: float,
        *,
        probability: float | None = None,
        start: Moment | None = None,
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
        scale
            Whether the levels multiply the parameter, instead of replacing it.

        Returns
        -------
        Policy
            The levels, and how well they hold the cap.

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
        until: Moment | None = None,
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
        until: Moment | None = None,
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

        Returns
        -------
        Shortage
            The supply, the demand and the periods of shortage.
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
        until: Moment | None = None,
        draws: int | None = None,
        units: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """Outcomes within each unit of a study that has units.

        Parameters
        ----------
        outcomes
            Expressions by name, such as ``{"peak": "max(I)"}``.
        scenario
            A `Scenario`, or the name of one of the study's.
        until
            The last date simulated; by default the scenario's or the study's end.
        draws
            Use only so many draws, evenly spread.
        units
            The labels of the units; by default all.

        Returns
        -------
        Dataset
            Each outcome over (draw, unit). Dates come as dates, NaT for never.
        """
        chosen = self._draws().thinned(None if draws is None else check_count(draws, "draws"))
        return by_unit(chosen, outcomes, self.study.scenario(scenario), until, units)


def _followed(first: Any, extra: Scenario) -> Scenario:
    if not isinstance(first, Scenario):
        raise EpibayesError(f"The function must return a Scenario, not {first!r}.")
    return surfaces.combined(first, extra)


def _listed(values: Any) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else None
    if listed == []:
        raise EpibayesError("Give at least one probability, and at least one population.")
    return listed or [values]


def _probability(value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise EpibayesError(f"A probability lies between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)
