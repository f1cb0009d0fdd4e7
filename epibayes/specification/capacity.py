"""Data that count more people than a study's population holds."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

import numpy as np

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, from_tree
from epibayes.dynamics.grid import Points
from epibayes.dynamics.next_generation.roles import links, reach
from epibayes.errors import EpibayesError
from epibayes.specification import units
from epibayes.specification.declaration import Declaration
from epibayes.specification.reproduction import initial_state, typical
from epibayes.specification.series import Series
from epibayes.specification.values import Values

_CORNERS = 64
_MOST = 400  # compartments, above which their initial sizes are slow to work out one by one
_SHARES = ("Beta", "LogitNormal", "Kumaraswamy", "Dirichlet")
_RANGES = ("Uniform", "DiscreteUniform")
_MEANS = ("poisson", "negbin", "normal", "lognormal", "student", "chisq", "exact")


def check(study: Declaration) -> None:
    """Refuse data that exceed the population whatever values the priors take."""
    for sentence in excesses(study) if not getattr(study, "simulated", False) else ():
        raise EpibayesError(sentence)


def excesses(study: Declaration, values: Values | None = None) -> list[str]:
    """A sentence for each series that exceeds the people who could be counted in it.

    Parameters
    ----------
    study
        Only means that are weighted sums of compartments, or of flows that nobody passes twice, are
        judged, and only in a population that nobody enters.
    values
        The draws to allow for; by default the extremes of the priors.

    Returns
    -------
    list of str
        An excess within the series' own noise is no fault.
    """
    found = []
    for name, series in study.series.items() if len(study.system.compartments) <= _MOST else ():
        given, data = series.observation, series.column.dropna()
        if not len(data) or given.interval is not None or not given.likelihood.startswith(_MEANS):
            continue
        values, most = values or _extremes(study), np.inf
        with contextlib.suppress(EpibayesError), np.errstate(all="ignore"):
            most = _most(study, series, values)
        numbers = data.to_numpy()
        noise = np.diff(numbers, 2) ** 2 / 6
        counting = most if series.family.counts and given.likelihood != "exact" else 0
        if study.counts_flow(series.mean):
            seen, what, variance = numbers.sum(), "add up to", noise.sum()
            where = ""
        else:
            top = int(numbers.argmax())
            near = noise[max(top - 4, 0) : top + 3]
            seen, what, variance = numbers[top], "reach", np.median(near) if len(near) else 0
            where = f" at {plain(data.index[top])}"
        if seen > 1.02 * most + 4 * np.sqrt(variance + counting):
            found.append(
                f"The data of '{name}' {what} {seen:,.10g}{where}, but {series.mean} can come to "
                f"at most {most:,.6g} in this population. Correct the population in the initial "
                "state, or check the data's unit and whether they are running totals."
            )
    return found


def _extremes(study: Declaration) -> Values:
    """Draws at corners of the priors' supports. One without bounds goes far in each direction."""
    centres = typical(study.definitions, study.dimensions, study.clock)
    rng, given = np.random.default_rng(0), {}
    for name, value in centres.given.items():
        centre, prior = value[..., :1], study.definitions.priors.get(name)
        family, corner = str(prior).partition("(")[0], rng.integers(3, size=_CORNERS)
        ends = [1e-6 * centre, 1e3 * (abs(centre) + 1), -1e3 * (abs(centre) + 1)]
        if family in _SHARES:
            ends = [0 * centre + x for x in (1e-9, 1 - 1e-9, 1 - 1e-9)]
        elif prior and family in _RANGES and not prior.names:
            tree = prior.expression.tree
            nodes = [*tree.args, *(k.value for k in tree.keywords if k.arg in ("lower", "upper"))]  # type: ignore[attr-defined]
            limits = [0 * centre + centres.evaluate(from_tree(node)) for node in nodes]
            ends = [*limits, centre] if len(limits) == 2 else ends
        given[name] = np.choose(corner, ends)
    return Values(study.definitions, given, study.clock)


def _most(study: Declaration, series: Series, values: Values) -> float:
    """The largest that a series' mean can be: in a row, or for flows in total."""
    system, mean, unit = study.system, series.mean, None
    if one := units.of_one_unit(mean):
        mean, unit = one[0], units.positions(study, [one[1]])[0]
    points = Points.before(study.clock, study.clock.times(series.column.index))
    terms = [k for k in study.inputs_of([mean]) if k in system.compartments or k in system.flows]
    if not terms or len(terms) > 50 or system.signed or len({k in system.flows for k in terms}) > 1:
        return np.inf

    def at(sizes: Mapping[str, float], expression: Expression = mean) -> np.ndarray:
        def lookup(name: str) -> np.ndarray:
            if term := system.where.get(name) or study.derived.get(name):
                return at(sizes, term)
            if name in terms:
                return NUMPY.constant(sizes.get(name, 0))
            if name != "t" and name not in values.parameters:
                raise EpibayesError(f"{name} has no bound.")
            return values(name, points)

        return values.evaluate(expression, points, lookup)

    weights = {name: at({name: 1}) for name in terms}
    linear = np.allclose(at(dict.fromkeys(terms, 7e3)), 7e3 * sum(weights.values()), equal_nan=True)
    if not linear or "cumsum" in mean.calls:
        return np.inf
    before = links(system, system.flows, forward=False, backward=True)
    entered = {flow.target for flow in system.flows.values() if not flow.source}
    initial = initial_state(values, study.initial_state)

    def people(names: list[str]) -> np.ndarray:
        """All who are in these compartments or can come to be."""
        upstream = reach(names, before)
        total = sum((initial[name] for name in upstream), NUMPY.constant(0))
        return total + (np.inf if upstream & entered else 0)

    def passing(name: str) -> np.ndarray:
        source, target = system.flows[name].source, system.flows[name].target
        once = source and target not in reach([source], before)
        return people([source]) if source and once else NUMPY.constant(np.inf)

    if terms[0] in system.flows:
        most = sum((abs(weights[name]) * passing(name) for name in terms), NUMPY.constant(0))
    else:
        most = np.max(np.broadcast_arrays(*map(abs, weights.values())), axis=0) * people(terms)
    if units.axes(study):
        most = np.broadcast_to(most, (units.count(study), *most.shape[-2:]))
        most = most.sum(axis=0) if unit is None else most[unit]
    return float(np.nanmax(most)) if not np.isnan(most).all() else np.inf
