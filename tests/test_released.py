"""What a release offered still works: its names, signatures, import paths, commands and flags.

`released.json` is `surface()` of the latest release. To add a release, run this file from it.
"""

import functools
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import click
import pytest

import epibayes as eb
from epibayes.cli import main

FILE = Path(__file__).with_name("released.json")
PATHS = [
    "analysis.renewal:estimate_rt",
    "batches:run_batch",
    *(f"dynamics.schedules:{name}" for name in ("Stages", "Linear", "Pchip", "Tanh", "Logistic")),
    "dynamics.system:System",
    "errors:EpibayesError",
    "errors:EpibayesWarning",
    "inference.observations:Observation",
    "inference.particles:ParticleFilter",
    "inference.priors:Prior",
    "inference.published:Published",
    "inference.scenarios:Scenario",
    "inference.walks:RandomWalk",
    "report.page:write_report",
    "report.tables:format_table",
    "tables.read:read_table",
    "workflow.agent_study:AgentStudy",
    "workflow.checks:compare_fits",
    "workflow.fit:Fit",
    "workflow.fit:load",
    "workflow.model_files:read_model",
    "workflow.point:Point",
    "workflow.study:Study",
]
# A saved fit keeps the solver that it had, by a migration.
NEW_DEFAULTS = {"solver"}
# None stands for the released default, under every process that the release had.
SAME_IN_EFFECT = {"ParticleFilter: steps has another default"}


def arguments(function):
    """Each as "name", "name=default", "*name" or "**name"; "*" comes before those by keyword."""
    found = []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not any(text.startswith("*") for text in found):
            found.append("*")
        stars = "*" * (p.kind is p.VAR_POSITIONAL) + "**" * (p.kind is p.VAR_KEYWORD)
        plain = isinstance(p.default, str | int | float | None) and p.name not in NEW_DEFAULTS
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=..."
        found.append(f"{stars}{p.name}{default}")
    return found


def flags(command):
    options = (p for p in command.params if isinstance(p, click.Option))
    return [name for p in options for name in (*p.opts, *p.secondary_opts)]


def surface():
    modules = ["", ".agents", ".report.plot", *(f".papers.{name}" for name in dir(eb.papers))]
    names = [f"epibayes.{path}" for path in PATHS]
    for module in (importlib.import_module(f"epibayes{name}") for name in modules):
        own = [k for k, v in vars(module).items() if inspect.getmodule(v) is module and k[0] != "_"]
        names += [f"{module.__name__}:{name}" for name in getattr(module, "__all__", own)]
    found, seen = {}, set()
    for name in names:
        value = pkgutil.resolve_name(name)
        made_by_users = inspect.isfunction(value) or (
            inspect.isclass(value) and not issubclass(value, Exception)
        )
        found[name] = arguments(value) if made_by_users else None
        if inspect.isclass(value) and made_by_users and value not in seen:
            seen.add(value)
            for key, member in inspect.getmembers(value):
                if key[0] != "_" and (inspect.getdoc(member) or "") != inspect.getdoc(type(member)):
                    method = inspect.isfunction(member) or inspect.ismethod(member)
                    found[f"{name}.{key}"] = arguments(member) if method else None
    context = click.Context(main)
    commands = {key: flags(main.get_command(context, key)) for key in main.list_commands(context)}
    return {"names": found, "commands": commands}


@functools.cache
def released():
    return json.loads(FILE.read_text(encoding="utf-8"))


def breaks(old, new):
    """Why a call that fitted the old arguments might not fit the new ones."""
    names = [text.partition("=")[0] for text in new]
    positional = next((i for i, text in enumerate(old) if text.startswith("*")), len(old))
    for i, text in enumerate(old):
        name, _, default = text.partition("=")
        if name.startswith("*"):
            if name != "*" and not any(n.count("*") == name.count("*") for n in names):
                yield f"{name} is gone"
        elif name not in names or (i < positional and names.index(name) != i):
            yield f"{name} is gone or has moved"
        elif default and text not in new:
            yield f"{name} has another default"
    known = {text.partition("=")[0] for text in old}
    yield from (f"{t} is required" for t in new if "=" not in t and t[0] != "*" and t not in known)


def test_the_comparison_of_signatures_sees_a_break():
    old = ["a", "b=1", "*", "c=2"]
    assert not list(breaks(old, ["a=0", "b=1", "d=3", "*", "e=4", "c=2"]))
    for new in (["b=1", "a", "*", "c=2"], ["a", "b=2", "*", "c=2"], ["a", "b=1"], [*old, "d"]):
        assert list(breaks(old, new))


def test_every_released_name_takes_its_released_arguments():
    broken = []
    for name, old in released()["names"].items():
        try:
            value = pkgutil.resolve_name(name)
        except (AttributeError, ImportError):
            broken.append(f"{name} is gone")
        else:
            broken += [f"{name}: {why}" for why in breaks(old, arguments(value))] if old else []
    assert [text for text in broken if not text.endswith(tuple(SAME_IN_EFFECT))] == []


def test_every_released_command_has_its_released_flags():
    context = click.Context(main)
    for name, old in released()["commands"].items():
        assert set(old) <= set(flags(main.get_command(context, name))), name


def test_a_moved_module_has_only_its_documented_names():
    from epibayes.inference.priors import Prior

    assert Prior is eb.Prior
    with pytest.raises(ImportError):
        from epibayes.inference.priors import as_text  # noqa: F401


if __name__ == "__main__":
    groups = (
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        for title, rows in surface().items()
    )
    FILE.write_text("{" + "\n},\n".join(groups) + "\n}}\n", encoding="utf-8")
