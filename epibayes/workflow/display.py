"""How studies and fits show in a notebook."""


class FitDisplay:
    """How studies and fits show in a notebook."""


class StudyDisplay:
    """How studies and fits show in a notebook."""
