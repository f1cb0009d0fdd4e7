"""The declaration of a compartmental system."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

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

    >>> sir = System(infection="S -> I: beta * S * I / N", recovery="I -> R: gamma * I",
    ...              infected=["I"])

    Every other name in a rate is a parameter, except `t`, the time since the start.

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
        default for an exit), "poisson" (for an inflow), "probability" or "none".
    parts
        Filled in by `stratify` and `erlang`: the names that a value is shared out to.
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
        start: Any = None,
        steps: float | None = None,
        changes_at: str = "end",
        process: str = "ode",
        solver: str | None = None,
        tolerance: float | None = None,
    ) -> Path:
        """Solve the system inside a PyMC model, with exact gradients.

        ``path["I"]`` is a compartment at each time, and ``path["infection"]`` a flow's total since
        the time before. A solve that fails is -inf throughout.

        Parameters
        ----------
        times
            Dates or plain times. A date stands for the end of that day.
        initial
            The state at `start`. Compartments left out start at 0.
        parameters
            Each is a number, a PyTensor scalar, a schedule such as `stages`, or a vector with one
            value for the interval that ends at each time.
        start
            When `initial` holds; by default one interval before the first time.
        steps
            Steps per day or unit of time: 8 for the ODE, where `Path.check_steps` tests the
            choice, and 1 otherwise.
        changes_at
            Whether a schedule's dates mean the "end" or the "start" of that day.
        process
            "ode", or "discrete" (also called "map") for the chain's expected flows, step by step.
        """
        setting = Setting(self, times, initial, parameters, start, changes_at)
        return Path(setting, self, Method(process, steps, solver, tolerance))

    def simulate(
        self,
        times: Iterable[Any],
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any],
        *,
        start: Any = None,
        steps: float | None = None,
        changes_at: str = "end",
        process: str = "ode",
        solver: str | None = None,
        tolerance: float | None = None,
        draws: int | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Like `solve`, for plain numbers: a table of compartments, flow totals and terms.

        By default an ODE's steps are halved until the result holds to about seven digits.
        `process` may also be "stochastic" (also called "chain") or, in continuous time,
        "gillespie": one random path, or `draws` of them under an outer index.
        The table's `attrs` record the process and the width of its longest step.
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
        vary
            The parameters that have a value for each stratum. The others are shared.
        mixing
            Matrices of numbers or expressions to write into the rates, or None for one that stays
            a parameter. By default every matrix stays a parameter. If `mixing` is given, those
            that it leaves out wait for a further call.
        """
        vary = among(vary, [p for p in self.parameters if p != "t"], "vary", "parameter")
        return System.assembled(**stratified(self, strata, vary, mixing))

    def erlang(self, stages: Mapping[str, int], *, competing: Sequence[str] = ()) -> System:
        """The system with Erlang stays of unchanged mean, as in ``erlang({"E": 3})``.

        E becomes E_1, E_2, E_3 and their sum. Its exits leave the last stage, in unchanged
        proportions, except the `competing` flows, such as death, which leave every stage.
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

        A vector, a matrix or a mapping by label is shared out over strata, and a compartment with
        stages starts in its first. A parameter written as text keeps its name and is indexed.
        """
        return spread(self, values)

    def reproduction_number(
        self, parameters: Mapping[str, Any], state: Mapping[str, Any] | None = None
    ) -> Any:
        """The spectral radius of the next-generation matrix.

        There is one value for each stage if parameters have `stages`, and one for each element if
        they are vectors. The result is a PyTensor variable if any input is, and otherwise NumPy.
        `state` gives the uninfected compartments; by default everyone is susceptible.
        """
        return self.next_generation.by_stage(self.spread(parameters), state and self.spread(state))

    def __repr__(self) -> str:
        return printing.text(self)

    def latex(self) -> str:
        """The differential equations, as a LaTeX `aligned` environment."""
        return printing.latex(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> System:
        """The inverse of `to_dict`."""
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
