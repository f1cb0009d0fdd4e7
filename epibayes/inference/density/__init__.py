"""A study's log-posterior: its PyMC model, the tapes that record it, and its coordinates."""
