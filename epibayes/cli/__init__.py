"""The command line. A command's module is imported only when that command is run."""

from __future__ import annotations

import importlib
import warnings
from typing import Any

import click

from epibayes.cli import console
from epibayes.errors import EpibayesError, EpibayesWarning

# In the order that --help lists them: the module in this package with the command in it, and the
# line that --help shows.
COMMANDS = {
    "list": ("listing:list_studies", "List the published studies."),
    "show": ("studies:show", "Print a study's equations, priors, data and scenarios."),
    "reproduce": ("studies:reproduce", "Recompute a paper's figures from its parameters."),
    "new": ("models:new", "Write a model file to start from."),
    "data": ("data:data", "Print a table as it is understood."),
    "simulate": ("models:simulate", "Print data simulated from a model."),
    "loglik": ("models:loglik", "Print the log-likelihood at fixed parameters."),
    "fit": ("fit:fit", "Sample a study's posterior."),
    "summary": ("results:summary", "Print a fit's verdict and posterior."),
    "compare": ("results:compare", "Set the published figures beside the posterior."),
    "scenario": ("scenario:scenario", "Simulate the posterior again under a change."),
    "surface": ("scenario:surface", "Simulate the posterior over a grid of changes."),
    "sensitivity": ("results:sensitivity", "Print sensitivity indices and thresholds."),
    "forecast": ("predictions:forecast", "Forecast the observed series from a saved fit."),
    "backtest": ("predictions:backtest", "Score a study's forecasts from earlier dates."),
    "regions": ("weekly:regions", "Fit and forecast every region of a long table."),
    "update": ("weekly:update", "Refit a saved fit, or saved regions, to newer data."),
    "score": ("weekly:score", "Score forecasts in the hubverse's format."),
    "ensemble": ("weekly:ensemble", "Combine several models' forecasts."),
    "check": ("checks:check", "Say what the data identify, and whether the fit suits them."),
    "profile": ("checks:profile", "Print the profile likelihood of a quantity."),
    "prcc": ("checks:prcc", "Rank the parameters by their effect on an outcome."),
    "sbc": ("checks:sbc", "Test the inference on data simulated from the priors."),
    "models": ("checks:models", "Set several saved fits side by side."),
    "rt": ("rt:rt", "Estimate Rt from a series of new cases."),
    "control": ("decisions:control", "Find the least restrictive policy that holds a cap."),
    "beds": ("decisions:beds", "Find the beds that suffice, or when given beds run short."),
    "districts": (
        "districts:districts",
        "Compare Shanghai's districts, and release the boundary group.",
    ),
    "report": ("report:report", "Write a fit's HTML report, or export a table."),
    "figures": ("exhibits:figures", "Draw every figure of a paper, and write its tables."),
}
#: Commands whose output follows from a saved fit alone, and is remembered.
REPLAYED = ("summary", "compare")


def _imported(target: str) -> Any:
    module, name = target.split(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return _imported(COMMANDS[cmd_name][0])

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, *arguments = args
        if name in REPLAYED and not ctx.resilient_parsing:

            def run() -> None:
                command = _imported(COMMANDS[name][0])
                with command.make_context(name, list(arguments), parent=ctx) as own:
                    command.invoke(own)

            if _imported("replay:run")(name, arguments, run):
                ctx.exit()
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, line) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(), console.forgiving_streams(), console.ending_on_signals():
            # Each command prints the verdict itself.
            warnings.filterwarnings("ignore", "NOT CONVERGED", EpibayesWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {message}", err=True
            )
            try:
                return super().invoke(ctx)
            except EpibayesError as error:
                raise _BadInput(str(error)) from None
            except MemoryError:
                raise _BadInput(
                    "There is not enough memory for this. Ask for fewer draws or a shorter period."
                ) from None
            except OSError as error:
                if error.errno not in console.DISK_ERRORS:
                    raise
                raise _BadInput(
                    f"Cannot write {error.filename or 'a file'}: {error.strerror}. Make room on "
                    "that disk, or choose another folder with --out or EPIBAYES_CACHE."
                ) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="epibayes")
def main() -> None:
    """Bayesian inference for compartmental epidemic models.

    Exit status: 0 when done, 2 for bad input or a failed write, 3 when --strict is given and a
    check fails, 130 after Ctrl-C and 143 after SIGTERM.
    """
