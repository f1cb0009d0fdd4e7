"""Opening a saved fit."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from epibayes.workflow import storage
from epibayes.workflow.agent_fit import AgentFit
from epibayes.workflow.agent_study import AgentStudy
from epibayes.workflow.fit import Fit
from epibayes.workflow.study import Study

# The classes of a saved study and of its fit, by its "kind".
_KINDS: dict[str, tuple[Any, Any]] = {"study": (Study, Fit), "agents": (AgentStudy, AgentFit)}


def load(path: str | os.PathLike[str]) -> Fit[Study]:
    """Open a saved fit, given its folder or its fit.nc. Nothing in the file is run as code."""
    groups, study, record = storage.read(Path(path))
    study_class, fit_class = _KINDS[study.get("kind", "study")]
    return fit_class(study_class.from_dict(study), groups, record)
