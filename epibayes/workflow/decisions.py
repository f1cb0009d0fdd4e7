"""Policies and capacities that hold with a chosen probability."""


class Decisions:
    """Policies and capacities that hold with a chosen probability."""
