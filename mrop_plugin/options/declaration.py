"""How a command declares its options.

A command is a function whose parameters are `Annotated` with an `Option`. The command line, the
Stimela cabs, the reference page and the checks on Python arguments all come from that signature.
Command modules import their heavy dependencies inside the function, so that `--help` is quick.
"""

import functools
import inspect
import math
import os
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar, get_type_hints

from mrop_plugin.errors import OptionError, ResourceError

P = ParamSpec("P")
R = TypeVar("R")

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]

# "text" also takes numbers and quantities, which the command parses.
Kind = Literal["int", "float", "flag", "text", "path"]


@dataclass(frozen=True)
class Option:
    """What a parameter is, beyond its name and default. Limits are inclusive."""

    kind: Kind
    help: str
    choices: tuple[str, ...] = ()
    minimum: float | None = None
    maximum: float | None = None
    many: bool = False


@dataclass(frozen=True)
class Parameter:
    """An option in its place in a command. Those before the `*` are positional in the shell."""

    name: str
    option: Option
    default: Any
    required: bool
    positional: bool

    @property
    def flag(self) -> str:
        return self.name.upper() if self.positional else flag(self.name)

    @property
    def help(self) -> str:
        """The option's help, with the default where the signature has one."""
        if self.default is None or self.option.kind == "flag":
            return self.option.help
        return f"{self.option.help} Default: {self.default}."


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parameters(function: Callable[..., Any]) -> list[Parameter]:
    hints = get_type_hints(function, include_extras=True)
    return [
        Parameter(
            name,
            hints[name].__metadata__[0],
            None if declared.default is declared.empty else declared.default,
            required=declared.default is declared.empty,
            positional=declared.kind is not declared.KEYWORD_ONLY,
        )
        for name, declared in inspect.signature(function).parameters.items()
    ]


def description(function: Callable[..., Any]) -> str:
    """A command's docstring as written, without the list of parameters."""
    return inspect.cleandoc(inspect.unwrap(function).__doc__ or "")


def command(function: Callable[P, R]) -> Callable[P, R]:
    """Check a command's arguments against their declarations, and add them to its docstring."""
    declared = parameters(function)
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        given = signature.bind(*args, **kwargs).arguments
        for parameter in declared:
            if parameter.name in given:
                _check(parameter, given[parameter.name])
        try:
            return function(*args, **kwargs)
        except MemoryError as error:
            raise ResourceError(
                "Ran out of memory: lower --memory, --threads, --size or --measurements."
            ) from error

    entries = (f"{p.name}\n{_indented(p.help)}" for p in declared)
    checked.__doc__ = "\n".join([description(function), "", "Parameters", "----------", *entries])
    return checked


def pick(given: dict[str, Any], target: Callable[..., Any]) -> dict[str, Any]:
    """Those of a command's arguments that `target` takes."""
    return {name: given[name] for name in inspect.signature(target).parameters if name in given}


def as_paths(paths: Paths) -> list[Path]:
    """One path or several, as a list."""
    return [as_path(path) for path in _listed(paths)]


def as_path(path: PathLike) -> Path:
    return Path(os.path.expanduser(path))


def _indented(text: str) -> str:
    return textwrap.fill(text, 88, initial_indent="    ", subsequent_indent="    ")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _check(parameter: Parameter, given: Any) -> None:
    if given is None and parameter.default is None and not parameter.required:
        return
    option = parameter.option
    values = _listed(given) if option.many else [given]
    if not values or given is None:
        raise OptionError(f"{parameter.flag} needs a value.")
    for value in values:
        if expected := _unmet(option, value):
            raise OptionError(f"{parameter.flag} must be {expected}, not {value!r}.")


def _unmet(option: Option, value: Any) -> str | None:
    """What `value` should have been, if it is not."""
    if option.choices and value not in option.choices:
        return "one of " + ", ".join(option.choices)
    if option.kind == "path" and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        return "a path"
    if option.kind == "int" and not isinstance(value, Integral):
        return "a whole number"
    if option.kind == "float" and not (isinstance(value, Real) and math.isfinite(value)):
        return "a finite number"
    if option.minimum is not None and value < option.minimum:
        return f"at least {option.minimum:,}"
    if option.maximum is not None and value > option.maximum:
        return f"at most {option.maximum:,}"
    return None
