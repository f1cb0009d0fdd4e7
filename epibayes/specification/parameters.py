"""What each parameter is (a number, a prior, an expression or a schedule), and what it rests on."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from epibayes.dynamics.expressions.parsing import (
    Expression,
    check_name,
    dependency_order,
    from_tree,
    parse,
)
from epibayes.dynamics.paths import leaves
from epibayes.dynamics.schedules import KINDS, Schedule, read_schedule
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.custom import CUSTOM, CustomPrior
from epibayes.specification.foreign_priors import as_text, is_foreign
from epibayes.specification.priors import Prior
from epibayes.specification.records import about

MAX_PARAMETERS = 200_000
MAX_CHAIN = 60  # definitions, each in terms of the last

Definition = np.ndarray | Prior | Expression | Schedule


def define(name: str, value: Any) -> Definition:
    """Read what a user wrote for `name`."""
    try:
        if isinstance(value, Mapping) and "schedule" in value:
            value = read_schedule(value)
        if isinstance(value, Mapping):
            raise EpibayesError(
                'a table must say which schedule it is, as in {schedule = "stages", values = '
                f'["a", "b"], breaks = [10]}}. The schedules are {", ".join(KINDS)}.'
            )
        if isinstance(value, Schedule):
            for operand in value.operands():
                if isinstance(define(name, operand), Prior):
                    raise EpibayesError(
                        f'a schedule cannot hold the prior "{operand}". Give the prior a name '
                        "of its own, and put that name in the schedule."
                    )
        if isinstance(value, Prior | Expression | Schedule):
            return value
        if is_foreign(value):
            return Prior(value)
        if callable(value) or (isinstance(value, str) and value.startswith(f"{CUSTOM}(")):
            return CustomPrior(value)
        if isinstance(value, str):
            return Prior(value) if Prior.is_written_in(value) else parse(value)
        if isinstance(value, list | tuple) and any(isinstance(v, str) for v in leaves(value)):
            return parse(as_text(value))
        return _numbers(value)
    except EpibayesError as error:
        raise EpibayesError(
            f"In '{name}': {error}".replace(f"In '{name}': " * 2, f"In '{name}': ")
        ) from None


def _numbers(value: Any) -> np.ndarray:
    try:
        numbers = np.array(value, dtype=float)
        if np.isfinite(numbers).all() and numbers.size and not isinstance(value, bool):
            return numbers
    except (TypeError, ValueError, OverflowError):
        pass
    raise EpibayesError(
        f"{value!r} cannot be used. Give a finite number, a list of them, an expression, a prior "
        'such as "LogNormal(mu=0, sigma=1)", or a schedule.'
    )


def to_plain(value: Any) -> Any:
    """A definition, or a structure that holds some, as plain data that `define` reads back."""
    if isinstance(value, Schedule):
        return to_plain(value.to_dict())
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, Prior | Expression) or is_foreign(value):
        return as_text(value)
    return value.tolist() if hasattr(value, "tolist") else value


def parts(definition: Any) -> Iterator[Any]:
    """The definition itself, and every schedule and expression inside it."""
    for part in leaves(definition):
        if isinstance(part, Mapping | str):
            yield from parts(define("a schedule", part))
        else:
            yield part


def names_in(definition: Any, frozen: bool = True) -> list[str]:
    """The names that a definition uses; those inside `baseline()` only if `frozen`."""
    found: list[str] = []
    for part in parts(definition):
        if isinstance(part, Expression) and not frozen and "baseline" in part.calls:
            found += _live_names(part.tree)
        elif isinstance(part, Expression | Prior):
            found += part.names
    return found


def _live_names(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Call):
        frozen = getattr(node.func, "id", "") == "baseline"
        return [] if frozen else [name for item in node.args for name in _live_names(item)]
    if isinstance(node, ast.Name):
        return list(from_tree(node).names)
    return [name for child in ast.iter_child_nodes(node) for name in _live_names(child)]


class Parameters(Mapping[str, Definition]):
    """Definitions by name, checked to be complete and free of circles."""

    def __init__(self, written: Mapping[str, Any]) -> None:
        if len(written) > MAX_PARAMETERS:
            raise EpibayesError(
                f"There are {len(written):,} parameters; the limit is {MAX_PARAMETERS:,}. Gather "
                "them into vectors."
            )
        self._definitions: dict[str, Definition] = {}
        for name, value in written.items():
            with about("parameters", name):
                self._definitions[check_name(name, "parameter")] = define(name, value)
        self._needs = {name: names_in(value) for name, value in self._definitions.items()}
        for name, needs in self._needs.items():
            for unknown in (need for need in needs if need not in written and need != "t"):
                others = (key for key in written if key != name and not key.startswith("_"))
                with about("parameters", name):
                    raise EpibayesError(
                        f"{name} = \"{self[name]}\" uses '{unknown}', which is not a parameter. "
                        + nearest(unknown, others)
                    )
        self._live = {name: names_in(value, False) for name, value in self._definitions.items()}
        self.order = dependency_order(self._live)
        depth: dict[str, int] = {}
        for name in self.order:
            depth[name] = 1 + max((depth.get(need, 0) for need in self._live[name]), default=0)
            if depth[name] > MAX_CHAIN:
                raise EpibayesError(
                    f"'{name}' rests on a chain of over {MAX_CHAIN} definitions, which is the "
                    "limit. Write the chain as a vector, with cumsum()."
                )
        self.priors = {k: v for k, v in self._definitions.items() if isinstance(v, Prior)}

    @property
    def custom(self) -> list[str]:
        """The parameters that are written in PyMC."""
        return [name for name, prior in self.priors.items() if isinstance(prior, CustomPrior)]

    def __getitem__(self, name: str) -> Definition:
        return self._definitions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._definitions)

    def __len__(self) -> int:
        return len(self._definitions)

    def closure(self, names: Iterable[str], frozen: bool = True) -> list[str]:
        """These names and all that they rest on; through `baseline()` only if `frozen`."""
        needs = self._needs if frozen else self._live
        found = list(dict.fromkeys(names))
        seen = set(found)
        for name in found:
            for need in needs.get(name, ()):
                if need not in seen:
                    seen.add(need)
                    found.append(need)
        return found

    def schedules(self, names: Iterable[str]) -> list[Schedule]:
        """Every schedule that these names rest on."""
        used = (self[name] for name in self.closure(names) if name in self)
        return [part for value in used for part in parts(value) if isinstance(part, Schedule)]

    def is_smooth(self, names: Iterable[str]) -> bool:
        """Whether any of these changes between breaks."""
        names = self.closure(names)
        return "t" in names or any(schedule.smooth for schedule in self.schedules(names))

    def varies(self, name: str) -> bool:
        """Whether `name` depends on time."""
        return "t" in self.closure([name]) or bool(self.schedules([name]))

    def is_random(self, name: str) -> bool:
        """Whether `name` depends on a prior."""
        return any(need in self.priors for need in self.closure([name]))
