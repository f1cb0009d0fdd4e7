"""Fonts for labels that Matplotlib's own cannot draw, such as Chinese place names."""

from __future__ import annotations

import functools
import warnings

from epibayes.errors import EpibayesWarning


def cover(label: str) -> None:
    """Add installed fonts to Matplotlib's fallbacks until they have every character of `label`."""
    if label.isascii():
        return
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    used = (font_manager.findfont(font_manager.FontProperties(family=[f])) for f in families)
    lacking = {ord(c) for c in label if not c.isspace()}.difference(*map(_characters, used))
    # A font named "Last Resort" has a box for every character.
    fonts = (f for f in font_manager.fontManager.ttflist if "Last" not in f.name)
    for font in sorted(fonts, key=lambda f: ("Sans" not in f.name, " SC" not in f.name, f.name)):
        if not lacking:
            break
        if font.name not in families and lacking & _characters(font.fname):
            families.append(font.name)
            lacking -= _characters(font.fname)
    rcParams["font.family"] = families
    if lacking:
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from")
        _warn_once()


@functools.cache
def _characters(file: str) -> frozenset[int]:
    from matplotlib import ft2font

    try:
        return frozenset(ft2font.FT2Font(str(file)).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "No installed font has every character of the labels, so some show as boxes. Install one "
        "that does, such as Noto Sans CJK, and delete Matplotlib's font cache; or save as SVG.",
        EpibayesWarning,
        stacklevel=4,
    )
