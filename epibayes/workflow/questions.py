"""What can be asked alike of a posterior and of a single point."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from epibayes.analysis.decisions import counterfactuals, sensitivity, surfaces
from epibayes.analysis.decisions.outcomes import as_dates, kind_of, outcomes_of
from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.simulation.labels import by_chain, labelled
from epibayes.specification.scenarios import Scenario

if TYPE_CHECKING:
    import xarray as xr

    from epibayes.workflow.study import Study


class Questions:
    """Methods that simulate from a set of draws. None of them compiles a PyMC model."""

    study: Study
    _chains: int

    def _draws(self) -> Draws:
        raise NotImplementedError

    def _evaluate(self, expression: str, scenario: Any, until: Any) -> xr.DataArray:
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
        until: Any = None,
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
        until: Any = None,
    ) -> xr.Dataset:
        """Each outcome in every draw, as fitted or under a scenario.

        Dates are dates, NaT for never, and events are 1 or 0. Arguments are as in `counterfactual`.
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
        until: Any = None,
        draws: int | None = None,
        executor: Any = 1,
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
        self, of: str | None = None, parameters: Iterable[str] | None = None, *, date: Any = None
    ) -> pd.DataFrame:
        """The percentage change in a quantity for a 1% change in each parameter.

        Parameters
        ----------
        of
            An expression for one number. By default the reproduction number with everyone
            susceptible: in the row `date`, or else R0.
        parameters
            By default those of the system's rates. One that varies is scaled at all times.
        """
        names = self._parameters(parameters)
        return sensitivity.indices(self._draws(), self._quantity(of, date), names)

    def threshold(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        of: str | None = None,
        level: float = 1.0,
        date: Any = None,
    ) -> pd.DataFrame:
        """The value of each parameter, alone, at which a quantity equals `level`.

        By default that is where the reproduction number is 1; `of` and `date` are as in
        `sensitivity`. The column "reachable" is the share of draws that have such a value.
        """
        when = f"'{plain(self.study.timeline.index[0] if date is None else date)}'"
        quantity, names = self._quantity(of, date), self._parameters(parameters)
        return sensitivity.thresholds(self._draws(), quantity, float(level), names, when)

    def _parameters(self, names: str | Iterable[str] | None) -> list[str]:
        if names is None:
            return [name for name in self.study.system.parameters if name != "t"]
        return [names] if isinstance(names, str) else list(names)

    @staticmethod
    def _quantity(of: str | None, date: Any) -> str:
        return (of or "R0") if date is None else f"at({of or 'R_control'}, '{plain(date)}')"


def _followed(first: Any, extra: Scenario) -> Scenario:
    if not isinstance(first, Scenario):
        raise EpibayesError(f"The function must return a Scenario, not {first!r}.")
    return surfaces.combined(first, extra)
