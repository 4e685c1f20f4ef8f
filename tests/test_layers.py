"""Imports run one way, in the order that docs/development/architecture.md gives."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import mrop_plugin

PACKAGE = Path(mrop_plugin.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs/development/architecture.md").read_text(encoding="utf-8")
# The table's folders, from the top. The command line and the solver's public names are above.
FOLDERS = re.findall(r"^\| `(\w+)/` \|", PAGE, re.M)
TOP = ("__main__", "cli", "usara", "progress")


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """Every import counts: within a function, and for type checking too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                # A public name is fetched from wherever it lives, which may be the very top.
                public = node.module == "mrop_plugin" and alias.name in mrop_plugin.__all__
                whole = f"{node.module}.{alias.name}"
                yield "mrop_plugin.cli" if public else whole if whole in MODULES else node.module


def depth(module):
    part = [*module.split("."), ""][1]
    return -1 if part in TOP else FOLDERS.index(part) if part in FOLDERS else len(FOLDERS)


def test_the_manual_places_every_folder():
    assert sorted(FOLDERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def test_a_package_imports_only_those_below_it():
    upward = [
        f"{module} imports {other}"
        for module in MODULES
        for other in imports(module)
        if other in MODULES and depth(other) < depth(module)
    ]
    assert not upward


def test_no_modules_import_each_other():
    graph = {module: set(imports(module)) & set(MODULES) for module in MODULES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_only_io_imports_casacore_and_only_runtime_imports_distributed():
    homes = {"casacore": "io", "daskms": "io", "distributed": "runtime"}
    found = {
        (library, module.split(".")[1])
        for module in MODULES
        for library in (other.split(".")[0] for other in imports(module))
        if library in homes
    }
    assert found == set(homes.items())


def test_no_module_has_a_public_name():
    """Importing one would put it in the place of that function."""
    assert not {path.stem for path in PACKAGE.iterdir()} & set(mrop_plugin.__all__)


def test_tasks_holds_one_file_for_each_command():
    from mrop_plugin.tasks import COMMANDS

    assert {path.stem for path in PACKAGE.glob("tasks/*.py")} == {"__init__", *COMMANDS}
