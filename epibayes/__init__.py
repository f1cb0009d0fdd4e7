"""Bayesian inference for compartmental epidemic models. Each name is imported on first use."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from epibayes.folders import stand_in_for_home
from epibayes.released import MovedModules

if TYPE_CHECKING:
    from epibayes import papers as papers
    from epibayes.analysis.forecasting.hubs import ensemble as ensemble
    from epibayes.analysis.renewal import estimate_rt as estimate_rt
    from epibayes.dynamics.schedules import Linear as linear  # noqa: F401
    from epibayes.dynamics.schedules import Logistic as logistic  # noqa: F401
    from epibayes.dynamics.schedules import Pchip as pchip  # noqa: F401
    from epibayes.dynamics.schedules import Stages as stages  # noqa: F401
    from epibayes.dynamics.schedules import Tanh as tanh  # noqa: F401
    from epibayes.dynamics.schedules.covariates import Covariate as covariate  # noqa: F401
    from epibayes.dynamics.schedules.drift import Autoregression as autoregression  # noqa: F401
    from epibayes.dynamics.schedules.drift import GaussianProcess as gaussian_process  # noqa: F401
    from epibayes.dynamics.schedules.drift import RandomWalk as random_walk  # noqa: F401
    from epibayes.dynamics.schedules.drift import Spline as spline  # noqa: F401
    from epibayes.dynamics.schedules.periodic import Harmonic as harmonic  # noqa: F401
    from epibayes.dynamics.schedules.periodic import PeriodicSpline as periodic_spline  # noqa: F401
    from epibayes.dynamics.schedules.periodic import SchoolTerms as school_terms  # noqa: F401
    from epibayes.dynamics.system import System as System
    from epibayes.errors import EpibayesError as EpibayesError
    from epibayes.errors import EpibayesWarning as EpibayesWarning
    from epibayes.report import plot as plot
    from epibayes.report.page import write_report as write_report
    from epibayes.report.tables import format_table as format_table
    from epibayes.specification.observations import Observation as Observation
    from epibayes.specification.priors import Prior as Prior
    from epibayes.specification.published import Published as Published
    from epibayes.specification.scenarios import Scenario as Scenario
    from epibayes.tables import read_table as read_table
    from epibayes.workflow.agent_study import AgentStudy as AgentStudy
    from epibayes.workflow.comparing import compare_fits as compare_fits
    from epibayes.workflow.fit import Fit as Fit
    from epibayes.workflow.loading import load as load
    from epibayes.workflow.model_files.reading import read_model as read_model
    from epibayes.workflow.outside_draws import from_idata as from_idata
    from epibayes.workflow.particle_filter import ParticleFilter as ParticleFilter
    from epibayes.workflow.regions.regions import Regions as Regions
    from epibayes.workflow.revisions import score_forecasts as score_forecasts
    from epibayes.workflow.side_by_side import compare_published as compare_published
    from epibayes.workflow.study import Study as Study

_PUBLIC = {
    "AgentStudy": "workflow.agent_study:AgentStudy",
    "EpibayesError": "errors:EpibayesError",
    "EpibayesWarning": "errors:EpibayesWarning",
    "Fit": "workflow.fit:Fit",
    "Observation": "specification.observations:Observation",
    "ParticleFilter": "workflow.particle_filter:ParticleFilter",
    "Prior": "specification.priors:Prior",
    "Published": "specification.published:Published",
    "Regions": "workflow.regions.regions:Regions",
    "Scenario": "specification.scenarios:Scenario",
    "Study": "workflow.study:Study",
    "System": "dynamics.system:System",
    "compare_fits": "workflow.comparing:compare_fits",
    "compare_published": "workflow.side_by_side:compare_published",
    "ensemble": "analysis.forecasting.hubs:ensemble",
    "estimate_rt": "analysis.renewal:estimate_rt",
    "format_table": "report.tables:format_table",
    "from_idata": "workflow.outside_draws:from_idata",
    "linear": "dynamics.schedules:Linear",
    "load": "workflow.loading:load",
    "logistic": "dynamics.schedules:Logistic",
    "papers": "papers:",
    "pchip": "dynamics.schedules:Pchip",
    "plot": "report.plot:",
    "autoregression": "dynamics.schedules.drift:Autoregression",
    "covariate": "dynamics.schedules.covariates:Covariate",
    "gaussian_process": "dynamics.schedules.drift:GaussianProcess",
    "harmonic": "dynamics.schedules.periodic:Harmonic",
    "periodic_spline": "dynamics.schedules.periodic:PeriodicSpline",
    "school_terms": "dynamics.schedules.periodic:SchoolTerms",
    "spline": "dynamics.schedules.drift:Spline",
    "random_walk": "dynamics.schedules.drift:RandomWalk",
    "read_model": "workflow.model_files.reading:read_model",
    "read_table": "tables:read_table",
    "score_forecasts": "workflow.revisions:score_forecasts",
    "stages": "dynamics.schedules:Stages",
    "tanh": "dynamics.schedules:Tanh",
    "write_report": "report.page:write_report",
}
__all__ = list(_PUBLIC)
sys.meta_path.append(MovedModules())
stand_in_for_home()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    path, _, attribute = _PUBLIC[name].partition(":")
    module = importlib.import_module(f"{__name__}.{path}")
    return getattr(module, attribute) if attribute else module


def __dir__() -> list[str]:
    return __all__
