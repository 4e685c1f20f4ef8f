"""`mrop selfcal`: archives to self-calibrated images, and the antennas' gains."""

from typing import Annotated

from mrop_plugin.calibration.result import SelfcalResult
from mrop_plugin.core.files import Paths, as_path, as_paths
from mrop_plugin.core.units import Measure, parse_interval
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.declaration import Accepts, command_with_groups
from mrop_plugin.options.imaging import ImageOptions, SolverOptions
from mrop_plugin.options.shared import MachineOptions
from mrop_plugin.products.picture import painter
from mrop_plugin.runtime.threads import usable_cores


@command_with_groups(
    without=("dirty_only", "subtract", "continuum", "cube", "frame", "rest_frequency")
)
def selfcal(
    inputs: Annotated[Paths, "Archives of one field or mosaic, or Measurement Sets."],
    *,
    asked: ImageOptions,
    model: Annotated[
        Paths | None,
        "The sky to solve the first phases on: the prefix of an imaging run, or FITS images in "
        "Jy/pixel, as for predict. Default: the archive's own first image.",
    ] = None,
    interval: Annotated[
        Measure | None,
        "Time between an antenna's gains, such as 60s. Default: the shortest that the archive and "
        "the signal to noise allow.",
    ] = None,
    amplitude: Annotated[bool, "After the phases, solve for amplitudes too."] = False,
    directions: Annotated[
        int | str | None,
        "Gains of their own, on top of the common ones, for so many of the sources that do most "
        "harm; or for the regions of a DS9 file. Each is kept only if the data call for it.",
    ] = None,
    rounds: Annotated[int, "The most rounds of gains and imaging.", Accepts(1, 1000)] = 10,
    solver: SolverOptions,
    choices: ArchiveOptions,
    machine: MachineOptions,
    overwrite: Annotated[bool, "No effect: an earlier run's files are replaced anyway."] = False,
) -> SelfcalResult:
    """Image and solve for the antennas' gains in turn, and write the images and the gains.

    The archives are never changed. A round is kept only if its gains also fit measurements that
    were held out, and owe nothing to a source that the model lacks. If none is, it says why, and
    writes the uncalibrated images. It takes `image`'s options, and starts from --gains if they
    are given.
    """
    seconds = parse_interval(interval, "--interval")
    # First of all, so that Matplotlib loads there while numba loads here.
    with painter(1 if asked.no_picture else machine.threads or usable_cores()) as paint:
        from mrop_plugin.calibration.run import self_calibrate, selfcal_files
        from mrop_plugin.calibration.solver import Wanted, parse_directions
        from mrop_plugin.imaging.run import prepared

        pieces = parse_directions(directions)
        wanted = Wanted(seconds, bool(amplitude), int(rounds), as_paths(model or []), pieces)
        further = selfcal_files(as_path(asked.out))
        with prepared(as_paths(inputs), asked, solver.settings(), choices, machine, further) as run:
            return self_calibrate(run, wanted, asked.resume, paint)
