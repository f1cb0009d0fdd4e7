"""Reopening Shenzhen: the agent-based model of Wu et al. (2023), Scientific Reports 13:7343."""

from epibayes.papers.reopening.calibration import study
from epibayes.papers.reopening.experiments import provenance, run_scenarios
from epibayes.papers.reopening.figures import EXHIBITS
from epibayes.papers.reopening.parameters import PARAMETERS
from epibayes.papers.reopening.population import shenzhen
from epibayes.papers.reopening.reproduction import reproduce
from epibayes.papers.reopening.scenarios import READINGS, SCENARIOS

__all__ = [
    "EXHIBITS",
    "PARAMETERS",
    "READINGS",
    "SCENARIOS",
    "provenance",
    "reproduce",
    "run_scenarios",
    "shenzhen",
    "study",
]
