"""The objects that users hold: a study, a fit and a point, and their files."""
