"""Writes mrop.yml from the option declarations: `python -m mrop_plugin.cabs.generate`."""

from pathlib import Path
from typing import Any

import yaml

import mrop_plugin
from mrop_plugin.cabs.outputs import outputs, wranglers
from mrop_plugin.options.declaration import Option, description, options

PATH = Path(__file__).with_name("mrop.yml")
CABS = ("check", "compress", "export", "image", "plan", "predict", "selfcal", "simulate")

_HEADING = "# Written by `make generate` from the commands' option declarations: do not edit.\n"
# Stimela turns a number into text for `str`, so `cell: 4` and `field: 0` need no quotes.
_DTYPES = {"int": "int", "float": "float", "flag": "bool", "text": "str"}
# Stimela checks and mounts a path by its type. A URI may be a file or a folder.
_PATHS: dict[str, dict[str, Any]] = {
    "check.inputs": {"dtype": "URI"},
    "check.model": {"dtype": "URI", "must_exist": False},
    "check.gains": {"dtype": "File"},
    "check.out": {"dtype": "str"},
    "compress.ms": {"dtype": "MS"},
    "compress.out": {"dtype": "File", "must_exist": True},
    "export.archive": {"dtype": "File"},
    "export.out": {"dtype": "MS", "must_exist": True},
    "export.model": {"dtype": "URI", "must_exist": False},
    "export.subtract": {"dtype": "URI", "must_exist": False},
    "export.gains": {"dtype": "File"},
    "image.gains": {"dtype": "File"},
    "image.model": {"dtype": "URI", "must_exist": False},  # selfcal's
    "image.subtract": {"dtype": "URI", "must_exist": False},
    "image.inputs": {"dtype": "URI"},
    "image.out": {"dtype": "str"},
    "image.against": {"dtype": "MS"},
    "image.mask": {"dtype": "File"},
    "plan.ms": {"dtype": "MS"},
    "predict.ms": {"dtype": "MS", "writable": True},
    # It may be a prefix, which names no file.
    "predict.model": {"dtype": "URI", "must_exist": False},
    "simulate.out": {"dtype": "MS", "must_exist": True},
}
# Stimela refuses an input with the name of an output.
_RENAMED = {"selfcal.model": "start-model"}
_WRITTEN = ("compress.out", "export.out", "simulate.out")


def render() -> str:
    """The text of mrop.yml."""
    cabs = {f"mrop.{name}": _cab(name) for name in CABS}
    return _HEADING + yaml.safe_dump({"cabs": cabs}, sort_keys=False, allow_unicode=True, width=96)


def _cab(command: str) -> dict[str, Any]:
    function = getattr(mrop_plugin, command)
    inputs: dict[str, Any] = {}
    written: dict[str, Any] = {}
    for option in options(function):
        section = written if f"{command}.{option.name}" in _WRITTEN else inputs
        name, schema = option.name.replace("_", "-"), _schema(command, option)
        if other := _RENAMED.get(f"{command}.{option.name}"):
            name, schema = other, schema | {"nom_de_guerre": name}
        section[name] = schema
    return {
        "name": f"mrop_{command}",
        "info": description(function).splitlines()[0],
        "command": f"mrop {command}",
        "inputs": inputs,
        "outputs": written | outputs(command),
        "management": {"wranglers": wranglers(command)},
    }


def _schema(command: str, option: Option) -> dict[str, Any]:
    schema: dict[str, Any] = {"info": option.meaning}
    if option.kind == "path":
        schema |= _PATHS[f"{'image' if command == 'selfcal' else command}.{option.name}"]
    else:
        schema["dtype"] = _DTYPES[option.kind]
    # A recipe may give one alias to the `size` of several cabs only if they have one type.
    if option.accepts.word or option.name == "size":
        schema["dtype"] = "Union[int, str]"
    if option.accepts.choices:
        schema["choices"] = list(option.accepts.choices)
    if option.required:
        schema["required"] = True
    if option.default is not None:
        schema["default"] = option.default
    if option.positional:
        schema["policies"] = {"positional": True}
    if option.many:
        schema["dtype"] = f"List[{schema['dtype']}]"
        schema.setdefault("policies", {})["repeat"] = "list" if option.positional else "repeat"
    return schema


if __name__ == "__main__":
    PATH.write_text(render(), encoding="utf-8")
