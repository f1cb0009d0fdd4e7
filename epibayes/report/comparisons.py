"""Comparisons with a paper as text: one form for the terminal, the report, Markdown and LaTeX."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

import pandas as pd

from epibayes.analysis.comparison import BOUNDS, CIRCULAR
from epibayes.analysis.rounding import PRIOR_DRIVEN, interval, number

_MARKS = "†‡§¶"
_VERDICTS = {
    "inside": "the published value lies in the posterior's interval",
    "within": "the posterior's interval lies in the published one",
    "overlaps": "the intervals only meet",
}
_COLUMNS = {
    "P": "the posterior probability of the published interval or bound",
    "overlap": "the share of that interval in ours",
    "width": "ours over theirs",
}


def share(value: float) -> str:
    """A share as a percentage. One that is not quite 0 or 1 is not rounded to it."""
    if math.isnan(value):
        return ""
    return "<1%" if 0 < value < 0.005 else ">99%" if 0.995 <= value < 1 else f"{value:.0%}"


def published(row: pd.Series) -> str:
    """A published figure as the paper printed it, with its bound's sign or its interval."""
    if math.isnan(row["published"]):
        return ""
    if row["verdict"] == "probability":
        return share(row["published"])
    rounding = row.get("rounding", math.nan)
    places = -round(math.log10(2 * rounding)) if 1e-7 < rounding < 0.5 else 0
    text = f"{row['published']:,.{places}f}" if places else number(row["published"], 6)
    if row.get("relation") in BOUNDS:
        return f"{row['relation']} {text}"
    if math.isnan(row["published_low"]):
        return text
    ends = row["published_low"], row["published_high"]
    as_printed = places and all(round(end, places) == end for end in ends)
    low, high = (f"{x:,.{places}f}" if as_printed and x % 1 else number(x, 3) for x in ends)
    return f"{text} ({low} to {high})"


def _posterior(row: pd.Series) -> str:
    if row["verdict"] == "probability":
        return share(row["mean"])
    if row["verdict"] == "fixed":
        return number(row["median"], 6)
    ends = row[["q2.5", "median", "q97.5"]].astype(float)
    for digits in range(3, 8):  # as few as tell the ends apart
        rounded = ends.map(f"{{:.{digits}g}}".format).astype(float)
        if rounded["q2.5"] != rounded["q97.5"]:
            break
    return interval(rounded, digits)


def _each(column: pd.Series, form: str) -> list[str]:
    return ["" if math.isnan(value) else form.format(value) for value in column]


def marks(notes: Iterable[str]) -> tuple[list[str], list[str]]:
    """For each row's note, its dagger if it has a caveat; and a footnote for each dagger."""
    caveats = [note.partition(CIRCULAR)[2].strip() for note in notes]
    distinct = list(dict.fromkeys(filter(None, caveats)))
    signs = {
        text: _MARKS[i % len(_MARKS)] * (1 + i // len(_MARKS)) for i, text in enumerate(distinct)
    }
    footnotes = [f"{sign} {CIRCULAR} {text}" for text, sign in signs.items()]
    return [signs.get(text, "") for text in caveats], footnotes


def remarks(table: pd.DataFrame) -> dict[str, str]:
    """The names that share each note, less the caveats, which are footnotes."""
    found: dict[str, dict[str, None]] = {}
    for name, note in zip(_names(table), table["note"], strict=True):
        if text := note.partition(CIRCULAR)[0].strip():
            found.setdefault(text, {})[name] = None
    return {text: "; ".join(names) for text, names in found.items()}


def _names(table: pd.DataFrame) -> list[str]:
    return list(table["name"] if "name" in table else table.index.get_level_values("name"))


def _key(text: pd.DataFrame) -> str:
    verdicts = [f"{k}: {v}" for k, v in _VERDICTS.items() if (text["verdict"] == k).any()]
    columns = [f"{k}: {v}" for k, v in _COLUMNS.items() if k in text]
    opening = "Posterior medians with 95% equal-tailed credible intervals."
    return " ".join([opening, *("; ".join(part) + "." for part in (verdicts, columns) if part)])


def comparison(table: pd.DataFrame, prior_driven: Collection[str] = ()) -> pd.DataFrame:
    """The table of `Fit.compare` or `compare_published` as text. ``attrs["legend"]`` explains it.

    Columns that no row fills are left out.
    """
    rows = [row for _, row in table.iterrows()]
    blank = pd.Series(math.nan, table.index)
    signs, footnotes = marks(table["note"])
    varies = table["verdict"] != "fixed"
    cells = {
        "published": list(map(published, rows)),
        "posterior (95%)": [
            f"{_posterior(row)} {sign}".rstrip() if "fit" in table.index.names else _posterior(row)
            for row, sign in zip(rows, signs, strict=True)
        ],
        "verdict": list(table["verdict"]),
        "P": list(map(share, table.get("probability", blank).where(varies))),
        "overlap": list(map(share, table["overlap"].where(varies))),
        "width": [number(value, 2) for value in table["width_ratio"].where(varies)],
        "R-hat": _each(table.get("r_hat", blank), "{:.3f}"),
        "ESS": _each(table.get("ess_bulk", blank), "{:.0f}"),
        "MC error": [number(value, 2) for value in table.get("mcse", blank)],
    }
    filled = {k: v for k, v in cells.items() if any(v) or k == "verdict"}
    text = pd.DataFrame(filled, index=table.index)
    starred = [name in prior_driven for name in _names(table)]
    if "fit" in table.index.names:
        # Each figure's name and published value stand once, above its fits.
        repeated = table.index.get_level_values("name").duplicated()
        text = text.reset_index("fit")[["published", "fit", *list(filled)[1:]]]
        text["published"] = text["published"].mask(repeated, "")
        text.index = text.index.where(~repeated, "")
    else:
        labels = zip(_names(table), starred, signs, strict=True)
        index = text.index.to_frame(index=False)
        index["name"] = [f"{name} {'*' * star}{sign}".rstrip() for name, star, sign in labels]
        text.index = index.set_index(list(index)).index
    legend = [_key(text), *[PRIOR_DRIVEN] * any(starred), *footnotes]
    text.attrs = {"legend": "\n".join([*legend, *table.attrs.get("meaning", ())])}
    return text


def diagnostics(table: pd.DataFrame) -> pd.DataFrame | None:
    """The paper's own sampler diagnostics beside the same of this fit; None if it gave none."""
    if "published_sd" not in table:
        return None
    titles = {"mean": "mean", "sd": "sd", "mc_error": "MC error", "geweke": "Geweke"}
    given = table.rename(columns={"published": "published_mean"})
    given = given[given[[f"published_{key}" for key in list(titles)[1:]]].notna().any(axis=1)]
    if given.empty:
        return None
    varies = given["verdict"] != "fixed"
    given = given.assign(mean=given["mean"].where(varies), sd=given["sd"].where(varies))
    text = pd.DataFrame(
        {
            f"{whose} {title}": [number(value, 3) for value in given[prefix + key]]
            for key, title in titles.items()
            for whose, prefix in (("their", "published_"), ("our", ""))
        },
        index=given.index,
    )
    key = (
        "Geweke values are p-values for equal means in the first tenth and the last half of the "
        "chains. In converged chains they spread evenly from 0 to 1, so large ones prove nothing."
    )
    key += " Ours are blank where the fit holds a parameter fixed." * (not varies.all())
    caveats = [note.partition(" ")[2] for note in marks(given["note"])[1]]
    text.attrs = {"legend": "\n".join([key, *caveats])}
    return text


def reproduction(table: pd.DataFrame) -> pd.DataFrame:
    """The table of `reproduce` as text. ``attrs["legend"]`` counts the figures that agree."""
    signs, footnotes = marks(table["note"])
    bounds = ["".join(f"{k} " for k, v in BOUNDS.items() if v in note) for note in table["note"]]
    names = [f"{name} {sign}".rstrip() for name, sign in zip(table["name"], signs, strict=True)]
    values = zip(bounds, table["published"], strict=True)
    text = pd.DataFrame(
        {
            "published": [bound + number(value, 6) for bound, value in values],
            "computed": [number(value, 6) for value in table["computed"]],
            "verdict": list(table["verdict"]),
        },
        index=pd.Index(names, name="name"),
    )
    agrees = list(table["verdict"] == "reproduced")
    count = f"{sum(agrees)} of {len(table)} figures reproduce."
    if marked := sum(bool(sign) for sign, same in zip(signs, agrees, strict=True) if same):
        count += f" Of those, {marked} {'is' if marked == 1 else 'are'} marked."
    text.attrs = {"legend": "\n".join([count, *footnotes])}
    return text


def tally(table: pd.DataFrame, what: str = "published figures") -> str:
    """How many figures of a comparison are at odds with the posterior, in a sentence."""
    counts = table["verdict"].value_counts()
    judged = counts.drop(["fixed", "probability", "undefined"], errors="ignore").sum()
    outside, meeting = counts.get("outside", 0), counts.get("within", 0) + counts.get("overlaps", 0)
    text = f"{outside or 'None'} of {judged} {what} lie outside the posterior's 95% interval"
    if not meeting:
        return f"{text}."
    return f"{text}, not counting {meeting} whose own interval meets it."
