"""Reproduction numbers by the next-generation matrix (van den Driessche and Watmough, 2002)."""

from epibayes.dynamics.next_generation.numbers import NextGeneration
from epibayes.dynamics.next_generation.roles import hosts, infection_flows

__all__ = ["NextGeneration", "hosts", "infection_flows"]
