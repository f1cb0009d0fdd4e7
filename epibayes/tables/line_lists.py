"""Whether each row of a line list is one case, or says how many it stands for."""

from __future__ import annotations

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import listed, quoted
from epibayes.tables.coded import combined
from epibayes.tables.numbers import is_figure
from epibayes.tables.options import Options, say
from epibayes.tables.table import Table
from epibayes.tables.time_column import mostly
from epibayes.tables.words import (
    is_identifier,
    is_tally_name,
    may_be_tally,
    mentions_time,
    names_age,
    names_delay,
    words,
)


def tally_column(table: Table, time: list[int], options: Options, notes: list[str]) -> int | None:
    """The column that gives the number of cases in each row, or None if each row is one."""
    if options.count_rows:
        return None
    named = {*time, *(table.header.find(name) for name in options.labels)}
    free = [i for i in range(len(table.names)) if i not in named]
    numeric = [i for i in free if mostly(table, i, is_figure)]
    names = table.names
    unfit = (is_identifier, mentions_time, names_age, names_delay)
    values = {
        i: table.cells[:, i].numbers()[0]
        for i in numeric
        if {"cases", "count"} & set(words(names[i]))
        or is_tally_name(names[i])
        or (names[i] and not any(test(names[i]) for test in unfit))
    }
    values = {i: v[~np.isnan(v)] for i, v in values.items() if (v != 1).any()}
    serials = {
        i
        for i, v in values.items()
        if len(v) > 2 and (np.abs(np.diff(v)) == 1).all() and np.ptp(v) == len(v) - 1
    }
    plain = [i for i in values if is_tally_name(names[i])]
    wanted = [
        i
        for i in values
        if any(names[i].casefold() == s.casefold() for ss in options.columns.values() for s in ss)
    ]
    if not options.by and len(wanted) == 1:
        plain = wanted
    if len(plain) == 1 and plain[0] not in serials:
        notes.append(
            f"Each row stands for as many cases as '{names[plain[0]]}' says. If each is one case, "
            f"give {say('count_rows', True)}."
        )
        return plain[0]

    # Marks of yes and no, and the numbers of the cases, are not counts.
    able = [
        i
        for i, v in values.items()
        if i not in serials and v.max(initial=0) > 1 and (v % 1 == 0).all()
    ]
    doubtful = plain or [i for i in able if may_be_tally(names[i])]
    if able and not doubtful and not serials and not any(is_identifier(names[i]) for i in free):
        # In a table of counts, no two rows have the same time and labels.
        labels = [i for i in range(len(names)) if i not in able]
        group = combined(*table.cells.codes[:, labels].T)
        crossed = np.prod([float(len(table.cells[:, i].distinct()[1])) for i in labels])
        if len(group) > 3 and group.max() + 1 == len(group) and crossed <= 4 * len(group):
            doubtful = able
    if doubtful:
        raise EpibayesError(
            f"A row may stand for several cases, to judge by "
            f"{listed(quoted(names[i]) for i in doubtful)}. "
            f"To add up such a column, name it, as in {say('value', names[doubtful[0]])}. If each "
            f"row is one case, give {say('count_rows', True)}."
        )
    if able:
        notes.append(
            f"Each row is counted as one case. If {listed(quoted(names[i]) for i in able)} says "
            f"how many it stands for, give {say('value')}."
        )
    return None
