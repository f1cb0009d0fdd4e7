"""Aerosol transmission in Shanghai.

Sun, Ma, Zhang, Liu and Li (2022), "What is the role of aerosol transmission in SARS-CoV-2 Omicron
spread in Shanghai?", BMC Infectious Diseases.
"""

from epibayes.papers.aerosol.figures import EXHIBITS
from epibayes.papers.aerosol.model import reproduce, study

__all__ = ["EXHIBITS", "reproduce", "study"]
