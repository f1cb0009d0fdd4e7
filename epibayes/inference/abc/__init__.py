"""Approximate Bayesian computation, for a study that can only be simulated."""
