"""The command line: argument parsing and printing. Commands import the library as they run."""

from __future__ import annotations

import importlib
import warnings
from typing import Any

import click

from epibayes.errors import EpibayesError, EpibayesWarning

# In the order that --help lists them: the module in this package, and the command in it.
COMMANDS = {
    "list": "studies:list_studies",
    "show": "studies:show",
    "reproduce": "studies:reproduce",
    "new": "models:new",
    "data": "data:data",
    "simulate": "models:simulate",
    "loglik": "models:loglik",
    "fit": "fit:fit",
    "summary": "results:summary",
    "compare": "results:compare",
    "scenario": "scenario:scenario",
    "surface": "scenario:surface",
    "sensitivity": "results:sensitivity",
    "forecast": "predictions:forecast",
    "backtest": "predictions:backtest",
    "check": "checks:check",
    "profile": "checks:profile",
    "prcc": "checks:prcc",
    "sbc": "checks:sbc",
    "models": "checks:models",
    "rt": "rt:rt",
    "control": "decisions:control",
    "beds": "decisions:beds",
    "districts": "districts:districts",
    "report": "report:report",
    "figures": "exhibits:figures",
}


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, command = COMMANDS[cmd_name].split(":")
        return getattr(importlib.import_module(f"{__name__}.{module}"), command)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            # Each command prints the verdict itself.
            warnings.filterwarnings("ignore", "NOT CONVERGED", EpibayesWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {message}", err=True
            )
            try:
                return super().invoke(ctx)
            except EpibayesError as error:
                raise _BadInput(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="epibayes")
def main() -> None:
    """Bayesian inference for compartmental epidemic models.

    Exit status: 0 when done, 2 for bad input, 3 when --strict is given and a check fails.
    """
