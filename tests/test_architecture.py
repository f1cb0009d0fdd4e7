import ast
import functools
import graphlib
from pathlib import Path

import pytest

import epibayes

ROOT = Path(epibayes.__file__).parent
LAYERS = [
    "tables",
    "drawing",
    "dynamics",
    "agents",
    "specification",
    "simulation",
    "inference",
    "analysis",
    "workflow",
    "report",
    "papers",
    "cli",
]
# Importing one of these takes long, or may fail, so it waits until it is needed.
SLOW = {"pymc", "pytensor", "matplotlib", "jax", "sunode"}
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


@functools.cache
def imports(module):
    """Every import of a module, wherever it stands: its target, and whether it is in a function."""
    tree = ast.parse(FILES[module].read_text(encoding="utf-8"))
    functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
    inside = {node for function in functions for node in ast.walk(function)}
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found += [(n if n in FILES else node.module, node in inside) for n in names]
        elif isinstance(node, ast.Import):
            found += [(alias.name, node in inside) for alias in node.names]
    return found


def layer_of(module):
    name = (*module.split("."), "")[1]
    return LAYERS.index(name) if module in FILES and name in LAYERS else -1


def test_imports_point_one_way():
    """The public names, which `epibayes` itself lists, are for papers and commands alone."""
    wrong = [
        f"{module} imports {target}"
        for module in FILES.keys() - {"epibayes", "epibayes.__main__"}
        for target, _ in imports(module)
        if layer_of(target) > layer_of(module)
        or (target == "epibayes" and layer_of(module) < LAYERS.index("papers"))
    ]
    assert wrong == []


def test_no_files_import_each_other_in_a_circle():
    needs = {module: {target for target, _ in imports(module)} for module in FILES}
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_only_what_needs_a_slow_library_is_imported_inside_a_function():
    def is_slow(module):
        return any(t.split(".")[0] in SLOW and not inside for t, inside in imports(module))

    hidden = [
        f"{module} imports {target}"
        for module in FILES
        for target, inside in imports(module)
        if inside and target in FILES and not is_slow(target)
    ]
    assert hidden == []


def test_papers_use_only_public_names():
    # `arrays` holds only aliases for annotations.
    public = {"", *epibayes.__all__, "agents", "errors", "arrays"}
    private = [
        f"{module} imports {target}"
        for module in FILES
        for target, _ in imports(module)
        if module.startswith("epibayes.papers")
        and target in FILES
        and (*target.split("."), "")[1] not in public
    ]
    assert private == []
