"""How a quantity responds to each parameter, and where it crosses a level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epibayes.analysis.decisions.outcomes import outcomes_of
from epibayes.analysis.summary import estimates
from epibayes.simulation.draws import Draws


def indices(draws: Draws, quantity: str, parameters: Sequence[str]) -> pd.DataFrame:
    """Normalised sensitivity indices (Chitnis et al., 2008), the largest first."""
    formulas = {name: f"elasticity({quantity}, {name})" for name in parameters}
    values = outcomes_of(draws, formulas, None, draws.rows())
    table = pd.DataFrame([estimates(v) for v in values.values()], index=list(values))
    return table.sort_values("median", key=abs, ascending=False).rename_axis("parameter")


def thresholds(
    draws: Draws, quantity: str, level: float, parameters: Sequence[str], when: str
) -> pd.DataFrame:
    """The value of each parameter, read in the row `when`, at which the quantity equals `level`.

    `reachable` is the share of draws in which there is one; the estimates are over those draws.
    """
    formulas = {
        name: f"at({name}, {when}) * crossing(({quantity}) - {level!r}, {name})"
        for name in parameters
    }
    values = outcomes_of(draws, formulas, None, draws.rows())
    rows = [estimates(v) | {"reachable": float(np.isfinite(v).mean())} for v in values.values()]
    return pd.DataFrame(rows, index=list(values)).rename_axis("parameter")
