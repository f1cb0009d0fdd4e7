"""Lockdown and blanket testing in Pudong and Puxi.

Hu, Shi, Li and Ma (2023), PLoS ONE 18(5): e0285937, doi:10.1371/journal.pone.0285937.
"""

from epibayes.papers.two_patch.figures import EXHIBITS
from epibayes.papers.two_patch.model import reproduce, study
from epibayes.papers.two_patch.tables import surface, validation

__all__ = ["EXHIBITS", "reproduce", "study", "surface", "validation"]
