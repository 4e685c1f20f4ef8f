"""The continuum of a cube: which channels have no line, and the sky that they show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.imaging.bands import Imaged, image_planes, sky_model
from mrop_plugin.imaging.cube.axis import Axis
from mrop_plugin.imaging.cube.dirty import DirtyCube, dirty_cube
from mrop_plugin.imaging.cube.lines import line_free
from mrop_plugin.imaging.job import Job
from mrop_plugin.imaging.run import Run

# Before there is a model, a polynomial of this order follows the continuum's sidelobes.
_FIRST_ORDER = 2
# The continuum is fitted again if over this part of its channels prove to hold a line, or if so
# many times as many prove to be free. The first fit is seldom bettered.
_SPOILT, _MORE, _MOST_FITS = 0.03, 1.5, 3

_CROWDED = (
    "Nearly every channel holds a line, or errors, so the continuum was fitted on the quietest. It "
    "may have taken in some of the line: select more channels."
)


@dataclass(frozen=True, eq=False)
class Continuum:
    """The continuum of a cube, as imaged from its line-free channels.

    The `run` that gives its `imaged` planes, from the planes of the cube that are `free`.

    `jobs` are the cube's, which take it out of the data. `dirty` is the first one's cube.
    """

    run: Run
    imaged: Sequence[Imaged]
    free: np.ndarray
    jobs: Sequence[Job]
    dirty: DirtyCube
    warnings: list[str]


def fit_continuum(run: Run, axis: Axis, order: int) -> Continuum:
    """The first Stokes plane shows which channels are free, and all take those."""
    dirty = dirty_cube(run, run.jobs[0], axis)
    if len(dirty.planes) <= order + 1:
        raise OptionError(
            f"--continuum {order} would leave nothing of {len(dirty.planes)} channel(s): select "
            "more, or lower it."
        )
    free, sure = line_free(dirty, dirty.noises, dirty.beam_pixels, max(order, _FIRST_ORDER))
    # Only a model can tell the sidelobes of a bright continuum in a wide band from lines.
    free = free if sure else np.isfinite(dirty.noises)
    for left in reversed(range(_MOST_FITS)):
        del dirty
        own = run.of_the_continuum(partial(_among, free, axis))
        imaged = image_planes(own.jobs, run.workers, run.disk_cache)
        skies = map(sky_model, own.jobs, imaged)
        jobs = [replace(job, continuum=sky) for job, sky in zip(run.jobs, skies, strict=True)]
        dirty = dirty_cube(run, jobs[0], axis)
        found, sure = line_free(dirty, dirty.noises, dirty.beam_pixels, order)
        settled = (
            free & ~found
        ).sum() <= _SPOILT * free.sum() + 1 and found.sum() <= _MORE * free.sum()
        if settled or not left:
            break
        free = found
    return Continuum(own, imaged, free, jobs, dirty, [_CROWDED] * (not sure))


def _among(chosen: np.ndarray, axis: Axis, frequencies: np.ndarray) -> np.ndarray:
    """Which of those `frequencies` lie in the planes that are `chosen`."""
    return chosen[axis.planes(frequencies).clip(0, axis.count - 1)]
