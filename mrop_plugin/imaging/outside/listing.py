"""The sources outside, as a report names them."""

import math
from collections.abc import Sequence

import numpy as np

from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.imaging.outside.search import PATCH_SIZE
from mrop_plugin.imaging.result import OutsideSource


def outside_sources(patches: Sequence[SkyPatch], centre: Direction) -> list[OutsideSource]:
    """From the brightest down. Bands that were solved alone each have a patch for one source."""
    groups: list[list[SkyPatch]] = []
    for patch in sorted(patches, key=lambda patch: -patch.flux):
        if group := next((group for group in groups if _is_one_source(patch, group)), None):
            group.append(patch)
        else:
            groups.append([patch])
    sources = [
        OutsideSource(
            math.degrees((place := group[0].position).ra) % 360,
            math.degrees(place.dec),
            math.degrees(centre.separation(place)),
            float(np.mean([patch.flux for patch in group])),
        )
        for group in groups
    ]
    return sorted(sources, key=lambda source: -source.flux_jy)


def _is_one_source(patch: SkyPatch, group: Sequence[SkyPatch]) -> bool:
    near = patch.position.separation(group[0].position) < PATCH_SIZE / 4 * patch.cell
    return near and all(patch.band != other.band for other in group)
