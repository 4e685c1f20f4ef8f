"""Compress radio-interferometric visibilities with MROP, and image them with uSARA.

The names in `__all__`, and those of `mrop_plugin.usara`, are the public interface. They are
imported on first use, since Stimela imports this package only to find its cabs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from mrop_plugin.compression.acquisition.accumulator import Accumulator
    from mrop_plugin.errors import (
        ArchiveError,
        DataError,
        MropError,
        OptionError,
        OutputError,
        ResourceError,
    )
    from mrop_plugin.gridding.direct import DirectGridder
    from mrop_plugin.gridding.protocol import Gridder
    from mrop_plugin.gridding.wgridder import WGridder
    from mrop_plugin.imaging.reconstruction import reconstruct
    from mrop_plugin.operators.public import Archive, Operator, open_archive
    from mrop_plugin.sensing.layout import Windows
    from mrop_plugin.sensing.model import SensingModel, SensingSettings
    from mrop_plugin.simulation.metrics import log_snr, relative_error, snr
    from mrop_plugin.simulation.voltages import simulate_voltages
    from mrop_plugin.tasks.compress import compress
    from mrop_plugin.tasks.costs import costs
    from mrop_plugin.tasks.demo import demo
    from mrop_plugin.tasks.image import image
    from mrop_plugin.tasks.info import info
    from mrop_plugin.tasks.plan import plan
    from mrop_plugin.tasks.predict import predict
    from mrop_plugin.tasks.simulate import simulate
    from mrop_plugin.tasks.study import study

__all__ = [
    "Accumulator",
    "Archive",
    "ArchiveError",
    "DataError",
    "DirectGridder",
    "Gridder",
    "MropError",
    "Operator",
    "OptionError",
    "OutputError",
    "ResourceError",
    "SensingModel",
    "SensingSettings",
    "WGridder",
    "Windows",
    "compress",
    "costs",
    "demo",
    "image",
    "info",
    "log_snr",
    "open_archive",
    "plan",
    "predict",
    "reconstruct",
    "relative_error",
    "simulate",
    "simulate_voltages",
    "snr",
    "study",
]

_HOMES = {
    "Accumulator": "compression.acquisition.accumulator",
    "Archive": "operators.public",
    "ArchiveError": "errors",
    "DataError": "errors",
    "DirectGridder": "gridding.direct",
    "Gridder": "gridding.protocol",
    "MropError": "errors",
    "Operator": "operators.public",
    "OptionError": "errors",
    "OutputError": "errors",
    "ResourceError": "errors",
    "SensingModel": "sensing.model",
    "SensingSettings": "sensing.model",
    "WGridder": "gridding.wgridder",
    "Windows": "sensing.layout",
    "compress": "tasks.compress",
    "costs": "tasks.costs",
    "demo": "tasks.demo",
    "image": "tasks.image",
    "info": "tasks.info",
    "log_snr": "simulation.metrics",
    "open_archive": "operators.public",
    "plan": "tasks.plan",
    "predict": "tasks.predict",
    "reconstruct": "imaging.reconstruction",
    "relative_error": "simulation.metrics",
    "simulate": "tasks.simulate",
    "simulate_voltages": "simulation.voltages",
    "snr": "simulation.metrics",
    "study": "tasks.study",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
