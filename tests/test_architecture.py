import ast
from pathlib import Path

import pytest

import epibayes

ROOT = Path(epibayes.__file__).parent
LAYERS = [
    "tables",
    "dynamics",
    "agents",
    "inference",
    "analysis",
    "workflow",
    "papers",
    "report",
    "cli",
]


def imports(layer):
    """Each module of epibayes that the files of a layer import, wherever in the file."""
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for parts in (name.split(".") for name in names):
                if parts[0] == "epibayes" and len(parts) > 1:
                    yield f"{path.relative_to(ROOT)}:{node.lineno}", parts[1:]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_one_way(layer):
    later = LAYERS[LAYERS.index(layer) + 1 :]
    assert [place for place, parts in imports(layer) if parts[0] in later] == []


def test_papers_use_only_public_names():
    public = {*epibayes.__all__, "agents"}
    assert [
        place for place, parts in imports("papers") if parts[0] not in public | {"errors"}
    ] == []


@pytest.mark.parametrize("name", epibayes.__all__)
def test_every_public_name_exists_and_is_documented(name):
    assert getattr(epibayes, name).__doc__
