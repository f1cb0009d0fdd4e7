"""Compartments and the flows between them, checked and numbered. Nothing here is compiled."""

from __future__ import annotations

import collections
import copy
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import sympy

from epibayes.dynamics.cells import Cells
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.parsing import Expression, check_name, dependency_order, parse
from epibayes.dynamics.solvers.codegen import Equations
from epibayes.errors import EpibayesError, nearest

# Of a system that is written out flow by flow. Strata have their own limit.
MAX_COMPARTMENTS = 500
MAX_FLOWS = 2_000
# How a flow can be drawn; `stochastic.noise` defines each.
NOISE = ("hazard", "poisson", "probability", "none")
GAMMA_NOISE = re.compile(r"gamma\((.+)\)", re.DOTALL)
_MOST_WRITTEN = 4_000  # terms in the flat form of a stratified system that `to_dict` holds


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


@dataclass(frozen=True, eq=False)
class Stratification:
    """How a system was made from `base`: the arguments of each call of `stratify`, in order."""

    base: FlowNetwork
    calls: tuple[dict[str, Any], ...]
    cells: Cells

    @property
    def terms(self) -> int:
        """Roughly how many products the flat form has."""
        sizes: dict[sympy.Symbol, int] = {}
        for mix in self.cells.mixes:
            inner = sum(sizes.get(symbol, 0) for symbol in mix.argument.free_symbols)
            used = self.cells.matrices[mix.matrix].entries != "0"
            sizes[mix.result] = int(used.sum(axis=1).max()) * max(inner, 1)
        return len(self.cells.columns) + math.prod(self.cells.shape) * sum(sizes.values())

    def to_dict(self) -> dict[str, Any]:
        """The recipe as plain data."""
        return {"base": self.base.to_dict(), "calls": copy.deepcopy(list(self.calls))}


class FlowNetwork:
    """What a `System` declares, which is all that its equations and kernels are made from."""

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
        if not isinstance(parts, Mapping | None):
            raise EpibayesError("To call a flow 'parts', pass the flows as a dictionary.")
        self._declare(
            {check_name(k, "flow"): Flow.parse(k, text) for k, text in declared.items()},
            {check_name(k, "term"): parse(str(text)) for k, text in (where or {}).items()},
            infected,
            new_infections,
            signed,
            noise or {},
            parts or {},
            None,
        )

    @classmethod
    def assembled(cls, **fields: Any) -> Self:
        """A system from flows and terms that are already parsed."""
        system = cls.__new__(cls)
        system._declare(**fields)
        return system

    def _declare(
        self,
        flows: dict[str, Flow],
        where: dict[str, Expression],
        infected: Sequence[str],
        new_infections: Sequence[str],
        signed: Sequence[str],
        noise: Mapping[str, str],
        parts: Mapping[str, Any],
        strata: Stratification | None,
    ) -> None:
        self.flows, self.where, self.parts, self.strata = flows, where, dict(parts), strata
        sides = (side for flow in flows.values() for side in (flow.source, flow.target))
        self.compartments = tuple(dict.fromkeys(side for side in sides if side))
        if len(self.compartments) > MAX_COMPARTMENTS and not strata:
            raise EpibayesError(
                f"The system has {len(self.compartments):,} compartments; the limit is "
                f"{MAX_COMPARTMENTS}. Merge some of them, or write repeated ones as strata."
            )
        self.infected = among(infected, self.compartments, "infected", "compartment")
        self.signed = among(signed, self.compartments, "signed", "compartment")
        self.new_infections = among(new_infections, flows, "new_infections", "flow")
        self.noise = _checked_noise(noise, flows)
        self._check_names()
        rates = [*(flow.rate for flow in flows.values()), *self._intensities.values()]
        used = dict.fromkeys(k for rate in rates for k in self._through(rate, lambda e: e.mentions))
        for name in (name for name in used if name in flows):
            rate = next(rate for rate in rates if name in self.inputs(rate))
            raise EpibayesError(
                f"'{name}' is a flow, so \"{rate}\" cannot use it as a parameter. "
                "Rename the flow, or name the shared rate under `where`."
            )
        self.parameters = tuple(name for name in used if name not in self.columns)
        self.cells = strata.cells if strata else self.single_cell

    @functools.cached_property
    def columns(self) -> dict[str, int]:
        """The place of each compartment and flow in a path."""
        return {name: k for k, name in enumerate([*self.compartments, *self.flows])}

    @functools.cached_property
    def single_cell(self) -> Cells:
        """The equations with every stratum written out."""
        parameters = tuple((name, np.array(name)) for name in self.parameters)
        return Cells(self.numbered(self.parameters), parameters, np.arange(len(self.columns)))

    @functools.cached_property
    def equations(self) -> Equations:
        """The equations with every stratum written out, and without pulses."""
        whole = self.single_cell.equations
        steady = (rate.replace(symbolic.pulse, lambda *_: sympy.S.Zero) for rate in whole.rates)
        return dataclasses.replace(whole, rates=tuple(steady))

    @functools.cached_property
    def _intensities(self) -> dict[str, Expression]:
        found = {
            k: parse(m[1]) for k, kind in self.noise.items() if (m := GAMMA_NOISE.fullmatch(kind))
        }
        for name, intensity in found.items():
            for state in (k for k in self.inputs(intensity) if k in self.columns):
                raise EpibayesError(
                    f"The noise of '{name}' rests on '{state}', but may rest on parameters only."
                )
        return found

    @functools.cached_property
    def intensities(self) -> dict[int, sympy.Expr]:
        """The intensity of the gamma noise on each flow that has it, by the flow's number."""
        form, first = self._former(self.parameters, {}), len(self.compartments)
        return {self.columns[k] - first: form(text) for k, text in self._intensities.items()}

    @functools.cached_property
    def has_tests(self) -> bool:
        """Whether any rate may jump or bend."""
        rates = (*(flow.rate for flow in self.flows.values()), *self.where.values())
        return self.strata.base.has_tests if self.strata else any(e.has_tests for e in rates)

    def summed(self, name: str) -> list[str] | None:
        """The compartments or flows that a name adds up; None if it is anything else."""
        if name in self.columns:
            return [name]
        if name not in self.where or not (term := self.where[name]).is_sum:
            return None
        parts = [self.summed(part.strip()) for part in term.text.split("+")]
        return [k for part in parts for k in part or ()] if all(parts) else None

    def folded(self, names: Iterable[str]) -> list[str]:
        """Compartments or flows, with the name of their total for those in every stratum."""
        left = dict.fromkeys(names)
        for name in self.strata.base.columns if self.strata else ():
            if left.keys() >= (members := set(self.summed(name) or [name])):
                left = {k: None for k in left if k not in members} | {name: None}
        return list(left)

    def refuse_pulses(self, method: str) -> None:
        """Raise an error if the system has a pulse, which `method` cannot take."""
        names = (self.strata.base if self.strata else self).flows
        pairs = zip(names, self.cells.equations.rates, strict=True)
        for name in (name for name, rate in pairs if rate.has(symbolic.pulse)):
            raise EpibayesError(
                f"{method} cannot take the pulse in the flow '{name}'. Solve it as an ODE, without "
                "`steps` or `solver`; or spread it over a step, as in n * (t > 9) * (t < 10)."
            )

    def _check_names(self) -> None:
        everything = collections.Counter([*self.compartments, *self.flows, *self.where])
        for name in (name for name, count in everything.items() if count > 1):
            raise EpibayesError(f"'{name}' names two things in the system. Rename one of them.")
        self.terms_in_order()

    def terms_in_order(self) -> list[str]:
        """The names under `where`, each after those it uses."""
        return dependency_order({name: term.mentions for name, term in self.where.items()})

    def inputs(self, expression: Expression) -> list[str]:
        """The compartments, flows and parameters that an expression rests on, through `where`."""
        return self._through(expression, lambda each: each.names)

    def _through(
        self, expression: Expression, names: Callable[[Expression], Iterable[str]]
    ) -> list[str]:
        found = dict.fromkeys(names(expression))
        pending = list(found)
        for name in pending:
            for inner in names(self.where[name]) if name in self.where else ():
                if inner not in found:
                    found[inner] = None
                    pending.append(inner)
        return [name for name in found if name not in self.where]

    def _former(
        self, parameters: Sequence[str], forms: Mapping[str, Callable[..., sympy.Expr]]
    ) -> Callable[[Expression], sympy.Expr]:
        known = {name: sympy.Symbol(f"x{i}") for i, name in enumerate(self.compartments)}
        known |= {name: sympy.Symbol(f"p{j}") for j, name in enumerate(parameters)}

        def lookup(name: str) -> sympy.Expr:
            if name not in known:
                known[name] = form(self.where[name])
            return known[name]

        def form(expression: Expression) -> sympy.Expr:
            given = {name: functools.partial(call, form) for name, call in forms.items()}
            return symbolic.to_sympy(expression, lookup, given)

        return form

    def numbered(self, parameters: Sequence[str], **forms: Callable[..., sympy.Expr]) -> Equations:
        """The equations in numbered symbols.

        Each of `forms` stands in for a function. It is given a function that turns an expression
        into its form, and then the call's arguments as expressions.
        """
        form, place = self._former(parameters, forms), self.columns
        rates = tuple(form(flow.rate) for flow in self.flows.values())
        states = sympy.symbols(f"x:{len(self.compartments)}")
        clock = [sympy.Symbol(f"p{j}") for j, name in enumerate(parameters) if name == "t"]
        for name, rate in zip(self.flows, rates, strict=True):
            symbolic.check_pulses(name, rate, {*states, *clock})
        return Equations(
            states,
            sympy.symbols(f"p:{len(parameters)}"),
            rates,
            tuple(
                (place.get(f.source or ""), place.get(f.target or "")) for f in self.flows.values()
            ),
            tuple(i for i, name in enumerate(self.compartments) if name not in self.signed),
        )

    def to_dict(self) -> dict[str, Any]:
        """The declaration as plain data.

        Returns
        -------
        dict
            The arguments of `System`. A stratified system also has "strata", which says how it was
            made; a large one has nothing else.
        """
        if self.strata is None:
            return self.written_out()
        flat = self.written_out() if self.strata.terms <= _MOST_WRITTEN else {}
        return flat | {"strata": self.strata.to_dict()}

    def written_out(self) -> dict[str, Any]:
        """The declaration with every stratum written out."""
        return {
            "flows": {name: str(flow) for name, flow in self.flows.items()},
            "where": {name: str(term) for name, term in self.where.items()},
            "infected": list(self.infected),
            "new_infections": list(self.new_infections),
            "signed": list(self.signed),
            "noise": dict(self.noise),
            "parts": dict(self.parts),
        }


def among(names: Iterable[str], valid: Iterable[str], argument: str, role: str) -> tuple[str, ...]:
    """The names given for an argument, each of which must be a valid one of its role."""
    if isinstance(names, str):
        raise EpibayesError(
            f'{argument} takes a list of {role}s, such as ["{names}"]. To call a flow '
            f"'{argument}', pass the flows as a dictionary."
        )
    valid = dict.fromkeys(valid)
    for name in names:
        if name not in valid:
            raise EpibayesError(f"{argument} names '{name}', not a {role}. {nearest(name, valid)}")
    return tuple(dict.fromkeys(names))


def _checked_noise(noise: Any, flows: Mapping[str, Flow]) -> dict[str, str]:
    """A declaration's choices of noise, by flow."""
    if not isinstance(noise, Mapping):
        raise EpibayesError(
            'noise takes a kind for each flow, such as {"infection": "poisson"}. To call a flow '
            "'noise', pass the flows as a dictionary."
        )
    for name, kind in noise.items():
        if name not in flows:
            raise EpibayesError(f"noise names '{name}', not a flow. {nearest(name, flows)}")
        if kind not in NOISE and not GAMMA_NOISE.fullmatch(str(kind)):
            hint = nearest(kind, [*NOISE, "gamma(sigma)"])
            raise EpibayesError(f"The noise of '{name}' cannot be '{kind}'. {hint}")
        if flows[name].source is None and kind in ("hazard", "probability"):
            raise EpibayesError(
                f"'{name}' leaves no compartment, so it has no {kind}. Use 'poisson' or 'none'."
            )
    return dict(noise)
