"""Families of observation error, one to a file."""
