"""The paper's optimal control (Fig. 7): twelve monthly contact levels under a cap on daily cases.

The paper's own formulation is in a supplement that we lack. Ours is that of `Fit.control`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

import epibayes as eb

CAPS = (10, 100, 1000)
DIAGNOSIS = (0, 0.2, 0.4, 0.6, 0.8, 1)  # times delta3
START = "2022-06-12"  # the paper's 104th day


def policy(fit: Any, cap: float = 10, diagnosis: float = 1, **options: Any) -> Any:
    """The least restrictive year of contact that keeps daily cases under a cap.

    Parameters
    ----------
    fit
        A fit of the study, or ``study().at()`` for the published parameters.
    cap
        The most cases a day.
    diagnosis
        The diagnosis rate from the start of the control, as a share of delta3.
    **options
        Those of `Fit.control`.

    Returns
    -------
    Policy
        As from `Fit.control`.
    """
    if not diagnosis >= 0:
        raise eb.EpibayesError(f"diagnosis is a share of delta3, 0 or more, not {diagnosis}.")
    start = options.pop("start", None) or START
    testing = eb.Scenario(set={"delta": f"{float(diagnosis)!r} * delta3"}, start=start)
    return fit.control("activity", "cases", cap, start=start, scenario=testing, **options)


def policies(
    fit: Any, caps: Iterable[float] = CAPS, diagnosis: Iterable[float] = DIAGNOSIS, **options: Any
) -> dict[tuple[float, float], Any]:
    """A `policy` for each cap and diagnosis rate.

    Parameters
    ----------
    fit, **options
        As in `policy`.
    caps, diagnosis
        The values to try; by default the paper's.

    Returns
    -------
    dict
        By cap and diagnosis rate: the policy, or the error that says why there is none.
    """
    found: dict[tuple[float, float], Any] = {}
    for key in pd.MultiIndex.from_product([list(caps), list(diagnosis)]):
        try:
            found[key] = policy(fit, *key, **options)
        except eb.EpibayesError as error:
            if not hasattr(error, "status"):
                raise
            found[key] = error
    return found


def table(found: Mapping[tuple[float, float], Any]) -> pd.DataFrame:
    """Several policies in one table.

    Parameters
    ----------
    found
        What `policies` returned.

    Returns
    -------
    DataFrame
        By cap and diagnosis rate: the status, and the mean, median and best constant level.
    """
    rows = []
    for (cap, diagnosis), result in found.items():
        row: dict[str, Any] = {"cap": cap, "diagnosis": diagnosis, "status": result.status}
        if isinstance(result, Exception):
            row["note"] = str(result)
        else:
            row |= {"mean": result.levels.mean(), "median": result.levels.median()}
            row["constant"] = result.constant
            row |= {} if result.held is None else {"held": result.held}
            row |= {"plug_in_held": result.plug_in.held} if result.plug_in else {}
        rows.append(row)
    return pd.DataFrame(rows).set_index(["cap", "diagnosis"])
