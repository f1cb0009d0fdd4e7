"""The errors and warnings that epibayes addresses to its users."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class EpibayesError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class EpibayesWarning(UserWarning):
    """A result that should not be trusted as it stands. The message says why."""


def nearest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the valid name closest to `name`, and lists the choices."""
    choices = [str(choice) for choice in valid]
    if not choices:
        return "There are none to choose from."
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return (f"Did you mean '{folded[close[0]]}'? " if close else "") + f"Choose from: {listed}."
