"""`mrop image`: archives, or Measurement Sets, to FITS images."""

from typing import Annotated

from mrop_plugin.core.files import Paths, as_paths
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.declaration import command_with_groups
from mrop_plugin.options.imaging import ImageOptions, SolverOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.products.picture import painter
from mrop_plugin.runtime.threads import usable_cores


@command_with_groups()
def image(
    inputs: Annotated[Paths, "Archives of one field or mosaic, or Measurement Sets."],
    *,
    asked: ImageOptions,
    solver: SolverOptions,
    choices: ArchiveOptions,
    machine: MachineOptions,
    overwrite: Annotated[bool, "No effect: images are always replaced."] = False,
) -> ImageResult:
    """Reconstruct the sky with uSARA, and write FITS images and a summary picture.

    From Measurement Sets it takes `compress`'s options, and is classical unless one of them asks
    for compression. An archive takes another --size and --cell, and if it is not projected other
    --weighting, --robust, --taper and --uvrange; the default of each is then the archive's own.
    --antenna, --timerange, --scan and --spw then drop its bins.
    Several archives make one image, each weighted by its noise. If their centres differ they
    are a mosaic, for which --size and --centre default to the whole of it.
    """
    # First of all, so that Matplotlib loads there while numba loads here.
    with painter(1 if asked.no_picture else machine.threads or usable_cores()) as paint:
        from mrop_plugin.imaging.making import make_images

        return make_images(as_paths(inputs), asked, solver.settings(), choices, machine, paint)
