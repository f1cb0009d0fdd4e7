"""Users' files, as they save them, turned into one tidy and validated time series."""

from epibayes.tables.history import read_versions
from epibayes.tables.read import read_table

__all__ = ["read_table", "read_versions"]
