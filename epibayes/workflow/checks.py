"""What the data identify, and whether the inference is calibrated."""


class FitChecks:
    """What the data identify, and whether the inference is calibrated."""


class StudyChecks:
    """What the data identify, and whether the inference is calibrated."""
