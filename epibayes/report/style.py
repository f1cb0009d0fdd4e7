"""The style of the plots."""

from epibayes.drawing.style import *  # noqa: F403
