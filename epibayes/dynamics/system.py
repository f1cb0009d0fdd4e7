"""The declaration of a compartmental system."""

from __future__ import annotations

import functools
import graphlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sympy

from epibayes.dynamics import printing
from epibayes.dynamics import strata as expansion
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.parsing import Expression, check_name, parse
from epibayes.dynamics.next_generation import NextGeneration
from epibayes.dynamics.paths import Path, Setting
from epibayes.dynamics.solvers.codegen import EULER, RK4, Equations
from epibayes.dynamics.solvers.kernel import Kernel
from epibayes.dynamics.stochastic.noise import check_noise, expected
from epibayes.dynamics.stochastic.simulator import Chain
from epibayes.errors import EpibayesError, nearest

if TYPE_CHECKING:
    import pandas as pd

MAX_COMPARTMENTS = 500
MAX_FLOWS = 2_000


@dataclass(frozen=True)
class Flow:
    """A movement from `source` to `target` at the total `rate`. None is the outside world."""

    source: str | None
    target: str | None
    rate: Expression

    @classmethod
    def parse(cls, name: str, text: Any) -> Flow:
        """Read "source -> target: rate"."""
        match = isinstance(text, str) and re.fullmatch(r"(.*?)(?:->|→)(.*?):(.*)", text, re.DOTALL)
        if not match or match[1].strip() == match[2].strip():
            raise EpibayesError(
                f'The flow {name} = {text!r} is not of the form "S -> I: beta * S * I / N". '
                "Name two different compartments, or leave one side empty."
            )
        try:
            sides = [side.strip() for side in match.groups()[:2]]
            source, target = (check_name(side, "compartment") if side else None for side in sides)
            return cls(source, target, parse(match[3]))
        except EpibayesError as error:
            raise EpibayesError(f"In the flow '{name}': {error}") from None

    def __str__(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}: {self.rate}".strip()


class System:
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

    def __init__(
        self,
        flows: Mapping[str, str] | None = None,
        /,
        *,
        infected: Sequence[str] = (),
        where: Mapping[str, str] | None = None,
        new_infections: Sequence[str] = (),
        signed: Sequence[str] = (),
        noise: Mapping[str, str] | None = None,
        parts: Mapping[str, Any] | None = None,
        **named: str,
    ) -> None:
        declared = {**(flows or {}), **named}
        if not 0 < len(declared) <= MAX_FLOWS:
            raise EpibayesError(
                f"A system needs 1 to {MAX_FLOWS:,} flows, not {len(declared):,}. Declare each "
                'like infection="S -> I: beta * S * I / N".'
            )
        self.flows = {check_name(k, "flow"): Flow.parse(k, text) for k, text in declared.items()}
        self.where = {check_name(k, "term"): parse(str(text)) for k, text in (where or {}).items()}
        sides = (side for flow in self.flows.values() for side in (flow.source, flow.target))
        self.compartments = tuple(dict.fromkeys(side for side in sides if side))
        if len(self.compartments) > MAX_COMPARTMENTS:
            raise EpibayesError(
                f"The system has {len(self.compartments):,} compartments; the limit is "
                f"{MAX_COMPARTMENTS}. Merge some of them."
            )
        self.infected = _among(infected, self.compartments, "infected", "compartment")
        self.signed = _among(signed, self.compartments, "signed", "compartment")
        self.new_infections = _among(new_infections, self.flows, "new_infections", "flow")
        self.noise = check_noise(noise or {}, self.flows)
        if not isinstance(parts, Mapping | None):
            raise EpibayesError("To call a flow 'parts', pass the flows as a dictionary.")
        self.parts = dict(parts or {})
        self._check_names()
        used = (name for flow in self.flows.values() for name in self.inputs(flow.rate))
        self.parameters = tuple(dict.fromkeys(n for n in used if n not in self.compartments))
        self.equations = self._numbered()

    def _check_names(self) -> None:
        everything = [*self.compartments, *self.flows, *self.where]
        for name in {name for name in everything if everything.count(name) > 1}:
            raise EpibayesError(f"'{name}' names two things in the system. Rename one of them.")
        self.terms_in_order()
        for flow in self.flows.values():
            for name in self.flows.keys() & self.inputs(flow.rate):
                raise EpibayesError(
                    f"'{name}' is a flow, so \"{flow.rate}\" cannot use it as a parameter. "
                    "Rename the flow, or name the shared rate under `where`."
                )

    def terms_in_order(self) -> list[str]:
        """The names under `where`, each after those it uses."""
        return dependency_order({name: term.names for name, term in self.where.items()})

    def inputs(self, expression: Expression) -> list[str]:
        """The compartments, flows and parameters that an expression rests on, through `where`."""
        found = dict.fromkeys(expression.names)
        pending = list(found)
        for name in pending:
            for inner in self.where[name].names if name in self.where else ():
                if inner not in found:
                    found[inner] = None
                    pending.append(inner)
        return [name for name in found if name not in self.where]

    def _numbered(self) -> Equations:
        states = {name: sympy.Symbol(f"x{i}") for i, name in enumerate(self.compartments)}
        parameters = {name: sympy.Symbol(f"p{j}") for j, name in enumerate(self.parameters)}
        position = {name: i for i, name in enumerate(self.compartments)}

        @functools.cache
        def lookup(name: str) -> Any:
            if name in self.where:
                return symbolic.to_sympy(self.where[name], lookup)
            return states[name] if name in states else parameters[name]

        flows = self.flows.values()
        return Equations(
            tuple(states.values()),
            tuple(parameters.values()),
            tuple(symbolic.to_sympy(flow.rate, lookup) for flow in flows),
            tuple((position.get(f.source or ""), position.get(f.target or "")) for f in flows),
            tuple(i for name, i in position.items() if name not in self.signed),
        )

    @functools.cached_property
    def kernel(self) -> Kernel:
        """The compiled ODE solver."""
        return Kernel.of(self.equations, RK4)

    @functools.cached_property
    def map_kernel(self) -> Kernel:
        """The compiled map that moves each flow's expected count in each step of the chain."""
        return Kernel.of(expected(self), EULER)

    @functools.cached_property
    def chain(self) -> Chain:
        """The compiled simulator of the chain."""
        return Chain.of(self)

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
            "ode", or "map" for the chain's expected flows, step by step.
        """
        return Path(Setting(self, times, initial, parameters, start, changes_at), steps, process)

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
        draws: int | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Like `solve`, for plain numbers: a table of compartments, flow totals and terms.

        By default an ODE's steps are halved until the result holds to about seven digits.
        `process` may also be "chain": one random path, or `draws` of them under an outer index.
        The table's `attrs` record the process and the width of its longest step.
        """
        setting = Setting(self, times, initial, parameters, start, changes_at)
        return setting.table(steps, process, draws, seed)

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
        vary = _among(vary, [p for p in self.parameters if p != "t"], "vary", "parameter")
        return System.from_dict(expansion.stratified(self, strata, vary, mixing))

    def erlang(self, stages: Mapping[str, int], *, competing: Sequence[str] = ()) -> System:
        """The system with Erlang stays of unchanged mean, as in ``erlang({"E": 3})``.

        E becomes E_1, E_2, E_3 and their sum. Its exits leave the last stage, in unchanged
        proportions, except the `competing` flows, such as death, which leave every stage.
        """
        if not isinstance(stages, Mapping):
            raise EpibayesError('erlang() takes the stages by compartment, such as {"E": 3}.')
        competing = _among(competing, self.flows, "competing", "flow")
        system = self
        for name in _among(stages, self.compartments, "erlang()", "compartment"):
            system = System.from_dict(expansion.staged(system, name, stages[name], competing))
        return system

    def spread(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Parameters or an initial state under the flat names of strata and stages.

        A vector, a matrix or a mapping by label is shared out over strata, and a compartment with
        stages starts in its first. A parameter written as text keeps its name and is indexed.
        """
        return expansion.spread(self, values)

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

    def to_dict(self) -> dict[str, Any]:
        """The declaration as plain data."""
        return {
            "flows": {name: str(flow) for name, flow in self.flows.items()},
            "where": {name: str(term) for name, term in self.where.items()},
            "infected": list(self.infected),
            "new_infections": list(self.new_infections),
            "signed": list(self.signed),
            "noise": dict(self.noise),
            "parts": dict(self.parts),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> System:
        """The inverse of `to_dict`."""
        options = dict(data)
        return cls(options.pop("flows"), **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return System.from_dict, (self.to_dict(),)


def _among(names: Any, valid: Iterable[str], argument: str, role: str) -> tuple[str, ...]:
    if isinstance(names, str):
        raise EpibayesError(
            f'{argument} takes a list of {role}s, such as ["{names}"]. To call a flow '
            f"'{argument}', pass the flows as a dictionary."
        )
    for name in names:
        if name not in valid:
            raise EpibayesError(f"{argument} names '{name}', not a {role}. {nearest(name, valid)}")
    return tuple(dict.fromkeys(names))


def dependency_order(needs: Mapping[str, Iterable[str]]) -> list[str]:
    """The names in `needs`, each after those it needs. A circular definition is refused."""
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in needs]
    except graphlib.CycleError as error:
        raise EpibayesError(
            f"These definitions go in a circle: {' -> '.join(error.args[1])}. "
            "Give one of them a value or a prior."
        ) from None
