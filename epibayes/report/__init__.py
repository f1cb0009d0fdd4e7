"""Plots, tables for papers, and the HTML report."""
