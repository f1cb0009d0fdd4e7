"""Whether to believe a fit: convergence, predictive checks, identifiability and calibration."""
