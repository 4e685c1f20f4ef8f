"""The options that several commands share, beyond those that an archive fixes."""

from dataclasses import dataclass
from typing import Annotated

from mrop_plugin.core.files import PathLike, Paths
from mrop_plugin.core.units import Measure
from mrop_plugin.options.declaration import Accepts, OptionGroup

MeasurementSets = Annotated[Paths, "Measurement Sets or UVFITS files, of one field or mosaic."]
Cell = Annotated[
    Measure | None,
    "Pixel size, such as 4arcsec (also asec, mas, arcmin, deg; a bare number is arcsec). "
    "Default: a super-resolution of 1.5.",
]
Field = Annotated[
    str | int | None,
    "Field, by name or number. Needed if there are several. Fields with several centres, such as "
    "'*' or 2~24, are a mosaic.",
]
Seed = Annotated[int | None, "Seed of the random numbers. Default: 0.", Accepts(0, 2**63 - 1)]
Threads = Annotated[int | None, "Threads to use. Default: all usable cores.", Accepts(1, 4096)]
GainsPath = Annotated[PathLike | None, "The PREFIX-gains.npz of selfcal, to calibrate the data by."]
Subtract = Annotated[
    Paths | None,
    "A model to take out of the data first: the prefix of an imaging run, or FITS images in "
    "Jy/pixel, as for predict.",
]
SkipDamaged = Annotated[bool, "Leave out the partitions of an archive that are damaged, and warn."]
Overwrite = Annotated[bool, "Replace the output if it exists."]


@dataclass(frozen=True, kw_only=True)
class MachineOptions(OptionGroup):
    """The options that say what threads, memory and cluster a command may use."""

    threads: Threads = None
    memory: Annotated[Measure, "Budget for blocks and caches, such as 500MB."] = "2GB"
    scheduler: Annotated[str | None, "Address of a dask.distributed scheduler to run on."] = None
