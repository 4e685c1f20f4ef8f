"""Writes options.md from the option declarations: `python docs/generate_options.py`."""

from pathlib import Path

import mrop_plugin
from mrop_plugin.options.declaration import Option, Parameter, description, parameters
from mrop_plugin.tasks import COMMANDS

PATH = Path(__file__).with_name("options.md")

_OPENING = """\
<!-- Written by `make generate` from the commands' option declarations: do not edit. -->
# Options

An option such as `--max-noise` is `max_noise` in [Python](python.md), and `max-noise` in a
[Stimela recipe](stimela-and-casa.md). In the shell, every command also takes these:

| Option | Meaning |
|---|---|
| `--json` | Print the result as one JSON object on stdout. |
| `--quiet` | Print only warnings and errors. |
| `--help` | Print the command's options. |

Progress, warnings and errors go to stderr. The exit code is 0 on success, 2 for a bad option, and
1 for any other failure.
"""
_KINDS = {"int": "integer", "float": "number", "flag": "", "text": "text", "path": "path"}


def render() -> str:
    """The text of options.md."""
    contents = " · ".join(f"[{name}](#mrop-{name})" for name in COMMANDS)
    return "\n".join([_OPENING, f"{contents}\n", *map(_section, COMMANDS)])


def _section(name: str) -> str:
    function = getattr(mrop_plugin, name)
    declared = parameters(function)
    usage = ["mrop", name, *(_usage(parameter) for parameter in declared if parameter.required)]
    return "\n".join(
        [
            f"## mrop {name}\n",
            f"    {' '.join(usage)} [OPTIONS]\n",
            f"{description(function)}\n",
            "| Option | Takes | Meaning |\n|---|---|---|",
            *map(_row, declared),
            "",
        ]
    )


def _usage(parameter: Parameter) -> str:
    if parameter.positional:
        return parameter.flag + "..." * parameter.option.many
    return f"{parameter.flag} {parameter.name.upper()}"


def _row(parameter: Parameter) -> str:
    cells = f"`{parameter.flag}`", _takes(parameter.option), parameter.help
    # Markdown would take CASA's ranges, such as 0~3 and 10~50, for struck-out text.
    escaped = (cell.replace("|", r"\|").replace("~", r"\~") for cell in cells)
    return f"| {' | '.join(escaped)} |"


def _takes(option: Option) -> str:
    if option.choices:
        return ", ".join(f"`{choice}`" for choice in option.choices)
    words = [_KINDS[option.kind]]
    if option.minimum is not None and option.maximum is not None:
        words.append(f"{_number(option.minimum)} to {_number(option.maximum)}")
    elif option.minimum is not None:
        words.append(f"at least {_number(option.minimum)}")
    elif option.maximum is not None:
        words.append(f"at most {_number(option.maximum)}")
    return ", ".join(words + ["one or more"] * option.many)


def _number(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:g}"


if __name__ == "__main__":
    PATH.write_text(render(), encoding="utf-8")
