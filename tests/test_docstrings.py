"""Every class has a docstring, and so has every public function and method.

The source is read with `ast`, since `__doc__` may be inherited or made up by `dataclass`.
"""

import ast
import inspect
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import pytest

import mrop_plugin

PACKAGE = Path(mrop_plugin.__file__).parent
PUBLIC_MODULES = "mrop_plugin", "mrop_plugin.usara", "mrop_plugin.progress"
Definition = ast.ClassDef | ast.FunctionDef


def parsed(path: Path) -> ast.Module:
    return ast.parse(path.read_text(encoding="utf-8"))


def definition(thing: Any) -> Definition:
    module = parsed(Path(inspect.getfile(inspect.unwrap(thing))))
    return next(n for n in module.body if isinstance(n, Definition) and n.name == thing.__name__)


def undocumented(thing: Any) -> Iterator[str]:
    """The names that lack a docstring: its own, and those of a class's public methods."""
    if not ast.get_docstring(definition(thing)):
        yield thing.__name__
    for base in getattr(thing, "__mro__", ()):
        if not base.__module__.startswith("mrop_plugin."):
            continue
        methods: dict[str, ast.FunctionDef] = {}
        for node in definition(base).body:
            if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
                methods.setdefault(node.name, node)  # a property's getter comes before its setter
        yield from (f"{base.__name__}.{n}" for n, m in methods.items() if not ast.get_docstring(m))


def subclasses(base: type) -> Iterator[type]:
    for derived in base.__subclasses__():
        yield derived
        yield from subclasses(derived)


def test_every_class_has_a_docstring() -> None:
    missing = [
        f"{path.relative_to(PACKAGE)}: {node.name}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for node in ast.walk(parsed(path))
        if isinstance(node, ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert missing == []


@pytest.mark.parametrize("name", PUBLIC_MODULES)
def test_every_public_name_and_method_has_a_docstring(name: str) -> None:
    module = import_module(name)
    assert [lack for n in module.__all__ for lack in undocumented(getattr(module, n))] == []


def test_every_method_of_a_commands_result_has_a_docstring() -> None:
    for name in mrop_plugin.__all__:
        getattr(mrop_plugin, name)  # importing a command defines its result
    import_module("mrop_plugin.imaging.cube.result")
    base = import_module("mrop_plugin.options.result").Result
    results = [r for r in subclasses(base) if r.__module__.startswith("mrop_plugin.")]
    assert results
    assert [lack for result in results for lack in undocumented(result)] == []
