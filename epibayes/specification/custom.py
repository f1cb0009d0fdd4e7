"""The parts of a study that its user writes in PyMC. Their code is never saved."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.errors import EpibayesError
from epibayes.specification.priors import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


CUSTOM = "Custom"


class CustomPrior(Prior):
    """A parameter that a function makes, from the parameters that its arguments name.

    Its text, such as ``Custom(scale)``, keeps those names. Read from that text it has no function.
    """

    def __init__(self, given: Callable[..., object] | str) -> None:
        self.function = given if callable(given) else None
        if callable(given):
            arguments = inspect.signature(given).parameters.values()
            given = f"{CUSTOM}({', '.join(a.name for a in arguments if a.default is a.empty)})"
        super().__init__(given)

    def check(self) -> None:
        """Nothing can be checked until the function runs."""

    def build(self, name: str, value_of: Callable[[Expression], Any]) -> TensorVariable:
        """Run the function in the current PyMC model, and give its result this name."""
        import pymc as pm
        import pytensor.tensor as pt

        if self.function is None:
            raise missing_code(f"parameter '{name}'", f"with_parameters({name}=function)")
        value = self.function(**{key: value_of(parse(key)) for key in self.names})
        named = pm.modelcontext(None).named_vars
        if not isinstance(value, pt.TensorVariable) or named.get(name, value) is not value:
            raise EpibayesError(
                f"The function for '{name}' must return a PyMC variable, and may give that name to "
                f"no other. It returned {value!r}."
            )
        value = value if name in named else pm.Deterministic(name, value)
        if None in value.type.shape:
            (shape,) = pm.pytensorf.constant_fold([value.shape], raise_not_constant=False)
            known = shape.eval(mode="FAST_COMPILE") if hasattr(shape, "eval") else shape
            value = pt.specify_shape(value, tuple(map(int, known)))
        return value


def missing_code(what: str, call: str) -> EpibayesError:
    """The error for a custom part whose function is not at hand."""
    return EpibayesError(
        f"The {what} is written in PyMC, and code is neither saved with a fit nor sent to other "
        f"processes. Supply it again with study.{call}, and fit that study."
    )
