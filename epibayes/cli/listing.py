"""`epibayes list`, which needs none of the numerical libraries."""

from __future__ import annotations

import click

from epibayes.papers import STUDIES


@click.command("list")
def list_studies() -> None:
    """List the published studies."""
    width = max(map(len, STUDIES))
    click.echo("study")
    for name, (_, title) in STUDIES.items():
        click.echo(f"{name:{width}}  {title}")
