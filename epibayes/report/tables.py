"""Result tables as Markdown, LaTeX or CSV."""

from __future__ import annotations

import numbers
import re
from typing import Any

import pandas as pd

from epibayes.analysis import rounding
from epibayes.analysis.comparison import REPRODUCTION
from epibayes.analysis.model_comparison import Comparison
from epibayes.dynamics.clock import plain
from epibayes.errors import EpibayesError, nearest
from epibayes.report import comparisons
from epibayes.workflow.storage import to_csv

FORMATS = ("markdown", "latex", "csv")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "§": r"\S{}",
    "¶": r"\P{}",
    "±": r"$\pm$",
    **{character: "\\" + character for character in "&%$#_{}"},
}


def _cell(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(plain(value))
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return rounding.number(value)
    return "" if value is None or value is pd.NaT else " ".join(str(value).split())


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Any result table as rounded text, its index among the columns."""
    if {"mcse", "ess_bulk", "sd"} <= set(table) and "published" not in table:
        marked = table.index[table["prior_driven"]] if "prior_driven" in table else ()
        table = rounding.summary_as_text(table, marked)
    elif {"published", "published_low", "verdict"} <= set(table):
        table = comparisons.comparison(table)
    elif list(table) == REPRODUCTION:
        table = comparisons.reproduction(table)
    text = table.reset_index(drop=isinstance(table.index, pd.RangeIndex)).astype(object).map(_cell)
    text.attrs = {key: value for key, value in table.attrs.items() if key == "legend"}
    return text.rename(columns=_cell)


def is_numeric(column: pd.Series) -> bool:
    """Whether a column of text holds numbers, and so is aligned to the right."""
    return bool(column.str.fullmatch(r"([-\d<>]|inf|never).*|").all())


def format_table(table: pd.DataFrame | Comparison, style: str = "markdown") -> str:
    """A result table as Markdown, LaTeX or CSV.

    Parameters
    ----------
    table
        Any table that epibayes returns, or the result of `compare_fits`.
    style
        "markdown", "latex" (for the booktabs package) or "csv".

    Returns
    -------
    str
        The table, with its legend and footnotes under it. A summary is rounded to its Monte Carlo
        error, and other numbers to four digits; CSV keeps them all. Names always stay text.

    Examples
    --------
    >>> import pandas as pd
    >>> print(format_table(pd.DataFrame({"R0": [2.41234]}, pd.Index(["a"], name="fit"))), end="")
    | fit | R0 |
    |---|---:|
    | a | 2.412 |
    """
    if isinstance(table, Comparison):
        table = table.table()
    if style not in FORMATS:
        raise EpibayesError(f"There is no table format '{style}'. {nearest(style, FORMATS)}")
    if style == "csv":
        return to_csv(table)
    text = as_text(table)
    right = [is_numeric(text.iloc[:, i]) for i in range(text.shape[1])]
    rows = [list(text.columns), *text.to_numpy().tolist()]
    legend = text.attrs.get("legend", "").splitlines()
    if style == "markdown":
        lines = ["| " + " | ".join(map(_markdown, row)) + " |" for row in rows]
        lines.insert(1, "|" + "|".join("---:" if flag else "---" for flag in right) + "|")
        return "\n".join(lines + [f"\n{_markdown(line)}" for line in legend]) + "\n"
    head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in rows)
    columns = "".join("r" if flag else "l" for flag in right)
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        head,
        r"\midrule",
        *body,
        r"\bottomrule",
    ]
    notes = [rf"\par\noindent{{\footnotesize {_latex(line)}\par}}" for line in legend]
    return "\n".join([*lines, r"\end{tabular}", *notes]) + "\n"


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*|<>&$]|(?<!\w)_|_(?!\w)|\](?=\()", lambda match: "\\" + match[0], text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)
