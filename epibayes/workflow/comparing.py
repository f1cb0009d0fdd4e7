"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from epibayes.analysis import model_comparison
from epibayes.analysis.model_comparison import Comparison
from epibayes.errors import EpibayesError
from epibayes.workflow.fit import Fit


def compare_fits(
    fits: Mapping[str, Fit] | Sequence[Fit], quantities: str | Sequence[str] | None = None
) -> Comparison:
    """Several likelihoods or models side by side: R0 under each, LOO, and SMC evidence.

    LOO and evidence are given only for fits of the very same observations. For any other fit they
    are refused, with the reason.

    Parameters
    ----------
    fits
        Fits by label; or a list, which is labelled by study and likelihood.
    quantities
        Rows of the summaries, or whole vectors such as "Rc". By default R0.

    Returns
    -------
    Comparison
        It prints as tables and sentences, and has `estimates`, `scores`, `refused` and `notes`.
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not (
        isinstance(given, Sequence) and len(given) > 1 and all(isinstance(f, Fit) for f in given)
    ):
        raise EpibayesError(
            "Give two or more fits, as a list or by label. `load` opens a saved one."
        )
    labels = (
        list(map(str, fits))
        if isinstance(fits, Mapping)
        else model_comparison.labels([f.study for f in given])
    )
    entries = {
        label: model_comparison.Entry(f.study, f._groups, f.record, f._summary, bool(f.diagnose()))
        for label, f in zip(labels, given, strict=True)
    }
    return model_comparison.compare(
        entries, [quantities] if isinstance(quantities, str) else quantities
    )
