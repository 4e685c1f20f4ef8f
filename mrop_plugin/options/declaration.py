"""How a command declares its options.

A command is a function. Each parameter is either a `OptionGroup` of options, or one option:

    size: Annotated[int | None, "Pixels a side.", Accepts(16, 65_536)] = None

Callers see the groups opened out into keywords. The command line, the Stimela cabs, the reference
page and the checks on Python arguments all come from that signature. Command modules import their
heavy dependencies inside the function, so that `--help` is quick.
"""

import functools
import inspect
import math
import os
import textwrap
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar, get_args, get_origin

from mrop_plugin.core.errors import DataError, OptionError, ResourceError
from mrop_plugin.core.files import PathLike, Paths, raise_if_shortage

P = ParamSpec("P")
R = TypeVar("R")

_KINDS: dict[Any, str] = {bool: "flag", int: "int", float: "float", PathLike: "path", Paths: "path"}


@dataclass(frozen=True)
class Accepts:
    """The values that an option takes. Limits are inclusive."""

    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[str, ...] = ()
    names: bool = False  # whether a built-in name will do in place of a path
    word: str = ""  # one that will do in place of a number


@dataclass(frozen=True)
class Option:
    """An option in its place in a command. Those before the `*` are positional in the shell."""

    name: str
    kind: str  # flag, int, float, path, or text, which also takes numbers and quantities
    many: bool
    meaning: str
    accepts: Accepts
    default: Any
    required: bool
    positional: bool

    @classmethod
    def of(cls, declared: inspect.Parameter) -> "Option":
        hint, meaning, accepts, *_ = *get_args(declared.annotation), Accepts()
        kind = next(
            (
                kind
                for annotation, kind in _KINDS.items()
                if hint in (annotation, annotation | None)
            ),
            "text",
        )
        many = any(get_origin(argument) in (Sequence, list) for argument in get_args(hint))
        required = declared.default is declared.empty
        default = None if required else declared.default
        kind = "text" if accepts.names else "int" if accepts.word else kind
        positional = declared.kind is not declared.KEYWORD_ONLY
        return cls(declared.name, kind, many, meaning, accepts, default, required, positional)

    @property
    def flag(self) -> str:
        return self.name.upper() if self.positional else flag(self.name)

    @property
    def help(self) -> str:
        """Its meaning, with the default where the signature has one."""
        plain = self.default is None or self.kind == "flag"
        return self.meaning if plain else f"{self.meaning} Default: {self.default}."


class OptionGroup:
    """The base of a frozen, keyword-only dataclass of options. Making one checks them."""

    def __post_init__(self) -> None:
        _check_given(type(self), vars(self))

    def given(self) -> list[str]:
        """The options that are set, here and in the groups within."""
        return [
            name
            for key, value in vars(self).items()
            for name in (value.given() if isinstance(value, OptionGroup) else [key])
            if value is not None and value is not False
        ]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def options(declarer: Callable[..., Any]) -> list[Option]:
    """Those of a command or of a group, but for those in the groups that it holds."""
    declared = inspect.signature(declarer).parameters.values()
    return [Option.of(parameter) for parameter in declared if not _is_group(parameter)]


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
            except OSError as error:
                raise_if_shortage(error, error.filename or "a file")
                if error.filename is None:
                    raise
                raise DataError(
                    f"Cannot use {error.filename} ({error.strerror}): check the path."
                ) from error

        vars(checked)["__signature__"] = signature
        hints = {declared.name: declared.annotation for declared in opened}
        checked.__annotations__ = hints | {"return": signature.return_annotation}
        entries = (f"{p.name}\n{_indented(p.help)}" for p in options(checked))
        checked.__doc__ = "\n".join([description(function), "", "Parameters", "-" * 10, *entries])
        return checked

    return decorate


def _is_group(declared: inspect.Parameter) -> bool:
    return isinstance(declared.annotation, type) and issubclass(declared.annotation, OptionGroup)


def _opened(declarer: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for declared in inspect.signature(declarer).parameters.values():
        if _is_group(declared):
            yield from _opened(declared.annotation)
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
    for option in (candidate for candidate in options(declarer) if candidate.name in given):
        value = given[option.name]
        if value is None and option.default is None and not option.required:
            continue
        several = option.many and isinstance(value, Iterable) and not isinstance(value, str)
        values = list(value) if several else [value]
        if not values or value is None:
            raise OptionError(f"{option.flag} needs a value.")
        for one in values:
            if expected := _unmet(option, one):
                raise OptionError(f"{option.flag} must be {expected}, not {one!r}.")


def _indented(text: str) -> str:
    return textwrap.fill(text, 88, initial_indent="    ", subsequent_indent="    ")


def _unmet(option: Option, value: Any) -> str | None:
    """What `value` should have been, if it is not."""
    accepts = option.accepts
    if accepts.word and isinstance(value, str) and value == accepts.word:
        return None
    if accepts.choices and value not in accepts.choices:
        return "one of " + ", ".join(accepts.choices)
    if option.kind == "path" and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        return "a path"
    if option.kind == "int" and not isinstance(value, Integral):
        return "a whole number" + f" or {accepts.word}" * bool(accepts.word)
    if option.kind == "float" and not (isinstance(value, Real) and math.isfinite(value)):
        return "a finite number"
    if accepts.minimum is not None and value < accepts.minimum:
        return f"at least {accepts.minimum:,}"
    if accepts.maximum is not None and value > accepts.maximum:
        return f"at most {accepts.maximum:,}"
    return None
