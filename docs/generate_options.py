"""Writes options.md from the option declarations: `python docs/generate_options.py`."""

from pathlib import Path

import mrop_plugin
from mrop_plugin.options.declaration import Option, description, options
from mrop_plugin.tasks import COMMANDS

PATH = Path(__file__).parent / "reference/options.md"

_OPENING = """\
<!-- Written by `make generate`: do not edit. -->
# Options

Each command is listed with its own options, followed by the [shared options](#shared-options).
`--max-noise` is `max_noise` in [Python](../guides/python.md), and `max-noise` in
[Stimela](../guides/stimela-and-casa.md).

Every command also takes `--help`, `--json` (print the result as JSON on stdout) and `--quiet`
(print only warnings and errors). Progress, warnings and errors go to stderr. The exit code is 0 on
success, 2 for a bad option, and 1 for any other failure.
"""
_KINDS = {"int": "integer", "float": "number", "flag": "", "text": "", "path": "path"}

# The shared options by subject. Any that are not named here come last, under `_OTHER_SUBJECT`.
_SUBJECTS = {
    "Selecting data": "data_column field spw scan antenna timerange uvrange stokes clip",
    "Pixels and weights": "size cell centre weighting robust weight_grid taper",
    "Bands and cubes": "bands terms cube frame rest_frequency",
    "Compression": """sensing measurements max_noise quantise average max_interval projections
        modulations modulation normalise_batches seed""",
    "Imaging": "mask primary_beam gains subtract reweight no_outside against no_picture",
    "The solver": """signed plain reg_scale tolerance max_cycles minor_iterations prox_tolerance
        prox_iterations""",
}
_OTHER_SUBJECT = "Running a command"


def render() -> str:
    """The text of options.md."""
    shared = _shared_options()
    commands = (_command_section(name, shared) for name in COMMANDS)
    subjects = (_subject_section(subject, shared) for subject in (*_SUBJECTS, _OTHER_SUBJECT))
    return "\n".join([_OPENING, *commands, "## Shared options\n", *subjects])


def _shared_options() -> dict[Option, list[str]]:
    """The optional options that several commands declare alike, each with those commands."""
    takers: dict[Option, list[str]] = {}
    for name in COMMANDS:
        for option in options(getattr(mrop_plugin, name)):
            takers.setdefault(option, []).append(name)
    return {
        option: names for option, names in takers.items() if len(names) > 1 and not option.required
    }


def _command_section(name: str, shared: dict[Option, list[str]]) -> str:
    function = getattr(mrop_plugin, name)
    declared = options(function)
    usage = ["mrop", name, *(_usage(option) for option in declared if option.required)]
    return "\n".join(
        [
            f"## mrop {name}\n",
            f"    {' '.join(usage)} [OPTIONS]\n",
            f"{description(function)}\n",
            "| Option | Meaning |\n|---|---|",
            *(_row(option) for option in declared if option not in shared),
            "",
        ]
    )


def _subject_section(subject: str, shared: dict[Option, list[str]]) -> str:
    rows = (
        _row(option, ", ".join(names))
        for option, names in shared.items()
        if _subject_of(option) == subject
    )
    header = "| Option | Meaning | Commands |\n|---|---|---|"
    return "\n".join([f"### {subject}\n", header, *rows, ""])


def _subject_of(option: Option) -> str:
    subjects = (subject for subject, names in _SUBJECTS.items() if option.name in names.split())
    return next(subjects, _OTHER_SUBJECT)


def _usage(option: Option) -> str:
    if option.positional:
        return option.flag + "..." * option.many
    return f"{option.flag} {option.name.upper()}"


def _row(option: Option, *further: str) -> str:
    takes = _takes(option)
    cells = f"`{option.flag}`" + f" ({takes})" * bool(takes), option.help, *further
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
    return ", ".join(filter(None, words + ["one or more"] * option.many))


def _number(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:g}"


if __name__ == "__main__":
    PATH.write_text(render(), encoding="utf-8")
