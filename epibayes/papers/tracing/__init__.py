"""Contact tracing and quarantine in Shanghai.

Wang, Li, Gao, Huang, Tang, Tang, Cheke and Zhou (2023), BMC Infectious Diseases,
doi:10.1186/s12879-023-08316-7.
"""

from epibayes.papers.tracing import control
from epibayes.papers.tracing.figures import EXHIBITS
from epibayes.papers.tracing.model import reproduce, study
from epibayes.papers.tracing.scenarios import release
from epibayes.papers.tracing.sensitivity import critical_curve, table_2_sensitivity

__all__ = [
    "EXHIBITS",
    "control",
    "critical_curve",
    "release",
    "reproduce",
    "study",
    "table_2_sensitivity",
]
