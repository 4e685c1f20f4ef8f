"""`mrop export`: an archive back to an ordinary Measurement Set."""

from typing import Annotated

from mrop_plugin.core.files import PathLike, Paths, as_path, as_paths
from mrop_plugin.exporting.result import ExportResult
from mrop_plugin.options.archive import BinOptions
from mrop_plugin.options.declaration import command_with_groups
from mrop_plugin.options.shared import GainsPath, MachineOptions, Overwrite, SkipDamaged, Subtract


@command_with_groups(without=("scheduler",))
def export(
    archive: Annotated[PathLike, "The archive."],
    *,
    out: Annotated[PathLike, "The Measurement Set to write, such as again.ms."],
    model: Annotated[
        Paths | None,
        "The prefix of an imaging run, or FITS images in Jy/pixel, as for predict. Without it, "
        "sources far from the centre are smeared.",
    ] = None,
    subtract: Subtract = None,
    gains: GainsPath = None,
    chosen: BinOptions,
    skip_damaged: SkipDamaged = False,
    machine: MachineOptions,
    overwrite: Overwrite = False,
) -> ExportResult:
    """Write an archive as a Measurement Set that other imagers read.

    It has the original times, channels, flags, weights and correlations, which hold the archive's
    Stokes planes. Each visibility is the model's visibility plus its bin's share of what the model
    leaves.
    """
    from mrop_plugin.archive.contents import read_pointings
    from mrop_plugin.exporting.run import Wanted, export_archive
    from mrop_plugin.io.ms.selection import Selection
    from mrop_plugin.runtime.start import local_workers

    workers = local_workers(machine.threads, machine.memory)
    models = as_paths(model or []), as_paths(subtract or [])
    wanted = Wanted(*models, as_path(gains) if gains else None, Selection.of(chosen))
    pointings = read_pointings(as_path(archive), skip_damaged)
    return export_archive(pointings, as_path(out), wanted, workers, overwrite)
