"""A paper's figures and tables: a checklist of them, and their files at print quality."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import re
import string
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from epibayes.drawing import style
from epibayes.errors import EpibayesError, EpibayesWarning, nearest
from epibayes.report import tables
from epibayes.workflow import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from epibayes.workflow.fit import Fit

STATUSES = ("given a posterior", "recomputed", "used as printed", "out of reach")
FORMATS = ("png", "pdf", "svg")
DRAWS = 500  # behind a figure's bands
_WIDTH, _DPI = 7.2, 300  # inches: two columns of a journal
_PRINT = {
    "savefig.bbox": "standard",  # Importing PreliZ sets "tight", which changes the printed size.
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.hashsalt": "epibayes",
}
_UNDATED: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


@dataclass(frozen=True)
class Exhibit:
    """One figure or table of a paper, and what stands for it here.

    Parameters
    ----------
    label
        The paper's name for it, such as "Fig. 4" or "Table 3".
    title
        What it shows.
    status
        "given a posterior"; "recomputed", from the data or the published values; "used as
        printed", for inputs and definitions; or "out of reach".
    note
        How ours differs from the paper's, or why there is none.
    draw
        A function of a fit and an empty Matplotlib figure. It may return a sentence for the
        caption, such as a number that it computed.
    table
        A function from a fit to a table. A table that is given a posterior is by default the rows
        of `Fit.compare` that have its label as their source.
    height
        The figure's height in inches, without its caption. The width is 7.2.
    """

    label: str
    title: str
    status: str
    note: str = ""
    _: dataclasses.KW_ONLY
    draw: Callable[[Fit, Figure], str | None] | None = None
    table: Callable[[Fit], pd.DataFrame] | None = None
    height: float = 2.8

    def __post_init__(self) -> None:
        if self.status not in STATUSES:
            raise EpibayesError(f"'{self.status}' is no status. {nearest(self.status, STATUSES)}")

    def plot(self, fit: Fit | None = None) -> Figure:
        """Draw it on a new Matplotlib figure, with its caption, as in a notebook.

        Parameters
        ----------
        fit
            A fit of the paper's study, if it is given a posterior.

        Returns
        -------
        Figure
            The figure.
        """
        import matplotlib.pyplot as plt

        if self.draw is None:
            raise EpibayesError(f"{self.label} has no figure here. {self.note}".strip())
        _check_fit([self], fit)
        # A notebook's first figure turns on its display, which leaving `_printing` would undo.
        figure = plt.figure(figsize=(_WIDTH, self.height), layout="constrained")
        with _printing():
            _draw(self, fit, figure, captioned=True)
            figure.draw_without_rendering()  # ticks take their style when they are made
        return figure

    @property
    def key(self) -> str:
        """The label as a part of a file's name, such as "fig4"."""
        return _key(self.label)

    @property
    def needs_fit(self) -> bool:
        """Whether it is made from a posterior here."""
        return self.status == STATUSES[0] and bool(self.draw or self.table or self._compared)

    @property
    def _compared(self) -> bool:
        return self.status == STATUSES[0] and self.label.startswith("Table") and not self.table


def _key(label: str) -> str:
    return re.sub(r"\W+", "-", re.sub(r"(?<=fig)(ure)?\W*|(?<=table)\W*", "", label.lower()))


def checklist(exhibits: Sequence[Exhibit]) -> pd.DataFrame:
    """What became of each of a paper's figures and tables.

    Parameters
    ----------
    exhibits
        Such as ``eb.papers.two_patch.EXHIBITS``.

    Returns
    -------
    DataFrame
        By label: what it shows, its status and the note.
    """
    rows = {one.label: (one.title, one.status, one.note) for one in exhibits}
    columns = ["Shows", "Status", "Note"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("In the paper")


def select(exhibits: Sequence[Exhibit], labels: Sequence[str]) -> list[Exhibit]:
    """Those with these labels, however they are spelled; or all, if there are no labels."""
    known = {one.key: one for one in exhibits}
    for label in (label for label in labels if _key(label) not in known):
        raise EpibayesError(f"The paper has no '{label}'. {nearest(_key(label), known)}")
    return [known[_key(label)] for label in labels] or list(exhibits)


def save_exhibits(
    exhibits: Sequence[Exhibit],
    fit: Fit | None,
    directory: str | os.PathLike[str],
    formats: str | Sequence[str] = "png",
    *,
    captions: bool = True,
) -> list[Path]:
    """Draw a paper's figures at print quality, and write its tables as Markdown and LaTeX.

    Parameters
    ----------
    exhibits
        Such as ``eb.papers.two_patch.EXHIBITS``.
    fit
        A fit of the paper's study. None will do if no exhibit is given a posterior.
    directory
        The folder, which is made if need be. Files are named like fig4.png and table3.tex.
    formats
        Any of "png" (300 dots an inch), "pdf" and "svg".
    captions
        Whether each figure carries its caption. They are in captions.md either way.

    Returns
    -------
    list of Path
        The files. An exhibit that cannot be made gives a warning, and costs no other.
    """
    formats = [formats] if isinstance(formats, str) else list(formats)
    for name in (name for name in formats if name not in FORMATS):
        raise EpibayesError(f"There is no figure format '{name}'. {nearest(name, FORMATS)}")
    _check_fit(exhibits, fit)
    folder, paths, texts = Path(directory), [], []
    storage.check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for exhibit in exhibits:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "NOT CONVERGED", EpibayesWarning)
                caption = _caption(exhibit, fit)
                if exhibit.draw:
                    files = [folder / f"{exhibit.key}.{name}" for name in formats]
                    caption = _save(exhibit, fit, files, captions)
                    paths += files
                paths += _tables(exhibit, fit, folder)
        except EpibayesError as error:
            caption = f"{exhibit.label} was not made. {error}"
            warnings.warn(caption, EpibayesWarning, stacklevel=2)
        texts.append(caption)
    storage.write_files(folder, {"captions.md": "\n\n".join(texts) + "\n"})
    return [*paths, folder / "captions.md"]


def _check_fit(exhibits: Sequence[Exhibit], fit: Fit | None) -> None:
    if fit is None and (first := next((one for one in exhibits if one.needs_fit), None)):
        raise EpibayesError(f"{first.label} is given a posterior. Give a fit of the paper's study.")


def _caption(exhibit: Exhibit, fit: Fit | None, computed: str | None = None) -> str:
    failed = exhibit.needs_fit and fit is not None and not fit.diagnose().converged
    parts = [f"{exhibit.label} ({exhibit.status}). {exhibit.title}.", exhibit.note, computed]
    return " ".join(filter(None, [*parts, "THE FIT HAS NOT CONVERGED." * failed]))


def _tables(exhibit: Exhibit, fit: Fit | None, folder: Path) -> Iterator[Path]:
    if exhibit._compared and fit is not None:
        table = fit.compare()
        table = table[table["source"] == exhibit.label]
        if table.empty:
            raise EpibayesError("The fit holds none of its figures. Fit the study again.")
    elif exhibit.table:
        table = exhibit.table(fit)  # type: ignore[arg-type]
    else:
        return
    endings = {"md": "markdown", "tex": "latex"}
    texts = {f"{exhibit.key}.{k}": tables.format_table(table, v) for k, v in endings.items()}
    storage.write_files(folder, texts)
    yield from (folder / name for name in texts)


def _printing() -> contextlib.AbstractContextManager[object]:
    import matplotlib

    colours = matplotlib.rcsetup.cycler(color=style.COLOURS)
    return matplotlib.rc_context(_PRINT | {"axes.prop_cycle": colours})  # type: ignore[arg-type]


def _draw(exhibit: Exhibit, fit: Fit | None, figure: Figure, captioned: bool) -> str:
    """Draw on the figure, letter its panels, and return its caption."""
    few = fit and fit._thinned(DRAWS)
    caption = _caption(exhibit, fit, exhibit.draw(few, figure))  # type: ignore[arg-type, misc]
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    for letter, ax in zip(string.ascii_lowercase * (len(panels) > 1), panels, strict=False):
        ax.set_title(f"$\\bf{{({letter})}}$ {ax.get_title()}", loc="left")
        ax.set_title("")
    if captioned:
        lines = textwrap.wrap(caption, 135)
        figure.set_figheight(exhibit.height + 0.12 * len(lines))
        figure.supxlabel(style.text("\n".join(lines)), x=0.01, ha="left", fontsize=7)
    return caption


def _save(exhibit: Exhibit, fit: Fit | None, files: Sequence[Path], captioned: bool) -> str:
    from matplotlib.figure import Figure

    with _printing():
        figure = Figure(figsize=(_WIDTH, exhibit.height), layout="constrained")
        caption = _draw(exhibit, fit, figure, captioned)
        for file in files:
            try:
                figure.savefig(file, dpi=_DPI, metadata=_UNDATED.get(file.suffix[1:]))
            except OSError as error:
                raise EpibayesError(f"Cannot save {file}: {error.strerror}.") from None
    return caption
