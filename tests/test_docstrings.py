"""Every public name has a numpydoc docstring that lists its parameters, and its examples run."""

import contextlib
import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import epibayes as eb
from epibayes import agents
from epibayes.dynamics.schedules import Schedule
from epibayes.inference.density.model import SymbolicPath
from epibayes.workflow.point import Point
from epibayes.workflow.stages import StagedFit

ROOT = Path(eb.__file__).parent
MAIN = ["Fit", "Observation", "Prior", "Scenario", "Study", "System", "estimate_rt", "read_table"]
# What the package itself asks of these objects. The API page leaves them out too.
INTERNAL = re.compile(
    (ROOT.parent / "mkdocs.yml").read_text("utf-8").partition('filters: ["!')[2].partition('"')[0]
)


def public():
    found = {name: getattr(eb, name) for name in eb.__all__}
    found |= {f"agents.{name}": getattr(agents, name) for name in agents.__all__}
    found |= {f"plot.{name}": getattr(eb.plot, name) for name in eb.plot.__all__}
    found |= {kind.__name__: kind for kind in (Point, StagedFit, SymbolicPath)}
    for name, kind in list(found.items()):
        has_methods = inspect.isclass(kind) and not issubclass(kind, (Schedule, eb.Observation))
        for key, member in inspect.getmembers(kind) if has_methods else ():
            ours = getattr(member, "__module__", "") or ""
            if (
                inspect.isroutine(member)
                and ours.startswith("epibayes")
                and not INTERNAL.search(key)
            ):
                found[f"{name}.{key}"] = member
    return found


PUBLIC = public()


def section(text, title):
    """The names that a section lists, or None if there is no such section."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", text, re.M | re.S)
    heads = re.findall(r"^(\S[^:\n]*)", found[1], re.M) if found else None
    return heads and {name.strip(" *") for head in heads for name in head.split(",")}


def faults(value):
    text = inspect.getdoc(value) or ""
    if not text:
        yield "no docstring"
    if inspect.ismodule(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    signature = inspect.signature(value)
    given_back = inspect.isclass(value) and section(text, "Attributes")  # users do not make one
    listed = section(text, "Parameters") or set()
    if not (given_back and not listed):
        if missing := [k for k in signature.parameters if k not in listed and k != "self"]:
            yield f"Parameters lacks {', '.join(missing)}"
        takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
        if (stale := listed - signature.parameters.keys()) and not takes_any:
            yield f"Parameters lists {', '.join(sorted(stale))}"
    returns = inspect.isroutine(value) and signature.return_annotation not in ("None", "NoReturn")
    if returns and not section(text, "Returns"):
        yield "no Returns"


def test_every_public_name_is_documented_in_full():
    found = [f"{name}: {fault}" for name, value in PUBLIC.items() for fault in faults(value)]
    assert found == [], "\n".join(found)


@pytest.mark.parametrize("name", MAIN)
def test_the_main_names_have_examples(name):
    assert ">>>" in inspect.getdoc(getattr(eb, name)).partition("Examples\n--------")[2]


def test_the_api_page_shows_every_public_name():
    page = (ROOT.parent / "docs" / "api.md").read_text(encoding="utf-8")
    shown = []
    for path in re.findall(r"^::: (\S+)", page, re.M):
        module, _, name = path.rpartition(".")
        with contextlib.suppress(ImportError):
            importlib.import_module(path)
        shown.append(getattr(importlib.import_module(module), name))
    assert [k for k in eb.__all__ if getattr(eb, k) not in shown and k != "papers"] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
@pytest.mark.parametrize(
    "path",
    [path for path in sorted(ROOT.rglob("*.py")) if ">>> " in path.read_text("utf-8")],
    ids=lambda path: str(path.relative_to(ROOT)),
)
def test_its_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.testmod(
        importlib.import_module(name), extraglobs={"eb": eb}, optionflags=flags
    )
    assert result.attempted
    assert not result.failed
