"""`mrop check`: whether Measurement Sets may be deleted, now that they have archives."""

from typing import Annotated

from mrop_plugin.checking.result import CheckResult
from mrop_plugin.core.files import PathLike, Paths, as_path, as_paths
from mrop_plugin.options.archive import DataOptions
from mrop_plugin.options.declaration import command_with_groups
from mrop_plugin.options.shared import GainsPath, MachineOptions
from mrop_plugin.products.picture import painter
from mrop_plugin.runtime.threads import usable_cores


@command_with_groups(without=("scheduler", "clip", "bands"))
def check(
    inputs: Annotated[Paths, "Archives, and the Measurement Sets that they are to replace."],
    *,
    model: Annotated[
        Paths | None,
        "The prefix of an imaging run, or FITS images in Jy/pixel, as for predict. Default: it "
        "images each archive first.",
    ] = None,
    gains: GainsPath = None,
    out: Annotated[
        PathLike | None, "Prefix of the picture, PREFIX-check.png. Default: the first archive's."
    ] = None,
    wanted: DataOptions,
    machine: MachineOptions,
) -> CheckResult:
    """Say whether it is safe to delete the sets, and if not, what the archives have lost.

    It reads the sets once. It looks for data that are in no archive, a line or a transient that
    averaging has smeared, emission outside the field of view, and polarisation that was not kept.
    The exit code is 0 if it finds none, and 3 if it does. A selection such as --field or --stokes
    says that only those data are wanted: without one, every field, column and plane counts.
    """
    # First of all, so that Matplotlib loads there while numba loads here.
    with painter(machine.threads or usable_cores()) as paint:
        from mrop_plugin.imaging.verdict import check_archives

        table, prefix = (as_path(path) if path else None for path in (gains, out))
        models = as_paths(model or [])
        return check_archives(as_paths(inputs), models, table, prefix, wanted, machine, paint)
