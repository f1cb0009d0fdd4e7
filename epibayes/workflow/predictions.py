"""Predictions beyond the data, and how good they have been."""


class FitPredictions:
    """Predictions beyond the data, and how good they have been."""


class StudyPredictions:
    """Predictions beyond the data, and how good they have been."""
