"""Studies written as TOML files."""

from epibayes.released import moved_names

__getattr__ = moved_names(__name__)
