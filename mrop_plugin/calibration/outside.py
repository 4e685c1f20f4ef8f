"""Looking beyond the image, or its mask, for a bright source that the model does not hold.

A gradient of phase across the array moves the whole sky. So gains can steer such a source onto one
of the model's, and they then fit the data well, held out or not. It must be found beforehand.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.core.units import format_angle
from mrop_plugin.imaging.group import Group
from mrop_plugin.imaging.outside.looking import surroundings_of
from mrop_plugin.imaging.outside.sample import draw_sample
from mrop_plugin.imaging.outside.search import PATCH_SIZE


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

    def is_among(self, patches: Sequence[SkyPatch], centre: Direction) -> bool:
        """Whether one of those `patches` now models it."""
        place = centre.offset(self.east, self.north)
        return any(p.centre.separation(place) < p.cell * PATCH_SIZE / 2 for p in patches)

    def remedy(self, cell: float) -> str:
        size = 32 * math.ceil(2.2 * max(abs(self.east), abs(self.north)) / cell / 32)
        return "open --mask there" if self.masked else f"use --size {size} or more, to image it too"


def unmodelled_source(group: Group, sky: np.ndarray) -> Outside | None:
    """In what the (term, y, x) `sky` and the group's sources outside leave of the data."""
    sample = draw_sample(group.problem, group.bands, sky)
    surroundings = surroundings_of(group, group.job.mask)
    peaks = (surroundings.located(sample, peak) for peak in surroundings.peaks(sample)[:1])
    if not (peak := next(peaks, None)):
        return None
    centred = sample.towards(TangentPlane.between(surroundings.centre, peak.direction))
    kept = float(np.sum(abs(centred.binned(centred.factors)) ** 2))
    east, north, _ = surroundings.centre.cosines(peak.direction)
    masked = replace(surroundings, mask=None).holds(np.array([east]), np.array([north])).item()
    return Outside(east, north, peak.height / kept, peak.height**2 / kept, masked)
