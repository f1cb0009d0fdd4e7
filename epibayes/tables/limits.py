"""The largest tables that are read."""

from __future__ import annotations

from epibayes.errors import EpibayesError

LIMITS = {
    "bytes": 250_000_000,
    "cells": 40_000_000,
    "rows": 5_000_000,
    "columns": 20_000,
    "times": 1_000_000,
}


def check_size(size: float, unit: str, what: str = "The table") -> None:
    """Refuse a size past the limit on `unit`. Call it before making anything that large."""
    if size > LIMITS[unit]:
        remedy = (
            "Look for a mistyped time, or keep a shorter period."
            if unit == "times"
            else "Save only the rows and columns that you need."
        )
        raise EpibayesError(f"{what} is over the limit of {LIMITS[unit]:,} {unit}. {remedy}")
