"""Reopening Shenzhen: the agent-based model of Wu et al. (2023), Scientific Reports 13:7343."""
