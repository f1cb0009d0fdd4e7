"""A study of agents: a population with its priors and a series, ready to calibrate."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from epibayes.agents import state
from epibayes.arrays import Seed
from epibayes.dynamics.clock import plain
from epibayes.errors import EpibayesError
from epibayes.inference.abc import fitting as agent_fitting
from epibayes.inference.abc import model as agent_model
from epibayes.inference.abc import summaries
from epibayes.inference.samplers.settings import Settings
from epibayes.inference.seeds import seed_of
from epibayes.specification.agents import SIMULATED, AgentDeclaration
from epibayes.tables import read_table
from epibayes.workflow import preflight
from epibayes.workflow.agent_fit import AgentFit
from epibayes.workflow.study import Study

if TYPE_CHECKING:
    import pymc as pm


class _NotForAgents(EpibayesError, AttributeError):
    """An AttributeError too, so that `hasattr` tells the two kinds of study apart."""


class AgentStudy(AgentDeclaration):
    """An agent model, its priors and one series. Printing it shows all of them.

    It has no likelihood that can be computed, so `fit` is approximate Bayesian computation.

    Parameters
    ----------
    population
        An `agents.Population`.
    parameters
        The simulator's values by name, 1 to 6 of them priors such as ``"Beta(alpha=2, beta=5)"``.
        Two more are the study's own: `reporting`, the share of the series that is counted (1 by
        default), and `capacity`, the beds for severe cases.
    data
        Counts by day or week, as a Series, a DataFrame or a file; see `read_table`.
    simulated
        Whether the data are simulated, which every verdict then says.
    series
        What the data count, as a series of the simulator.
    people
        The size of the real population, if it has more people than there are agents. Series are
        multiplied up to it; `initial_cases` and `lockdown_threshold` still count agents.
    start
        When the initial cases are there; by default one interval before the first row.
    days
        The days that scenarios run for.
    outcomes
        Expressions by name that scenarios report, such as ``{"peak": "max(severe)"}``.
    scenarios, published, name, title, caveats
        As in `Study`.
    """

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not (hasattr(Study, name) or name in Study.__dataclass_fields__):
            raise AttributeError(f"'AgentStudy' object has no attribute '{name}'")
        raise _NotForAgents(
            f"'{self.name}' is an agent model, and this needs the equations or the likelihood of a "
            "compartmental one. An agent study can be shown and fitted, and its fit summarized, "
            "compared and run under scenarios; epibayes.agents simulates it at given values."
        )

    @property
    def notes(self) -> list[str]:
        """What was assumed about the data."""
        what = "in each row's interval" if self.series in state.EVENTS else "at each row"
        found = [
            *[SIMULATED] * self.simulated,
            *self.data.attrs.get("notes", ()),
            f"'{self.data.columns[0]}' is fitted as the simulator's {self.series} {what}, from "
            f"initial cases at {plain(self.clock.start)}.",
        ]
        if self.clock.time(self.data.index[0]) == 0:
            found.append("The row at the start covers no simulated day, so it is left out.")
        if self.scale > 1:
            found.append(
                f"Each of the {len(self.population):,} agents stands for {self.scale:,.4g} of the "
                f"{self.people:,} people, so smaller counts are not resolved and chance is "
                "overstated."
            )
        return found

    def __repr__(self) -> str:
        labels = self.rows.labels
        span = f"{len(labels)} values, {plain(labels[0])} to {plain(labels[-1])}"
        parts: dict[str, dict[str, Any]] = {
            "Priors": self.priors,
            "Fixed": {k: f"{v:.6g}" if isinstance(v, float) else v for k, v in self.fixed.items()},
            "Observations": {self.series: f"matched on summaries; {span}"},
            "Outcomes": self.measures,
            "Scenarios": {name: s.description or repr(s) for name, s in self.scenarios.items()},
        }
        lines = [": ".join(filter(None, [self.name, self.title])), repr(self.population)]
        for title, rows in parts.items():
            width = max(map(len, rows), default=0)
            lines += [title] * bool(rows) + [f"  {k:{width}}  {v}" for k, v in rows.items()]
        return "\n".join([*lines, *(f"Note: {text}" for text in (*self.notes, *self.caveats))])

    @functools.cached_property
    def model(self) -> pm.Model:
        """A plain `pm.Model` with a `pm.Simulator`, for `pm.sample_smc`. It takes pilot runs."""
        pilot = agent_model.run_pilot(self, agent_model.PILOT_RUNS, np.random.default_rng(0))
        tolerance = summaries.default_tolerance(len(self.priors))
        return agent_model.build_model(
            self, pilot.summary(self.rows.days, self.rows.values, tolerance)
        )

    def fit(
        self,
        sampler: str | None = None,
        *,
        draws: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        seed: Seed = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **options: Any,
    ) -> AgentFit:
        """Sample the approximate posterior with SMC, by default 4 times with 500 particles.

        Parameters
        ----------
        sampler, draws, chains, cores, seed, random_seed, progressbar
            As in `Study.fit`.
        **options
            `tolerance`, in units of about one posterior sd (by default 0.4 times the root of the
            number of priors); `pilot`, the runs from which the summaries are learned;
            `index_cases`, for counting R0; and SMC's `kernel`, `threshold` and
            `correlation_threshold`.

        Returns
        -------
        AgentFit
            A `Fit` that refuses what needs equations or a likelihood.
        """
        settings = Settings(
            seed_of(seed, random_seed),
            sampler,
            draws=draws,
            tune=options.pop("tune", None),
            chains=chains,
            cores=cores,
            target_accept=options.pop("target_accept", None),
            progressbar=progressbar,
            options=options,
        )
        preflight.check_size(settings, len(self.priors))
        fit = AgentFit(self, *agent_fitting.fit(self, settings))
        fit._warn()
        return fit

    def with_data(self, data: Any, **options: Any) -> Self:
        """The same study on another series.

        Parameters
        ----------
        data
            A Series, a DataFrame or a file.
        **options
            Those of `read_table`.

        Returns
        -------
        AgentStudy
            The changed copy.
        """
        if self.simulated:
            raise EpibayesError(
                "This study's title and figures describe its simulated series. Make the study "
                "again with your data."
            )
        return self.replace(data=read_table(data, **options) if options else data)
