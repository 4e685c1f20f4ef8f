"""Writes options.md from the option declarations: `python docs/generate_options.py`."""

from pathlib import Path

import mrop_plugin
from mrop_plugin.options.declaration import Option, description, options
from mrop_plugin.tasks import COMMANDS

PATH = Path(__file__).parent / "reference/options.md"

_OPENING = """\
<!-- Written by `make generate` from the commands' option declarations: do not edit. -->
# Options

An option such as `--max-noise` is `max_noise` in [Python](../guides/python.md), and `max-noise` in
a [Stimela recipe](../guides/stimela-and-casa.md). In the shell, every command also takes these:

| Option | Meaning |
|---|---|
| `--json` | Print the result as one JSON object on stdout. |
| `--quiet` | Print only warnings and errors. |
| `--help` | Print the command's options. |

Progress, warnings and errors go to stderr. The exit code is 0 on success, 2 for a bad option, and
1 for any other failure. `check` exits with 3 if the sets are not safe to delete.
"""
_KINDS = {"int": "integer", "float": "number", "flag": "", "text": "text", "path": "path"}


def render() -> str:
    """The text of options.md."""
    contents = " · ".join(f"[{name}](#mrop-{name})" for name in COMMANDS)
    return "\n".join([_OPENING, f"{contents}\n", *map(_section, COMMANDS)])


def _section(name: str) -> str:
    function = getattr(mrop_plugin, name)
    declared = options(function)
    usage = ["mrop", name, *(_usage(option) for option in declared if option.required)]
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


def _usage(option: Option) -> str:
    if option.positional:
        return option.flag + "..." * option.many
    return f"{option.flag} {option.name.upper()}"


def _row(option: Option) -> str:
    cells = f"`{option.flag}`", _takes(option), option.help
    # Markdown would take CASA's ranges, such as 0~3 and 10~50, for struck-out text.
    escaped = (cell.replace("|", r"\|").replace("~", r"\~") for cell in cells)
    return f"| {' | '.join(escaped)} |"


def _takes(option: Option) -> str:
    accepts = option.accepts
    if accepts.choices:
        return ", ".join(f"`{choice}`" for choice in accepts.choices)
    words = [f"`{accepts.word}` or " * bool(accepts.word) + _KINDS[option.kind]]
    if accepts.minimum is not None and accepts.maximum is not None:
        words.append(f"{_number(accepts.minimum)} to {_number(accepts.maximum)}")
    elif accepts.minimum is not None:
        words.append(f"at least {_number(accepts.minimum)}")
    elif accepts.maximum is not None:
        words.append(f"at most {_number(accepts.maximum)}")
    return ", ".join(words + ["one or more"] * option.many)


def _number(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:g}"


if __name__ == "__main__":
    PATH.write_text(render(), encoding="utf-8")
