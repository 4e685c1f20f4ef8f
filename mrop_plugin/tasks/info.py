"""`mrop info`: what an archive holds, and what it cost."""

from typing import Annotated

from mrop_plugin.compression.description import ArchiveInfo, describe
from mrop_plugin.files import PathLike, as_path
from mrop_plugin.options.declaration import command


@command
def info(archive: Annotated[PathLike, "The archive."]) -> ArchiveInfo:
    """Verify an archive's checksums, and say what it holds and what it cost."""
    from mrop_plugin.archive.contents import read_contents

    return describe(read_contents(as_path(archive)))
