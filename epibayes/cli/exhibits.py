"""`epibayes figures`."""

from __future__ import annotations

from pathlib import Path

import click

import epibayes as eb
from epibayes import papers
from epibayes.cli import printing
from epibayes.errors import nearest
from epibayes.report import exhibits
from epibayes.workflow import storage
from epibayes.workflow.fit import Fit


@click.command()
@click.argument("sources", metavar="DIR|STUDY...", nargs=-1, required=True)
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="By default figures.")
@click.option(
    "--format",
    "formats",
    multiple=True,
    type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
    help="By default png. It may be repeated.",
)
@click.option("--only", "labels", multiple=True, metavar="LABEL", help="Such as fig4 or table3.")
@click.option("--no-captions", "bare", is_flag=True, help="Keep the captions off the figures.")
@click.option("--list", "listing", is_flag=True, help="Print the checklist, and draw nothing.")
@click.option("--seed", default=1, metavar="N", help="For a study that is fitted here.")
def figures(
    sources: tuple[str, ...],
    out: Path | None,
    formats: tuple[str, ...],
    labels: tuple[str, ...],
    bare: bool,
    listing: bool,
    seed: int,
) -> None:
    """Draw a paper's figures at print quality, and write its tables as Markdown and LaTeX.

    DIR is a saved fit of a paper's study. Given the study's name instead, it is first fitted at its
    defaults. The files go in OUT/STUDY.
    """

    found = [_source(source) for source in sources]
    if len(fits := dict(found)) < len(found):
        raise eb.EpibayesError("Two of these are of one study. Draw each with an --out of its own.")
    chosen = {name: exhibits.select(papers.find(name).EXHIBITS, labels) for name in fits}
    if listing:
        tables = (eb.format_table(exhibits.checklist(own)) for own in chosen.values())
        return click.echo("\n".join(tables), nl=False)
    out = out or Path("figures")
    storage.check_writable(out)
    for name, fit in fits.items():
        if fit is None and any(exhibit.needs_fit for exhibit in chosen[name]):
            click.echo(f"Fitting {name} with seed {seed}.", err=True)
            fit = papers.find(name).study().fit(seed=seed)
        if fit is not None and not fit.diagnose().converged:
            printing.paragraph(repr(fit.diagnose()), err=True)
        kinds = formats or "png"
        for path in exhibits.save_exhibits(chosen[name], fit, out / name, kinds, captions=not bare):
            click.echo(path)
    return None


def _source(source: str) -> tuple[str, Fit | None]:
    """The paper's name, and the fit if `source` is a saved one."""
    path = Path(source)
    if source in papers.STUDIES and not (path / "fit.nc").exists():
        return source, None
    if not path.exists():
        raise eb.EpibayesError(
            f"'{source}' is neither a saved fit nor a study. {nearest(source, papers.STUDIES)}"
        )
    fit = eb.load(source)
    if fit.study.name not in papers.STUDIES:
        raise eb.EpibayesError(
            f"{source} is a fit of '{fit.study.name}', which is no published study. For its plots, "
            f"run: epibayes report {source}"
        )
    if not fit.study.published or not _has_the_papers_data(fit):
        raise eb.EpibayesError(
            f"{source} is not a fit to the paper's own dates and data, so the paper's figures do "
            f"not apply. For its plots, run: epibayes report {source}"
        )
    return fit.study.name, fit


def _has_the_papers_data(fit: Fit) -> bool:
    """Whether the columns that it shares with the paper's study hold that study's values.

    They may differ a little, as the authors' own tables do from the announced figures.
    """
    paper, own = papers.find(fit.study.name), fit.study.data
    if not any(exhibit.needs_fit for exhibit in paper.EXHIBITS):
        return True
    for likelihood in (None, "paper"):
        theirs, ours = paper.study(likelihood).data.align(own, join="inner")
        if not ((theirs - ours).abs() > 0.05 * theirs.max()).any(axis=None):
            return True
    return False
