"""Plots, in Matplotlib. Each takes `ax`, draws on a new figure without it, and returns the axes."""

from epibayes.report.exhibits import Exhibit, save_exhibits
from epibayes.report.plot_checks import prcc, profile, ranks
from epibayes.report.plot_comparison import comparison
from epibayes.report.plot_curves import contours, curves
from epibayes.report.plot_decisions import (
    beds,
    districts,
    policy,
    release_surfaces,
    releases,
    shortage,
)
from epibayes.report.plot_estimates import distributions, outcomes, priors, sensitivity
from epibayes.report.plot_surface import surface
from epibayes.report.plot_system import system
from epibayes.report.plot_time import (
    counterfactual,
    ensemble,
    fit,
    reproduction_number,
    rt,
    trajectories,
)

__all__ = [
    "Exhibit",
    "beds",
    "comparison",
    "contours",
    "counterfactual",
    "curves",
    "distributions",
    "districts",
    "ensemble",
    "fit",
    "outcomes",
    "policy",
    "prcc",
    "priors",
    "profile",
    "ranks",
    "release_surfaces",
    "releases",
    "reproduction_number",
    "rt",
    "save_exhibits",
    "sensitivity",
    "shortage",
    "surface",
    "system",
    "trajectories",
]
