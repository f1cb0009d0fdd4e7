"""The tracing model in each of Shanghai's 16 districts.

Wang et al. (2023), BMC Infectious Diseases, doi:10.1186/s12879-023-08316-7.
"""

from epibayes.papers.tracing_districts.data import read_workbook
from epibayes.papers.tracing_districts.figures import EXHIBITS
from epibayes.papers.tracing_districts.model import reproduce, study
from epibayes.papers.tracing_districts.results import districts, releases, surfaces
from epibayes.papers.tracing_districts.scenarios import release

READS_DATA = True  # its series depend on the columns that a file has

__all__ = [
    "EXHIBITS",
    "districts",
    "read_workbook",
    "release",
    "releases",
    "reproduce",
    "study",
    "surfaces",
]
