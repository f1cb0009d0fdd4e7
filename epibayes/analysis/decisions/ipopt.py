"""A smooth programme on the unit box, solved by IPOPT through CasADi."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.errors import EpibayesError

ITERATIONS = 30
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")


@dataclass(frozen=True)
class Solution:
    """Where IPOPT stopped, and its own word for why."""

    x: np.ndarray
    status: str

    @property
    def solved(self) -> bool:
        """Whether that is an optimum."""
        return self.status in _SOLVED


def casadi() -> Any:
    """CasADi, or an error that says how to get it."""
    try:
        import casadi
    except ImportError:
        raise EpibayesError(
            "Optimal control needs CasADi, which brings IPOPT. Install it with: "
            "pip install 'epibayes[control]'"
        ) from None
    return casadi


class Differences:
    """A vector function on the unit box, with derivatives from one batch of points each.

    `function` maps (point, x) to (point, value).
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.function = function

    def value(self, x: np.ndarray) -> np.ndarray:
        """The values at one point."""
        return self.function(x[None])[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """(value, x)."""
        steps = np.where(x > 0.5, -1e-7, 1e-7)  # inward
        found = self.function(np.vstack([x, x + np.diag(steps)]))
        return ((found[1:] - found[0]) / steps[:, None]).T

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """That of the weighted sum of the values, without its negative curvature.

        Growth is concave in most controls. Following that curvature throws steps far afield.
        """
        steps = np.where(x > 0.5, -1e-4, 1e-4)
        moves, (i, j) = np.diag(steps), np.triu_indices(len(x))
        found = self.function(np.vstack([x, x + moves, x + moves[i] + moves[j]])) @ weights
        single, double = np.split(found[1:] - found[0], [len(x)])
        result = np.zeros((len(x), len(x)))
        result[i, j] = result[j, i] = (double - single[i] - single[j]) / (steps[i] * steps[j])
        strengths, directions = np.linalg.eigh(result)
        return directions * np.maximum(strengths, 0) @ directions.T


def nearest_to_one(
    constraints: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steadiness: float
) -> Solution:
    """Minimise the sum of (1 - x)^2 over 0 <= x <= 1, with no constraint above zero.

    `constraints` maps (point, x) to (point, constraint). The squared differences of neighbouring
    elements count too, `steadiness` times.
    """
    ca, known = casadi(), Differences(constraints)
    size, count = len(start), len(known.value(start))
    raised: list[BaseException] = []

    class Function(ca.Callback):  # type: ignore[name-defined]
        def __init__(self, compute: Any, inputs: list[int], shape: tuple[int, int]) -> None:
            super().__init__()
            self.compute, self.inputs, self.shape = compute, inputs, shape
            self.construct(compute.__name__, {})

        def get_n_in(self) -> int:
            return len(self.inputs)

        def get_sparsity_in(self, i: int) -> Any:
            return ca.Sparsity.dense(self.inputs[i], 1)

        def get_sparsity_out(self, i: int) -> Any:
            return ca.Sparsity.dense(*self.shape)

        def eval(self, arguments: Any) -> list[Any]:
            try:
                if not raised:
                    return [self.compute(*(given.full().ravel() for given in arguments))]
            except BaseException as error:  # CasADi would swallow it, Ctrl-C included
                raised.append(error)
            return [np.full(self.shape, np.nan)]

    g = Function(known.value, [size], (count, 1))
    jacobian = Function(known.jacobian, [size], (count, size))
    hessian = Function(known.hessian, [size, count], (size, size))
    scale = 1 / max(np.mean(1 - start), 1e-3)  # for a gradient near 1
    lengths = {"x": size, "p": 0, "weight": 1, "multipliers": count}
    x, none, weight, multipliers = (ca.MX.sym(name, n) for name, n in lengths.items())
    changes = np.diff(np.eye(size), axis=0)
    form = ca.DM(scale * (np.eye(size) + steadiness * changes.T @ changes))
    curvature = ca.triu(2 * weight * form + hessian(x, multipliers))
    options = {
        "jac_g": ca.Function("jac_g", [x, none], [g(x), jacobian(x)]),
        "hess_lag": ca.Function("hess_lag", [x, none, weight, multipliers], [curvature]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {
            "max_iter": ITERATIONS,
            "tol": 1e-6,
            "acceptable_tol": 3e-3,
            "acceptable_iter": 3,
            "acceptable_constr_viol_tol": 1e-4,
            # The start is feasible and close. A strong barrier would push it far from the cap.
            "mu_init": 1e-6,
            "bound_push": 1e-4,
            # Far above the cap an epidemic burns out, and the constraints go flat.
            "theta_max_fact": 20,
            "bound_relax_factor": 0,
            "print_level": 0,
            "sb": "yes",
        },
    }
    solver = ca.nlpsol(
        "control", "ipopt", {"x": x, "f": ca.bilin(form, 1 - x, 1 - x), "g": g(x)}, options
    )
    result = solver(x0=start, lbx=0, ubx=1, ubg=0)
    for error in raised:
        raise error
    return Solution(np.clip(result["x"].full().ravel(), 0, 1), solver.stats()["return_status"])
