import inspect
from dataclasses import dataclass
from typing import Annotated

import pytest

from mrop_plugin import OptionError
from mrop_plugin.options.declaration import Accepts, OptionGroup, command_with_groups, options


@dataclass(frozen=True, kw_only=True)
class Inner(OptionGroup):
    width: Annotated[int | None, "Wide.", Accepts(1, 9)] = None
    hidden: Annotated[bool, "Hidden."] = False


@dataclass(frozen=True, kw_only=True)
class Outer(OptionGroup):
    inner: Inner
    scale: Annotated[float, "Scaled."] = 1.5


@command_with_groups(without=("hidden",))
def run(name: Annotated[str, "Named."], *, group: Outer) -> tuple:
    return name, group


def test_callers_see_keywords_and_the_command_sees_groups():
    assert list(inspect.signature(run).parameters) == ["name", "width", "scale"]
    assert [(own.flag, own.kind) for own in options(run)] == [
        ("NAME", "text"),
        ("--width", "int"),
        ("--scale", "float"),
    ]
    assert run("x", width=3) == ("x", Outer(inner=Inner(width=3, hidden=False), scale=1.5))


@pytest.mark.parametrize("name", ["breadth", "hidden", "group", "inner"])
def test_a_keyword_that_no_group_takes_is_refused(name):
    with pytest.raises(TypeError, match=name):
        run("x", **{name: 1})


def test_a_group_checks_its_options_wherever_it_is_made():
    for make in (lambda: Inner(width=10), lambda: run("x", width=10)):
        with pytest.raises(OptionError, match="--width must be at most 9, not 10"):
            make()
