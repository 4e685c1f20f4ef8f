"""The options that several commands share, beyond those that an archive fixes."""

from dataclasses import dataclass
from typing import Annotated

from mrop_plugin.files import Paths
from mrop_plugin.options.declaration import Group, Option
from mrop_plugin.units import Measure

MeasurementSets = Annotated[
    Paths, Option("path", "Measurement Sets that share one phase centre.", many=True)
]
Cell = Annotated[
    Measure | None,
    Option(
        "text",
        "Pixel size, such as 4arcsec (also asec, mas, arcmin, deg; a bare number is arcsec). "
        "Default: a super-resolution of 1.5.",
    ),
]
Field = Annotated[
    str | int | None, Option("text", "Field, by name or number. Needed if there are several.")
]
Seed = Annotated[
    int | None,
    Option("int", "Seed of the random numbers. Default: 0.", minimum=0, maximum=2**63 - 1),
]
Threads = Annotated[
    int | None,
    Option("int", "Threads to use. Default: all usable cores.", minimum=1, maximum=4096),
]
Overwrite = Annotated[bool, Option("flag", "Replace the output if it exists.")]


@dataclass(frozen=True)
class MachineOptions(Group):
    threads: Threads = None
    memory: Annotated[Measure, Option("text", "Budget for blocks and caches, such as 500MB.")] = (
        "2GB"
    )
    scheduler: Annotated[
        str | None, Option("text", "Address of a dask.distributed scheduler to run on.")
    ] = None
