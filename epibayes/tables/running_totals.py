"""Running totals: noticing them, and taking their differences."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import several
from epibayes.tables.options import Options, say
from epibayes.tables.times import Times
from epibayes.tables.words import names_running_total, words

_KEEP_FIRST = say("first_total", "count")
_DONE = {
    "missing": "Marked as missing",
    "zero": "Set to zero",
    "revise": "Lowered earlier totals to remove",
}


def looks_running(values: np.ndarray, names: Sequence[str], count: bool) -> bool:
    """Whether a series keeps rising as a running total does, corrections and restarts aside."""
    known = values[~np.isnan(values)]
    changes = np.diff(known)
    rises, falls = int(np.count_nonzero(changes > 0)), int(np.count_nonzero(changes < 0))
    if not rises or 3 * falls > rises + 1:
        return False
    if any(map(names_running_total, names)):
        return bool(np.count_nonzero(known) > 1)
    if not count:
        return False
    totalled = any(word.startswith(("total", "gesamt")) for name in names for word in words(name))
    # A total that starts again each year falls to almost nothing.
    restarts = known[1:] < known[:-1] / 4
    lost = -changes[(changes < 0) & ~restarts].sum()
    steady = lost <= 0.1 * changes[changes > 0].sum() and 8 * restarts.sum() <= rises
    return bool(steady and rises >= (2 if totalled else 4) + 4 * falls) or rises >= max(
        10, 20 * falls
    )


def differences(
    total: np.ndarray,
    name: str,
    count: bool,
    ends: Times,
    window: np.ndarray,
    place: Callable[[int], str],
    options: Options,
    notes: list[str],
) -> np.ndarray:
    """New counts from a running total. A rise across a gap belongs to no single interval."""
    (known,) = (total == total).nonzero()
    if not len(known):
        return total
    levels, wanted = total[known], window[known[1:]]
    (falls,) = ((levels[1:] < levels[:-1]) & wanted).nonzero()
    if len(falls) and options.falling is None and count:
        before, after = known[falls[0]], known[falls[0] + 1]
        raise EpibayesError(
            f"{place(after)}: the running total of '{name}' falls from {total[before]:.12g} to "
            f"{total[after]:.12g} at {ends.show(ends.values[after])}. Give "
            f"{say('falling', 'missing', 'zero')} for that count, or "
            f"{say('falling', 'revise')} to lower the earlier totals. If only some series "
            f"are running totals, name them with {say('cumulative')}."
        )
    if options.falling == "revise":
        used = known[known <= np.flatnonzero(window)[-1]]
        total[used] = np.minimum.accumulate(total[used][::-1])[::-1]
    new = np.concatenate(([np.nan], total[1:] - total[:-1]))
    if len(falls) and options.falling:
        new[new < 0] = np.nan if options.falling == "missing" else 0
        shown = ends.listed(ends.values[known[falls + 1]])
        notes.append(
            f"{_DONE[options.falling]} {several(len(falls), 'fall')} in the running total of "
            f"'{name}' ({shown})."
        )

    first = known[0]
    if total[first] == 0 or options.first_total == "count":
        new[first] = total[first]
    elif options.first_total is None and window[first]:
        notes.append(
            f"The first total of '{name}', {total[first]:.12g}, covers an unknown period, so "
            f"its count is missing. To keep it, give {_KEEP_FIRST}."
        )
    if len(known) < len(total) and (across := (np.diff(known) > 1) & wanted).any():
        notes.append(
            f"The running total of '{name}' rises by {np.diff(total[known])[across].sum():.12g}"
            f" across {several(across.sum(), 'gap')}, so the count after each is missing too."
        )
    return new
