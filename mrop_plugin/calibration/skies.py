"""The models that gains are solved on, as functions that give their visibilities.

A cluster sends each function to its workers, so none of them holds a band or a problem.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.exporting.models import as_seen
from mrop_plugin.gridding.patches import patch_visibilities
from mrop_plugin.imaging.archive_band import ArchiveBand
from mrop_plugin.imaging.equations import JointBands
from mrop_plugin.operators.directions import direction_errors
from mrop_plugin.operators.stages.gains import ApplyGains
from mrop_plugin.operators.uv_points import Patch, UvPoints
from mrop_plugin.products.model import SkyModel

#: From some points and a number of threads to (row, channel) visibilities.
Sky = Callable[[UvPoints, int], np.ndarray]
#: For a band, what gives the visibilities of each of some skies that add up to its model.
Skies = Callable[[ArchiveBand], Callable[[UvPoints, int], Iterator[np.ndarray]]]


def imaged(
    problem: JointBands, sky: np.ndarray, outside: Sequence[SkyPatch] = ()
) -> Callable[[ArchiveBand], Sky]:
    """The (term, y, x) `sky` of a `problem`, and the sources `outside` it."""
    return lambda band: partial(
        _of_an_image, band.exact, problem.seen_by(band, sky), outside, _centre(band)
    )


def given(problem: JointBands, model: SkyModel) -> Callable[[ArchiveBand], Sky]:
    return lambda band: partial(
        _of_a_model, as_seen(model, band.data.contents), problem.image_noise
    )


def as_one(sky: Callable[[ArchiveBand], Sky], gains: Gains | None = None) -> Skies:
    """For the common gains. Any directions of the `gains` stay as they are."""
    return lambda band: partial(_whole, sky(band), _for(band, gains), _centre(band))


def in_parts(sky: Callable[[ArchiveBand], Sky], parts: Sequence[SkyPatch], gains: Gains) -> Skies:
    """Each of the `parts`, and last what they leave of the sky, all through the `gains`."""
    return lambda band: partial(_parts, sky(band), parts, _for(band, gains), _centre(band))


def _centre(band: ArchiveBand) -> Direction:
    return band.data.contents.metadata.observation.centre


def _for(band: ArchiveBand, gains: Gains | None) -> Gains | None:
    return band.data.calibrated(gains).sampling.gains


def _of_an_image(
    patch: Patch,
    sky: np.ndarray,
    outside: Sequence[SkyPatch],
    centre: Direction,
    points: UvPoints,
    threads: int,
) -> np.ndarray:
    values = points.degridding(patch, threads).forward(sky)
    if outside:
        values += patch_visibilities(outside, centre, points.uvw, points.frequencies, threads)
    return values


def _of_a_model(model: SkyModel, error: float, points: UvPoints, threads: int) -> np.ndarray:
    return model.visibilities(points.uvw, points.frequencies, threads, error)


def _whole(
    sky: Sky, gains: Gains | None, centre: Direction, points: UvPoints, threads: int
) -> Iterator[np.ndarray]:
    values = sky(points, threads)
    values += direction_errors(gains, centre, points, threads)
    yield values


def _parts(
    sky: Sky,
    parts: Sequence[SkyPatch],
    gains: Gains | None,
    centre: Direction,
    points: UvPoints,
    threads: int,
) -> Iterator[np.ndarray]:
    assert gains is not None and points.times is not None and points.rows is not None
    stage = ApplyGains(gains.at(points.times, points.frequencies), points.rows)
    rest = sky(points, threads)
    for part in parts:
        values = patch_visibilities([part], centre, points.uvw, points.frequencies, threads)
        rest -= values
        yield stage.forward(values)
    yield stage.forward(rest)
