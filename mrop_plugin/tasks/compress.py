"""`mrop compress`: Measurement Sets to one archive."""

from typing import Annotated

from mrop_plugin.compression.description import ArchiveInfo
from mrop_plugin.core.files import PathLike, as_path, as_paths
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.declaration import command_with_groups
from mrop_plugin.options.shared import MachineOptions, MeasurementSets, Overwrite


@command_with_groups()
def compress(
    ms: MeasurementSets,
    *,
    out: Annotated[PathLike, "The archive to write, such as obs.mrop."],
    choices: ArchiveOptions,
    machine: MachineOptions,
    resume: Annotated[bool, "Go on from the partitions that an interrupted run made."] = False,
    overwrite: Overwrite = False,
) -> ArchiveInfo:
    """Compress Measurement Sets into one archive, which is enough to image them.

    The field of view and the flags are fixed for good, as are the weights if it projects, and
    only the planes of --stokes are kept. Run `check` before deleting anything.
    """
    from mrop_plugin.compression.run import compress_sets

    return compress_sets(as_paths(ms), as_path(out), choices, machine, overwrite, resume)
