"""A system's equations, as text and as LaTeX."""

from __future__ import annotations

import sympy

from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.flows import FlowNetwork

_MOST_TERMS = 150  # of a stratified system that is shown with every stratum


def shown(system: FlowNetwork) -> FlowNetwork:
    """The system itself; or, if its strata are too many to read, the one that they repeat."""
    strata = system.strata
    return shown(strata.base) if strata and strata.terms > _MOST_TERMS else system


def _derivatives(system: FlowNetwork) -> dict[str, list[tuple[str, str]]]:
    terms: dict[str, list[tuple[str, str]]] = {name: [] for name in system.compartments}
    for name, flow in system.flows.items():
        for side, sign in ((flow.target, "+"), (flow.source, "-")):
            if side:
                terms[side].append((sign, name))
    return terms


def text(system: FlowNetwork) -> str:
    """The flows, terms and equations, for a terminal."""
    if (strata := system.strata) and shown(system) is not system:
        rows = [
            text(strata.base),
            f"Repeated over strata, as {len(system.compartments):,} compartments",
        ]
        for call in strata.calls:
            labels = call["strata"]
            listed = labels if len(labels) < 8 else [*labels[:3], "...", labels[-1]]
            mixed = f"; mixed by {', '.join(call['mixing'])}" * bool(call["mixing"])
            rows.append(f"  {len(labels)} labels: {', '.join(listed)}{mixed}")
        return "\n".join(rows)
    width = max(map(len, [*system.flows, *system.where]))
    rows = ["Flows", *(f"  {name:{width}}  {flow}" for name, flow in system.flows.items())]
    if system.where:
        rows += ["where", *(f"  {name:{width}}  {term}" for name, term in system.where.items())]
    if system.noise:
        rows += ["Noise", *(f"  {name:{width}}  {kind}" for name, kind in system.noise.items())]
    rows.append("Equations")
    for name, terms in _derivatives(system).items():
        total = " ".join(f"{sign} {flow}" for sign, flow in terms).removeprefix("+ ")
        rows.append(f"  d{name}/dt = {total}")
    return "\n".join(rows)


def latex(system: FlowNetwork) -> str:
    """The differential equations, as a LaTeX `aligned` environment."""
    system = shown(system)

    def typeset(expression: Expression, bracket: bool = False) -> str:
        form = symbolic.to_sympy(expression, sympy.Symbol)
        shown = sympy.latex(form)
        return rf"\left({shown}\right)" if bracket and (form.is_Add or shown[0] == "-") else shown

    rows = []
    for name, terms in _derivatives(system).items():
        total = " ".join(f"{s} {typeset(system.flows[flow].rate, True)}" for s, flow in terms)
        rows.append(rf"\frac{{d{typeset(parse(name))}}}{{dt}} &= {total.removeprefix('+ ')}")
    rows += [f"{typeset(parse(name))} &= {typeset(term)}" for name, term in system.where.items()]
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
