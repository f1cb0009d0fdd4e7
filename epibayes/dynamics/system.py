"""The declaration of a compartmental system."""

from __future__ import annotations

import functools
import graphlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sympy

from epibayes.dynamics import symbolic
from epibayes.dynamics.codegen import RK4, Equations
from epibayes.dynamics.expressions import Expression, check_name, parse
from epibayes.dynamics.kernel import Kernel
from epibayes.dynamics.next_generation import NextGeneration
from epibayes.dynamics.paths import Path, Setting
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
        self._check_names()
        used = (name for flow in self.flows.values() for name in self._inputs(flow.rate))
        self.parameters = tuple(dict.fromkeys(n for n in used if n not in self.compartments))
        self.equations = self._numbered()

    def _check_names(self) -> None:
        everything = [*self.compartments, *self.flows, *self.where]
        for name in {name for name in everything if everything.count(name) > 1}:
            raise EpibayesError(f"'{name}' names two things in the system. Rename one of them.")
        for expression in (*(flow.rate for flow in self.flows.values()), *self.where.values()):
            for name in self.flows.keys() & expression.names:
                raise EpibayesError(
                    f"'{name}' is a flow, so \"{expression}\" cannot use it as a parameter. "
                    "Rename the flow, or name the shared rate under `where`."
                )
        dependency_order({name: term.names for name, term in self.where.items()})

    def _inputs(self, expression: Expression) -> list[str]:
        """The compartments and parameters that an expression rests on, through `where`."""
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
        steps: float = 8,
        changes_at: str = "end",
    ) -> Path:
        """Solve the ODE inside a PyMC model, with exact gradients.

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
            Runge-Kutta steps per day or unit of time. `Path.check_steps` tests the choice.
        changes_at
            Whether a schedule's dates mean the "end" or the "start" of that day.
        """
        return Path(Setting(self, times, initial, parameters, start, changes_at), steps)

    def simulate(
        self,
        times: Iterable[Any],
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any],
        *,
        start: Any = None,
        steps: float | None = None,
        changes_at: str = "end",
    ) -> pd.DataFrame:
        """Like `solve`, for plain numbers: a table of compartments and flow totals.

        By default the steps are halved until the result holds to about seven digits.
        """
        return Setting(self, times, initial, parameters, start, changes_at).table(steps)

    def reproduction_number(
        self, parameters: Mapping[str, Any], state: Mapping[str, Any] | None = None
    ) -> Any:
        """The spectral radius of the next-generation matrix.

        There is one value for each stage if parameters have `stages`, and one for each element if
        they are vectors. The result is a PyTensor variable if any input is, and otherwise NumPy.
        `state` gives the uninfected compartments; by default everyone is susceptible.
        """
        return self.next_generation.by_stage(parameters, state)

    def _derivatives(self) -> dict[str, list[tuple[str, str]]]:
        terms: dict[str, list[tuple[str, str]]] = {name: [] for name in self.compartments}
        for name, flow in self.flows.items():
            for side, sign in ((flow.target, "+"), (flow.source, "-")):
                if side:
                    terms[side].append((sign, name))
        return terms

    def __repr__(self) -> str:
        width = max(map(len, [*self.flows, *self.where]))
        rows = ["Flows", *(f"  {name:{width}}  {flow}" for name, flow in self.flows.items())]
        if self.where:
            rows += ["where", *(f"  {name:{width}}  {term}" for name, term in self.where.items())]
        rows.append("Equations")
        for name, terms in self._derivatives().items():
            total = " ".join(f"{sign} {flow}" for sign, flow in terms).removeprefix("+ ")
            rows.append(f"  d{name}/dt = {total}")
        return "\n".join(rows)

    def latex(self) -> str:
        """The differential equations, as a LaTeX `aligned` environment."""

        def typeset(expression: Expression, bracket: bool = False) -> str:
            form = symbolic.to_sympy(expression, sympy.Symbol)
            text = sympy.latex(form)
            return rf"\left({text}\right)" if bracket and (form.is_Add or text[0] == "-") else text

        rows = []
        for name, terms in self._derivatives().items():
            total = " ".join(f"{s} {typeset(self.flows[flow].rate, True)}" for s, flow in terms)
            rows.append(rf"\frac{{d{typeset(parse(name))}}}{{dt}} &= {total.removeprefix('+ ')}")
        rows += [f"{typeset(parse(name))} &= {typeset(term)}" for name, term in self.where.items()]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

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
