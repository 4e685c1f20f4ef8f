"""Sensing models by name. Ours are found as anyone's are: through entry points."""

import os
import sys
from functools import cache
from importlib.metadata import EntryPoints, entry_points

from mrop_plugin.core.errors import OptionError
from mrop_plugin.sensing.model import Model

GROUP = "mrop_plugin.operators"

#: What `--sensing auto` uses, unless its twin with no projection is smaller.
DEFAULT = "mrop"


def lossless(average: float | None) -> str:
    """The model that keeps all the bins, and so adds no noise."""
    return "averaged" if average else "classical"


def model_names() -> list[str]:
    return sorted(_registered().names)


def provider(name: str) -> str:
    """The distribution that registers `name`."""
    distribution = _registered()[name].dist
    return distribution.name if distribution else ""


def load_model(name: str) -> type[Model]:
    if name not in model_names():
        known = ", ".join(["auto", *model_names()])
        raise OptionError(f"There is no sensing model '{name}': choose --sensing from {known}.")
    try:
        model = _registered()[name].load()
    except (ImportError, AttributeError) as error:
        raise OptionError(
            f"The sensing model '{name}' does not load ({error}): reinstall {provider(name)}."
        ) from error
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise OptionError(
            f"{provider(name)} registers '{name}', but not as a class derived from "
            "mrop_plugin.SensingModel: correct its entry point."
        )
    return model


def _registered() -> EntryPoints:
    """Reading them is slow, so it is done again only if a package may have been installed."""
    return _read(*((path, os.stat(path).st_mtime_ns) for path in filter(os.path.exists, sys.path)))


@cache
def _read(*folders: tuple[str, int]) -> EntryPoints:
    return entry_points(group=GROUP)
