"""The declaration of a compartmental system."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epibayes.arrays import Moment, Seed
from epibayes.dynamics import printing
from epibayes.dynamics.erlang import staged
from epibayes.dynamics.flows import FlowNetwork, among
from epibayes.dynamics.next_generation import NextGeneration
from epibayes.dynamics.paths import Method, Path, table
from epibayes.dynamics.setting import Setting
from epibayes.dynamics.sharing import spread
from epibayes.dynamics.solvers.codegen import EULER
from epibayes.dynamics.solvers.kernel import Kernel
from epibayes.dynamics.solvers.rk4 import kernel_of
from epibayes.dynamics.stochastic.noise import expected
from epibayes.dynamics.stochastic.simulator import Chain
from epibayes.dynamics.strata import stratified
from epibayes.errors import EpibayesError

if TYPE_CHECKING:
    import pandas as pd


class System(FlowNetwork):
    """Compartments and the named flows between them.

    A name in a rate is a compartment, a term or a parameter, except `t`, the time since the start.
    ``amount * pulse(time)`` in a rate moves that amount at once.

    Parameters
    ----------
    flows, **named
        "source -> target: total rate" by name. An empty side is an inflow or an outflow.
    infected
        The compartments that carry infection. Needed for reproduction numbers.
    where
        Names for expressions that rates share, such as ``{"N": "S + I + R"}``.
    new_infections
        The flows that create infections; by default those from an uninfected compartment into an
        infected one.
    signed
        Compartments that may be negative. For any other, a negative value is a failed solve.
    noise
        How a flow is drawn in the chain, such as ``{"infection": "poisson"}``: "hazard" (the
        default for an exit), "poisson" (for an inflow), "probability", "none", or
        "gamma(sigma)" for white noise on its rate.
    parts
        Filled in by `stratify` and `erlang`: the names that a value is shared out to.

    Attributes
    ----------
    compartments, parameters
        Their names, in the order of first use.
    flows, where
        The parsed flows and terms, by name.

    Examples
    --------
    >>> import epibayes as eb
    >>> sir = eb.System(
    ...     infection="S -> I: beta * S * I / N", recovery="I -> R: gamma * I", infected=["I"]
    ... )
    >>> sir.compartments, sir.parameters
    (('S', 'I', 'R'), ('beta', 'N', 'gamma'))
    """

    @functools.cached_property
    def kernel(self) -> Kernel:
        """The compiled fixed steps of the ODE."""
        self.refuse_pulses("Fixed steps")
        return kernel_of(self.equations)

    @functools.cached_property
    def map_kernel(self) -> Kernel:
        """The compiled map that moves each flow's expected count in each step of the chain."""
        self.refuse_pulses("A map")
        return Kernel.of(expected(self), EULER)

    @functools.cached_property
    def chain(self) -> Chain:
        """The compiled simulator of the chain."""
        return Chain.of(self)

    @functools.cached_property
    def events(self) -> Chain:
        """The compiled simulator of single events in continuous time."""
        return Chain.of(self, continuous=True)

    @functools.cached_property
    def next_generation(self) -> NextGeneration:
        """The next-generation matrix."""
        return NextGeneration(self)

    def solve(
        self,
        times: Iterable[Any],
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any],
        *,
        start: Moment | None = None,
        steps: float | None = None,
        changes_at: str = "end",
        process: str = "ode",
        solver: str | None = None,
        tolerance: float | None = None,
    ) -> Path:
        """Solve the system inside a PyMC model, with exact gradients.

        Parameters
        ----------
        times
            Dates or plain times. A date stands for the end of that day.
        initial
            The state at `start`. Compartments left out start at 0.
        parameters
            Each is a number, a tensor, a schedule such as `stages`, or a vector with one
            value for the interval that ends at each time. A Series is read by its own dates.
        start
            When `initial` holds; by default one interval before the first time.
        steps
            Fixed steps per day or unit of time. A map or a chain takes 1 by default.
        changes_at
            Whether a schedule's dates mean the "end" or the "start" of that day.
        process
            "ode", or "discrete" (also called "map") for the chain's expected flows, step by step.
        solver
            "auto", "explicit", "stiff", "rk4" or "sunode". The default is "auto", which controls
            its error, or "rk4" if `steps` is given.
        tolerance
            The relative error allowed in a step, by default 1e-8.

        Returns
        -------
        Path
            ``path["I"]`` is a compartment at each time, and ``path["infection"]`` a flow's total
            since the time before. A solve that fails is -inf throughout.

        Examples
        --------
        >>> import epibayes as eb
        >>> import pymc as pm
        >>> decay = eb.System(loss="A -> : k * A")
        >>> with pm.Model():
        ...     path = decay.solve([1, 2, 3], {"A": 100}, {"k": pm.HalfNormal("k")})
        ...     lost = pm.Poisson("lost", path["loss"], observed=[41, 22, 15])
        """
        setting = Setting(self, times, initial, parameters, start, changes_at)
        return Path(setting, self, Method(process, steps, solver, tolerance))

    def simulate(
        self,
        times: Iterable[Any],
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any],
        *,
        start: Moment | None = None,
        steps: float | None = None,
        changes_at: str = "end",
        process: str = "ode",
        solver: str | None = None,
        tolerance: float | None = None,
        draws: int | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Run the system from plain numbers.

        Parameters
        ----------
        times
            Dates or plain times. A date stands for the end of that day.
        initial
            The state at `start`. Compartments left out start at 0.
        parameters
            Each is a number, a schedule such as `stages`, or a vector with one
            value for the interval that ends at each time. A Series is read by its own dates.
        start
            When `initial` holds; by default one interval before the first time.
        steps
            Fixed steps per day or unit of time. A map or a chain takes 1 by default.
        changes_at
            Whether a schedule's dates mean the "end" or the "start" of that day.
        process
            "ode"; "discrete" (or "map") for the chain's expected flows; "stochastic" (or "chain")
            for random counts in steps; or "gillespie" for single events in continuous time.
        solver
            "auto", "explicit", "stiff", "rk4" or "sunode". The default is "auto", which controls
            its error, or "rk4" if `steps` is given.
        tolerance
            The relative error allowed in a step, by default 1e-8.
        draws
            How many paths of a chain to draw, under an outer index. By default there is one.
        seed
            For a chain.

        Returns
        -------
        pandas.DataFrame
            Each compartment and term at each time, and each flow's total since the time before.
            Its `attrs` record the process and the width of the longest step.

        Examples
        --------
        >>> import epibayes as eb
        >>> decay = eb.System(loss="A -> : k * A", top_up=" -> A: 50 * pulse(1.5)")
        >>> decay.simulate([1, 2], {"A": 100}, {"k": 0.5})["A"].round(2).tolist()
        [60.65, 75.73]
        """
        setting = Setting(self, times, initial, parameters, start, changes_at)
        return table(setting, self, Method(process, steps, solver, tolerance), draws, seed)

    def stratify(
        self,
        strata: Sequence[Any],
        *,
        vary: Sequence[str] = (),
        mixing: Mapping[str, Any] | None = None,
    ) -> System:
        """The system repeated over patches or groups: S becomes S_young, S_old and their sum.

        In stratum i, a rate's ``mix(C, x)`` is the sum over j of C[i, j] times x in stratum j.

        Parameters
        ----------
        strata
            The labels. In names, "0-17" is written 0_17, "65+" is 65_plus and "<5" is under_5.
        vary
            The parameters that have a value for each stratum. The others are shared.
        mixing
            Matrices of numbers or expressions to write into the rates, or None for one that stays
            a parameter. By default every matrix stays a parameter. If `mixing` is given, those
            that it leaves out wait for a further call.

        Returns
        -------
        System
            A new system, which can be stratified again.

        Examples
        --------
        >>> import epibayes as eb
        >>> si = eb.System(infection="S -> I: S * mix(C, I)")
        >>> si.stratify(["0-64", "65+"]).compartments
        ('S_0_64', 'I_0_64', 'S_65_plus', 'I_65_plus')
        """
        vary = among(vary, [p for p in self.parameters if p != "t"], "vary", "parameter")
        return System.assembled(**stratified(self, strata, vary, mixing))

    def erlang(self, stages: Mapping[str, int], *, competing: Sequence[str] = ()) -> System:
        """The system with Erlang-distributed stays of unchanged mean.

        Parameters
        ----------
        stages
            The number of stages by compartment. With ``{"E": 3}``, E becomes E_1, E_2, E_3 and
            their sum, and its exits leave the last stage in unchanged proportions.
        competing
            Exits, such as death, that leave every stage instead.

        Returns
        -------
        System
            A new system.
        """
        if not isinstance(stages, Mapping):
            raise EpibayesError('erlang() takes the stages by compartment, such as {"E": 3}.')
        competing = among(competing, self.flows, "competing", "flow")
        system = self
        for name in among(stages, self.compartments, "erlang()", "compartment"):
            system = System.from_dict(staged(system, name, stages[name], competing))
        return system

    def spread(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Parameters or an initial state under the flat names of strata and stages.

        Parameters
        ----------
        values
            By name. A vector, a matrix or a mapping by label is shared out over strata, and a
            compartment with stages starts in its first.

        Returns
        -------
        dict
            By flat name. A parameter written as text keeps its name, and the strata index it.
        """
        return spread(self, values)

    def reproduction_number(
        self,
        parameters: Mapping[str, Any],
        state: Mapping[str, Any] | None = None,
        *,
        process: str = "ode",
        steps: float | None = None,
    ) -> Any:
        """The spectral radius of the next-generation matrix.

        Parameters
        ----------
        parameters
            Numbers, tensors, vectors or `stages`.
        state
            The uninfected compartments. By default everyone is susceptible.
        process
            "ode"; or "map" or "chain" for the number of the process in discrete steps.
        steps
            Those steps per unit of time, by default 1.

        Returns
        -------
        float, array or tensor
            One value for each stage if parameters have `stages`, or for each element if they are
            vectors. It is a tensor if any input is.
        """
        given = self.spread(parameters), state and self.spread(state)
        return self.next_generation.by_stage(*given, process, steps)

    def __repr__(self) -> str:
        return printing.text(self)

    def latex(self) -> str:
        """The differential equations, typeset.

        Returns
        -------
        str
            A LaTeX `aligned` environment.
        """
        return printing.latex(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> System:
        """The inverse of `to_dict`.

        Parameters
        ----------
        data
            What `to_dict` returned, in this or an earlier release.

        Returns
        -------
        System
            The system.
        """
        options = dict(data)
        if recipe := options.pop("strata", None):
            system = cls.from_dict(recipe["base"])
            for call in recipe["calls"]:
                system = system.stratify(**call)
            if not options or system.written_out() == options:  # or else someone has edited it
                return system
        return cls(options.pop("flows"), **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return System.from_dict, (self.to_dict(),)
