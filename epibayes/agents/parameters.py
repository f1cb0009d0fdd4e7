"""The simulator's parameters: flat names, plain values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from epibayes.agents.checks import number, whole
from epibayes.agents.state import MOST_CONDITIONS, TRACING, TRIGGERS
from epibayes.errors import EpibayesError, nearest

Check = Callable[[str, Any], Any]


def _probability(name: str, value: Any) -> float:
    return number(name, value, 0, 1)


def _weight(name: str, value: Any) -> float:
    return number(name, value, 0, 1000)


def _threshold(name: str, value: Any) -> float | None:
    never = value is None or (isinstance(value, float) and value == np.inf)
    return None if never else number(name, value)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise EpibayesError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def _one_of(*options: str) -> Check:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in options:
            raise EpibayesError(f"{name} cannot be {value!r}. {nearest(value, options)}")
        return str(value)

    return check


# Each name's check and default. An ellipsis marks a value that must be given.
_NAMES: dict[str, tuple[Check, Any]] = {
    "initial_cases": (whole, ...),
    "initial_stage": (_one_of("exposed", "mixed"), "exposed"),
    "risk": (_probability, ...),
    "household_contacts": (number, 0.0),
    "school_contacts": (number, 0.0),
    "work_contacts": (number, 0.0),
    "community_contacts": (number, 0.0),
    "exposed_infectiousness": (_weight, 0.0),
    "asymptomatic_infectiousness": (_weight, 1.0),
    "mild_infectiousness": (_weight, 1.0),
    "severe_infectiousness": (_weight, 0.0),
    "onset": (_probability, ...),
    "asymptomatic_share": (_probability, 0.0),
    "asymptomatic_recovery": (_probability, 0.0),
    "mild_recovery": (_probability, ...),
    "mild_to_severe": (_probability, 0.0),
    "severe_exit": (_probability, 0.0),
    "death_share": (_probability, 0.0),
    "waning": (_probability, 0.0),
    "testing": (_probability, 0.0),
    "reaction_speed": (number, 1.0),
    "tracing": (_one_of(*TRACING), "all_cases"),
    "release": (_probability, 0.0),
    "released": (_one_of("all_but_severe", "uninfected"), "all_but_severe"),
    "lockdown_threshold": (_threshold, None),
    "lockdown_trigger": (_one_of(*TRIGGERS), "community_cases"),
    "lockdown_probability": (_probability, 1.0),
    "household_mixing": (_flag, True),
    "restriction_protects": (_flag, True),
}

# Names made of a prefix and a label: a household size, age group, vaccination level or condition.
_FAMILIES: dict[str, Check] = {
    "household_contacts_": number,
    "contact_scale_": number,
    "vaccine_efficacy_": _probability,
    "sequela_": _probability,
}

# A state that can be entered needs a way out, which no default could supply.
_WAYS_OUT = {
    "asymptomatic_share": "asymptomatic_recovery",
    "mild_to_severe": "severe_exit",
    "testing": "release",
    "lockdown_threshold": "release",
}


def _checked(name: str, value: Any) -> Any:
    if name in _NAMES:
        return _NAMES[name][0](name, value)
    for prefix, check in _FAMILIES.items():
        if isinstance(name, str) and name.startswith(prefix) and name != prefix:
            label = name.removeprefix(prefix)
            if prefix == "household_contacts_" and not (label.isdecimal() and label[0] != "0"):
                raise EpibayesError(f"{name} must end in a household size, as in {prefix}3.")
            return check(name, value)
    choices = [*_NAMES, *(prefix + "LABEL" for prefix in _FAMILIES)]
    raise EpibayesError(f"The simulator has no parameter {name!r}. {nearest(name, choices)}")


class Parameters(Mapping[str, Any]):
    """A checked, immutable mapping from flat names to numbers and options.

    `dict(parameters)` goes into JSON as it is, and `Parameters(that)` brings it back. Rates of
    change are probabilities per day. docs/agents.md lists every name.

    Parameters
    ----------
    values, **more
        Values by name, as a mapping or as keywords.

    Examples
    --------
    >>> flu = Parameters(initial_cases=5, risk=0.05, community_contacts=10, onset=0.5,
    ...                  mild_recovery=0.25)
    >>> flu.replace(testing=0.2, release=0.1)["testing"]
    0.2
    """

    def __init__(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        defaults = {name: default for name, (_, default) in _NAMES.items()}
        self._values = _merged(defaults, values, more)

    def replace(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Parameters:
        """A copy with some values changed or added.

        Parameters
        ----------
        values, **more
            The new values, as a mapping or as keywords.

        Returns
        -------
        Parameters
            The copy, checked again.
        """
        copy = object.__new__(Parameters)
        copy._values = _merged(self._values, values, more)
        return copy

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return "Parameters(\n" + "".join(f"    {k}={v!r},\n" for k, v in self.items()) + ")"


def family(values: Mapping[str, Any], prefix: str) -> dict[str, float]:
    """The values whose names start with `prefix`, by label in alphabetical order."""
    names = sorted(name for name in values if name.startswith(prefix))
    return {name.removeprefix(prefix): values[name] for name in names}


def _merged(
    old: dict[str, Any], values: Mapping[str, Any] | None, more: dict[str, Any]
) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise EpibayesError(f"Give parameters as a mapping from names to values, not {values!r}.")
    new = old | {name: _checked(name, value) for name, value in {**(values or {}), **more}.items()}
    if missing := [name for name, value in new.items() if value is ...]:
        raise EpibayesError(f"The simulator has no default for {', '.join(missing)}. Give each.")
    if new["mild_recovery"] + new["mild_to_severe"] > 1 + 1e-12:
        raise EpibayesError(
            "mild_recovery and mild_to_severe are daily probabilities of two ways out of one "
            "state, and add up to more than 1. Lower one of them."
        )
    if new["household_contacts"] and "household_contacts_1" in new:
        raise EpibayesError(
            "household_contacts would have no effect, because household_contacts_1 and those "
            "after it cover every size. Change those instead."
        )
    for way_in, way_out in _WAYS_OUT.items():
        used = new[way_in] is not None if way_in == "lockdown_threshold" else new[way_in] > 0
        if used and new[way_out] == 0:
            raise EpibayesError(
                f"With {way_in} set and {way_out} at 0, agents enter a state that they never "
                f"leave. Give {way_out} as a daily probability, such as 0.1 for 10 days on average."
            )
    if len(new) > len(old) and len(family(new, "sequela_")) > MOST_CONDITIONS:
        raise EpibayesError(f"At most {MOST_CONDITIONS} sequelae can be followed. Merge some.")
    return new
