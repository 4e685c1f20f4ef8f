"""How a command declares its options.

A command is a function whose parameters are each `Annotated` with an `Option`, or are a `Group` of
such options. Callers see the groups opened out into keywords. The command line, the Stimela cabs,
the reference page and the checks on Python arguments all come from that signature. Command modules
import their heavy dependencies inside the function, so that `--help` is quick.
"""

import functools
import inspect
import math
import os
import textwrap
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, ParamSpec, TypeVar

from mrop_plugin.errors import OptionError, ResourceError

P = ParamSpec("P")
R = TypeVar("R")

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


class Group:
    """The base of a frozen dataclass of options that travel together. Making one checks them."""

    def __post_init__(self) -> None:
        _check_given(type(self), vars(self))

    def given(self) -> list[str]:
        """The options that are set, here and in the groups within."""
        return [
            name
            for own, value in vars(self).items()
            for name in (value.given() if isinstance(value, Group) else [own])
            if value is not None and value is not False
        ]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parameters(declarer: Callable[..., Any]) -> list[Parameter]:
    """The options of a command or of a group, but for those in the groups that it holds."""
    return [
        Parameter(
            declared.name,
            declared.annotation.__metadata__[0],
            None if declared.default is declared.empty else declared.default,
            required=declared.default is declared.empty,
            positional=inspect.isfunction(declarer) and declared.kind is not declared.KEYWORD_ONLY,
        )
        for declared in inspect.signature(declarer).parameters.values()
        if not _is_group(declared)
    ]


def description(function: Callable[..., Any]) -> str:
    """A command's docstring as written, without the list of parameters."""
    return inspect.cleandoc(inspect.unwrap(function).__doc__ or "")


def command(function: Callable[P, R]) -> Callable[P, R]:
    """Check a command's arguments against their declarations, and add them to its docstring."""
    return command_with_groups()(function)


def command_with_groups(
    without: Container[str] = (),
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """`command`, for one that takes groups. The options `without` keep their defaults."""

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        opened = [declared for declared in _opened(function) if declared.name not in without]
        signature = inspect.signature(function).replace(parameters=opened)

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> R:
            given = signature.bind(*args, **kwargs).arguments
            _check_given(function, given)
            try:
                return function(**_gathered(function, given))
            except MemoryError as error:
                raise ResourceError(
                    "Ran out of memory: lower --memory, --threads, --size or --measurements."
                ) from error

        vars(checked)["__signature__"] = signature
        hints = {declared.name: declared.annotation for declared in opened}
        checked.__annotations__ = hints | {"return": signature.return_annotation}
        entries = (f"{p.name}\n{_indented(p.help)}" for p in parameters(checked))
        checked.__doc__ = "\n".join([description(function), "", "Parameters", "-" * 10, *entries])
        return checked

    return decorate


def _is_group(declared: inspect.Parameter) -> bool:
    return isinstance(declared.annotation, type) and issubclass(declared.annotation, Group)


def _opened(declarer: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for declared in inspect.signature(declarer).parameters.values():
        if _is_group(declared):
            yield from (own.replace(kind=own.KEYWORD_ONLY) for own in _opened(declared.annotation))
        else:
            yield declared


def _gathered(declarer: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `declarer`, with the `given` options put back in their groups."""
    arguments = {}
    for name, declared in inspect.signature(declarer).parameters.items():
        if _is_group(declared):
            arguments[name] = declared.annotation(**_gathered(declared.annotation, given))
        elif name in given:
            arguments[name] = given[name]
    return arguments


def _check_given(declarer: Callable[..., Any], given: Mapping[str, Any]) -> None:
    for parameter in parameters(declarer):
        if parameter.name in given:
            _check(parameter, given[parameter.name])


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
