"""Samplers of a log-density, one to a file, and the search for its modes."""
