"""One value and gradient of a loss on the Fangcang ODE: 111 days, 5 stages and 6 unknowns.

The unknowns multiply each stage's transmission and the initial E. Each method takes the coarsest of
its settings that matches SciPy's finite differences, and each is called from Python.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.integrate

from cases.common import Disagreement, Options, Row, race
from cases.shelters import EDGES, FIXED, STAGED, START, diffrax_path, rk4, slopes

ACCURACY = 2e-5  # of the value and of the gradient, relative to their size
POINT = np.array([1.02, 0.97, 1.05, 0.95, 1.0, 1.1])
TABLE = np.array(list(STAGED.values())).T
LENGTHS = np.diff(EDGES)
STAGE_OF_DAY = np.repeat(np.arange(5), LENGTHS)
Gradient = Callable[[np.ndarray], Any]


def inputs(x: Any) -> tuple[Any, Any]:
    """The table of parameters by stage, and the initial state."""
    table = TABLE * (1 + (x[:5, None] - 1) * (np.arange(7) < 2))
    return table, START * (1 + (x[5] - 1) * (np.arange(9) == 1))


def loss(totals: Any) -> Any:
    return ((totals / np.array([5e5, 5e4]) - 0.5) ** 2).sum()


@functools.cache
def reference() -> tuple[float, np.ndarray]:
    def value(x: np.ndarray) -> float:
        table, y = inputs(x)
        rows = []
        for p, days in zip(table, LENGTHS, strict=True):
            change = lambda y, t, p=p: slopes(y, p)  # noqa: E731
            path = scipy.integrate.odeint(change, y, np.arange(days + 1), rtol=1e-12, atol=1e-10)
            rows, y = [*rows, *path[1:, 7:]], path[-1]
        return loss(np.array(rows))

    step = 1e-5 * np.eye(6)
    return value(POINT), np.array([value(POINT + e) - value(POINT - e) for e in step]) / 2e-5


def accurate(build: Callable[[Any], Gradient], settings: Any) -> tuple[Gradient, Any, float]:
    """The function at the first setting that is accurate enough, that setting, and its error."""
    for setting in settings:
        function = build(setting)
        pairs = zip(function(POINT), reference(), strict=True)
        error = max(np.abs(np.asarray(a) - b).max() / np.abs(b).max() for a, b in pairs)
        if error < ACCURACY:
            return function, setting, error
    raise Disagreement(f"{build.__name__} is off by {error:.2g}.")


def with_epibayes(setting: dict[str, float]) -> Gradient:
    import pymc as pm
    import pytensor.tensor as pt

    import epibayes as eb
    from epibayes.inference.density.compiled import Density
    from epibayes.papers.fangcang.model import SYSTEM

    with pm.Model() as model:
        table, y = inputs(pm.Flat("x", shape=6))
        rates = {k: eb.stages(table[:, j], EDGES[1:-1].tolist()) for j, k in enumerate(STAGED)}
        initial = {"S": y[0], "E": y[1], "A": y[2], "H1": y[4]}
        path = SYSTEM.solve(range(1, 112), initial, FIXED | rates, start=0, **setting)
        daily = [path["to_asymptomatic"], path["to_symptomatic"] + path["conversion"]]
        pm.Potential("loss", loss(pt.cumsum(pt.stack(daily, axis=1), axis=0)))
    return Density(model)


def _jitted(path: Callable[[Any, Any], Any]) -> Gradient:
    import jax

    function = jax.jit(jax.value_and_grad(lambda x: loss(path(*inputs(x))[:, 7:])))
    return lambda x: jax.block_until_ready(function(x))


def with_diffrax(steps: int) -> Gradient:
    return _jitted(lambda table, y: diffrax_path(table, y, EDGES, steps))


def with_lax_scan(steps: int, recompute: bool = False) -> Gradient:
    import jax
    import jax.numpy as jnp

    def step(y: Any, p: Any) -> Any:
        y = rk4(lambda y: jnp.stack(slopes(y, p)), y, 1 / steps)
        return y, y

    def path(table: Any, y: Any) -> Any:
        body = jax.checkpoint(step, prevent_cse=False) if recompute else step
        return jax.lax.scan(body, y, table[np.repeat(STAGE_OF_DAY, steps)])[1][steps - 1 :: steps]

    return _jitted(path)


def _compiled(path: Callable[[Any, Any], Any], mode: str) -> Gradient:
    import pytensor
    import pytensor.tensor as pt

    x = pt.tensor(shape=(6,))
    value = loss(path(*inputs(x))[:, 7:])
    return pytensor.function([x], [value, pt.grad(value, x)], mode=mode, trust_input=True)


def with_pytensor_scan(steps: int) -> Gradient:
    import pytensor
    import pytensor.tensor as pt

    def step(p: Any, y: Any) -> Any:
        return rk4(lambda y: pt.stack(slopes(y, p)), y, 1 / steps)

    def path(table: Any, y: Any) -> Any:
        by_step = table[np.repeat(STAGE_OF_DAY, steps)]
        return pytensor.scan(step, [by_step], [y], return_updates=False)[steps - 1 :: steps]

    return _compiled(path, "NUMBA")


def with_pymc_ode(_: None) -> Gradient:
    """It has no settings, and cannot restart at a jump without compiling each stage anew."""
    import pymc as pm
    import pytensor.tensor as pt

    def change(y: Any, t: Any, factors: Any) -> Any:
        # Weights, since the sensitivities come out wrong if `factors` is indexed by the stage.
        now = 1.0 * pt.eq(pt.sum(t > EDGES[1:-1]), np.arange(5))
        p, factor = (now[:, None] * TABLE).sum(axis=0), (now * factors).sum()
        return slopes(y, [p[j] * factor if j < 2 else p[j] for j in range(7)])

    equation = pm.ode.DifferentialEquation(change, np.arange(1, 112), n_states=9, n_theta=5)
    return _compiled(lambda table, y: equation(y, table[:, 0] / TABLE[:, 0]), "FAST_COMPILE")


def with_sunode(tolerance: float) -> Gradient:
    """Adams with adjoints, and a solver for each stage, called without PyTensor."""
    import sunode

    options = {"abstol": tolerance, "reltol": tolerance, "solver": "ADAMS"}
    solvers = [
        sunode.solver.AdjointSolver(_sunode_problem(), adjoint_solver="ADAMS", **options)
        for _ in LENGTHS
    ]
    for solver in solvers:
        lib = sunode.basic.lib
        lib.CVodeSStolerancesB(solver._ode, solver._odeB, tolerance, tolerance * 1e-4)
        lib.CVodeQuadSStolerancesB(solver._ode, solver._odeB, tolerance, tolerance)
    times = [np.arange(1.0, days + 1) for days in LENGTHS]

    def function(x: np.ndarray) -> Any:
        y, path = inputs(x)[1], np.empty((111, 9))
        for i, solver in enumerate(solvers):
            solver.set_params(np.append(x[i], TABLE[i]).view(solver.params_dtype)[0])
            solver.solve_forward(0.0, times[i], y, path[EDGES[i] : EDGES[i + 1]])
            y = path[EDGES[i + 1] - 1]
        pulls, gradient, adjoint = np.zeros_like(path), np.zeros(6), np.zeros(9)
        pulls[:, 7:] = 2 * (path[:, 7:] / [5e5, 5e4] - 0.5) / [5e5, 5e4]
        for i in reversed(range(5)):
            rows = pulls[EDGES[i] : EDGES[i + 1]]
            rows[-1] -= adjoint
            solvers[i].solve_backward(times[i][-1], 0.0, times[i], rows, gradient[i:][:1], adjoint)
        gradient[5] = -adjoint[1] * START[1]
        return loss(path[:, 7:]), gradient

    return function


@functools.cache
def _sunode_problem() -> Any:
    import sunode

    def change(t: Any, y: Any, p: Any) -> Any:
        return {"y": slopes(y.y, [p.p[j] * (p.factor if j < 2 else 1) for j in range(7)])}

    return sunode.SympyProblem({"factor": (), "p": (7,)}, {"y": (9,)}, change, [("factor",)])


def compare(options: Options) -> Iterator[Row]:
    tolerances = [{"tolerance": x} for x in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7)]
    ours, setting, own_error = accurate(with_epibayes, tolerances)
    fixed, by_steps, _ = accurate(with_epibayes, [{"steps": n} for n in range(2, 9)])
    steps, usual = by_steps["steps"], with_epibayes(tolerances[-1])
    if options.wants("epibayes"):
        own, *others = race(*(functools.partial(f, POINT) for f in (ours, fixed, usual)))
        for name, other in zip((f"{steps} fixed steps", "tolerance 1e-7"), others, strict=True):
            yield Row("gradient", f"epibayes, {name}", 1e6 * own, 1e6 * other, "CPU microseconds")
    recomputing = functools.partial(with_lax_scan, recompute=True)
    peers: dict[str, tuple[str, list[Any], Any]] = {
        "lax.scan": ("jax", [with_lax_scan, recomputing], [steps]),
        "diffrax": ("diffrax", [with_diffrax], [1, 2, 4]),
        "pytensor.scan": ("pytensor", [with_pytensor_scan], [steps]),
        "pymc.ode": ("pymc", [with_pymc_ode], [None]),
        "sunode": ("sunode", [with_sunode], [1e-5, 1e-6, 1e-7, 1e-8, 1e-9]),
    }
    for peer, (module, builds, settings) in peers.items():
        if options.wants(peer, module):
            functions, chosen, errors = zip(*(accurate(b, settings) for b in builds), strict=True)
            own, *theirs = race(*(functools.partial(f, POINT) for f in (ours, *functions)))
            note = f"settings {setting['tolerance']:g} and {chosen[0]}; "
            note += f"errors {own_error:.1g} and {errors[0]:.1g}"
            yield Row("gradient", peer, 1e6 * own, 1e6 * min(theirs), "CPU microseconds", note)
