"""Looking beyond the image, or its mask, for a bright source that the model cannot hold.

A gradient of phase across the array moves the whole sky. So gains can steer such a source onto one
of the model's, and they then fit the data well, held out or not. It must be found beforehand.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.linear import weighted_sum
from mrop_plugin.core.noise import robust_rms
from mrop_plugin.core.units import LIGHT_SPEED, format_angle
from mrop_plugin.gridding.wgridder import LeanGridder
from mrop_plugin.imaging.archive_band import ArchiveBand
from mrop_plugin.imaging.group import Group
from mrop_plugin.imaging.job import Job
from mrop_plugin.operators.stages.degrid import tangent_axes
from mrop_plugin.operators.uv_points import Patch

# The surroundings are imaged at these multiples of the image's width, but no wider than so many
# radians. At 16 times, the rounding of an archive's UVW turns a phase by at most 0.1 rad.
_WIDER, _WIDEST = (4, 16), 1.4
# A small image's are also imaged at this multiple, if that is under so many radians, so as to reach
# across the primary beam. The rounding then weakens a source, but does not hide it.
_FARTHEST, _BEAM = 64, 0.05
# Those images have at least and at most so many pixels a side. Where that makes the pixels coarser
# than the image's, only the baselines that they can hold are used.
_FEWEST, _MOST = 256, 1024
# Nor are baselines used whose w would turn a corner by more turns than this: time goes with that.
_MOST_TURNS = 8
_ACCURACY = 1e-2
# A peak is a source if it is so many times the rms, and the second times both the deepest hole and
# anything within the image. Errors of the gains go down as far as up, and are highest within it.
_SIGNIFICANT, _LOPSIDED = 7.0, 1.5


@dataclass(frozen=True)
class Outside:
    """The brightest source that the model cannot hold, at direction cosines `east` and `north`."""

    east: float
    north: float
    flux: float  # Jy/beam, as the primary beam leaves it
    power: float  # Jy²: its mean square in the weighted data, which averaging has lowered
    masked: bool  # whether it is within the image, and only outside the mask

    def described(self, centre: Direction) -> str:
        apart = format_angle(math.asin(math.hypot(self.east, self.north)), digits=3)
        angle = math.degrees(math.atan2(self.east, self.north)) % 360
        return (
            f"about {self.flux:.2g} Jy/beam outside the {'mask' if self.masked else 'image'}, at "
            f"{centre.offset(self.east, self.north)} ({apart} from the centre, at a position "
            f"angle of {angle:.0f}°)"
        )

    def remedy(self, cell: float) -> str:
        size = 32 * math.ceil(2.2 * max(abs(self.east), abs(self.north)) / cell / 32)
        return "open --mask there" if self.masked else f"use --size {size} or more, to image it too"


def look_outside(group: Group, sky: np.ndarray) -> Outside | None:
    """In what the (term, y, x) `sky` leaves of the data."""
    grid = group.job.joined.grid
    size = min(max(_WIDER[0] * grid.size, _FEWEST), _MOST)
    widths = {min(times * grid.field_of_view, _WIDEST) for times in _WIDER}
    widths |= {width for width in [_FARTHEST * grid.field_of_view] if width < _BEAM}
    grids = [Geometry(size, width / size) for width in sorted(widths) if width > grid.field_of_view]
    if not grids:
        return None
    images, found, searched = _residual(group, sky, Patch({0: _Surroundings(grids)})), [], 0.0
    for surroundings, image in zip(grids, images, strict=True):
        inside = _open(group.job, *_directions(surroundings))
        high = image[~inside].max(initial=0)
        others = max(-image.min(), abs(image[inside]).max(initial=0))
        if high > max(_SIGNIFICANT * robust_rms(image), _LOPSIDED * others):
            east, north = (cosines.flat[image.argmax()] for cosines in _directions(surroundings))
            # A coarse surroundings has only the short baselines, so all are now used around its
            # peak.
            side = max(32, 8 * math.ceil(surroundings.cell / grid.cell))
            if max(abs(east), abs(north)) > searched:
                found += [_measured(group, sky, Geometry(side, grid.cell / 2), (east, north))]
            searched = surroundings.field_of_view / 2
    return max(filter(None, found), key=lambda source: source.power, default=None)


def _measured(
    group: Group, sky: np.ndarray, pixels: Geometry, centre: tuple[float, float]
) -> Outside | None:
    """The peak of a small patch. So near its `centre`, it needs no w-term."""
    gridder, offsets = LeanGridder(pixels.shape, pixels.cell, _ACCURACY, False), _directions(pixels)
    offsets.append(np.sqrt(1 - offsets[0] ** 2 - offsets[1] ** 2))
    east, north, _ = np.tensordot(tangent_axes(centre).T, offsets, 1)
    image = _residual(group, sky, Patch({0: gridder}, centre))
    image[_open(group.job, east, north)] = 0
    if (height := float(image.flat[place := image.argmax()])) <= 0:
        return None
    peak = float(east.flat[place]), float(north.flat[place])
    point = Patch({0: LeanGridder((1, 1), pixels.cell, _ACCURACY, False)}, peak)

    def response(band: ArchiveBand) -> float:
        return band.operator.on_visibilities().hessian(point, np.ones((1, 1, 1))).item()

    kept = weighted_sum(group.problem.shares, group.problem.each(response, group.bands))
    masked = bool(_within(group.job.joined.grid, east, north).flat[place])
    return Outside(*peak, height / kept, height**2 / kept, masked)


def _residual(group: Group, sky: np.ndarray, back: Patch) -> np.ndarray:
    def of(band: ArchiveBand) -> np.ndarray:
        terms = group.problem.seen_by(band, sky)
        return band.operator.on_visibilities().residual(band.exact, terms, back)[0][0]

    return weighted_sum(group.problem.shares, group.problem.each(of, group.bands))


def _directions(grid: Geometry) -> list[np.ndarray]:
    """[y, x] the direction cosines of its pixels, east and north."""
    offsets = (np.arange(grid.size) - grid.size // 2) * grid.cell
    return list(np.meshgrid(-offsets, offsets))


def _open(job: Job, east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """Which of those directions the model may hold."""
    grid = job.joined.grid
    inside = _within(grid, east, north)
    if job.mask is not None:
        y, x = (
            np.rint(cosines[inside] / grid.cell).astype(int) + grid.size // 2
            for cosines in (north, -east)
        )
        inside[inside] = job.mask[y, x]
    return inside


def _within(grid: Geometry, east: np.ndarray, north: np.ndarray) -> np.ndarray:
    return np.maximum(abs(east), abs(north)) < (grid.field_of_view - grid.cell) / 2


@dataclass(frozen=True)
class _Surroundings:
    """Half of a `Gridder`, which makes a stack of images."""

    grids: Sequence[Geometry]
    single_precision = True

    def degrid(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise NotImplementedError

    def grid(
        self,
        values: np.ndarray,
        uvw: np.ndarray,
        frequencies: np.ndarray,
        mask: Any = True,
        threads: int = 1,
    ) -> np.ndarray:
        images = []
        for surroundings in self.grids:
            limits = np.array(
                [
                    surroundings.fov.reach,
                    surroundings.fov.reach,
                    2 * _MOST_TURNS / surroundings.depth,
                ]
            )
            usable = mask & (np.outer(abs(uvw / limits).max(axis=1), frequencies) < LIGHT_SPEED)
            gridder = LeanGridder(surroundings.shape, surroundings.cell, _ACCURACY)
            images.append(gridder.grid(values, uvw, frequencies, usable, threads))
        return np.stack(images)
