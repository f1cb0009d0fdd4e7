"""Compartments and the flows between them, checked and numbered. Nothing here is compiled."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from epibayes.dynamics.cells import Cells
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.parsing import Expression, check_name, dependency_order, parse
from epibayes.dynamics.solvers.codegen import Equations
from epibayes.errors import EpibayesError, nearest

MAX_COMPARTMENTS = 500

MAX_FLOWS = 2_000
# How a flow can be drawn; `stochastic.noise` defines each.
NOISE = ("hazard", "poisson", "probability", "none")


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
        self.flows = {check_name(k, "flow"): Flow.parse(k, text) for k, text in declared.items()}
        self.where = {check_name(k, "term"): parse(str(text)) for k, text in (where or {}).items()}
        sides = (side for flow in self.flows.values() for side in (flow.source, flow.target))
        self.compartments = tuple(dict.fromkeys(side for side in sides if side))
        if len(self.compartments) > MAX_COMPARTMENTS:
            raise EpibayesError(
                f"The system has {len(self.compartments):,} compartments; the limit is "
                f"{MAX_COMPARTMENTS}. Merge some of them."
            )
        self.infected = among(infected, self.compartments, "infected", "compartment")
        self.signed = among(signed, self.compartments, "signed", "compartment")
        self.new_infections = among(new_infections, self.flows, "new_infections", "flow")
        self.noise = _checked_noise(noise or {}, self.flows)
        if not isinstance(parts, Mapping | None):
            raise EpibayesError("To call a flow 'parts', pass the flows as a dictionary.")
        self.parts = dict(parts or {})
        self._check_names()
        used = (name for flow in self.flows.values() for name in self.inputs(flow.rate))
        self.parameters = tuple(dict.fromkeys(n for n in used if n not in self.compartments))
        self.single_cell = self.cells = self._cell()
        rates = self.cells.equations.rates
        self.pulsed = tuple(
            k for k, r in zip(self.flows, rates, strict=True) if r.has(symbolic.pulse)
        )
        steady = tuple(rate.replace(symbolic.pulse, lambda *_: sympy.S.Zero) for rate in rates)
        self.equations = dataclasses.replace(self.cells.equations, rates=steady)
        self.has_tests = any(
            e.has_tests for e in (*(f.rate for f in self.flows.values()), *self.where.values())
        )

    @functools.cached_property
    def columns(self) -> dict[str, int]:
        """The place of each compartment and flow in a path."""
        return {name: k for k, name in enumerate([*self.compartments, *self.flows])}

    def _cell(self) -> Cells:
        parameters = tuple((name, np.array(name)) for name in self.parameters)
        return Cells(
            self._numbered(), parameters, np.arange(len(self.compartments) + len(self.flows))
        )

    def refuse_pulses(self, method: str) -> None:
        """Raise an error if the system has a pulse, which `method` cannot take."""
        for name in self.pulsed:
            raise EpibayesError(
                f"{method} cannot take the pulse in the flow '{name}'. Solve it as an ODE, without "
                "`steps` or `solver`; or spread it over a step, as in n * (t > 9) * (t < 10)."
            )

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


def among(names: Iterable[str], valid: Iterable[str], argument: str, role: str) -> tuple[str, ...]:
    """The names given for an argument, each of which must be a valid one of its role."""
    if isinstance(names, str):
        raise EpibayesError(
            f'{argument} takes a list of {role}s, such as ["{names}"]. To call a flow '
            f"'{argument}', pass the flows as a dictionary."
        )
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
        if kind not in NOISE:
            raise EpibayesError(f"The noise of '{name}' cannot be '{kind}'. {nearest(kind, NOISE)}")
        if flows[name].source is None and kind in ("hazard", "probability"):
            raise EpibayesError(
                f"'{name}' leaves no compartment, so it has no {kind}. Use 'poisson' or 'none'."
            )
    return dict(noise)
