"""`mrop info`: what an archive holds, and what it cost."""

from dataclasses import replace
from typing import Annotated

from mrop_plugin.compression.description import ArchiveInfo, describe_whole
from mrop_plugin.core.files import PathLike, as_path
from mrop_plugin.options.declaration import command
from mrop_plugin.options.shared import MachineOptions


@command
def info(archive: Annotated[PathLike, "The archive."]) -> ArchiveInfo:
    """Verify an archive's checksums, and say what it holds and what it cost."""
    from mrop_plugin.archive.contents import read_pointings
    from mrop_plugin.operators.opening import supported_interval
    from mrop_plugin.runtime.start import local_workers

    pointings, machine = read_pointings(as_path(archive)), MachineOptions()
    for contents in pointings:
        contents.verify()
    if len(pointings) > 1:
        return describe_whole(pointings)
    interval = supported_interval(pointings[0], local_workers(machine.threads, machine.memory))
    return replace(describe_whole(pointings), shortest_interval_s=interval)
