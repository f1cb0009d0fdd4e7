"""Opening a saved fit."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

from epibayes.errors import EpibayesWarning
from epibayes.simulation import reproduction_notes
from epibayes.workflow import storage
from epibayes.workflow.agent_fit import AgentFit
from epibayes.workflow.agent_study import AgentStudy
from epibayes.workflow.fit import Fit
from epibayes.workflow.study import Study

# The classes of a saved study and of its fit, by its "kind".
_KINDS: dict[str, tuple[Any, Any]] = {"study": (Study, Fit), "agents": (AgentStudy, AgentFit)}


def load(path: str | os.PathLike[str]) -> Fit[Study]:
    """Open a saved fit. Nothing in the file is run as code.

    Parameters
    ----------
    path
        The fit's folder, or its fit.nc. Any release may have saved it.

    Returns
    -------
    Fit
        With its study and data. It warns if a reproduction number that it stores came from a rule
        that has since been corrected.
    """
    groups, study, record = storage.read(Path(path))
    study_class, fit_class = _KINDS[study.get("kind", "study")]
    fit = fit_class(study_class.from_dict(study), groups, record)
    if record["format"] == 1 and isinstance(fit.study, Study):
        stale = reproduction_notes.outdated(fit._unjudged(), groups["posterior"])
        for sentence in stale:
            warnings.warn(sentence, EpibayesWarning, stacklevel=2)
        if stale:
            fit.record["warnings"] = list(dict.fromkeys([*record.get("warnings", ()), *stale]))
    return fit
