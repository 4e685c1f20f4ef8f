"""What the gains of single directions add to the visibilities.

With common gains G, and gains D for a piece of sky V, the data are G·(sky + (D − 1)·V). The file of
gains holds V. So the last term can be taken from the data, and the operator needs only G.
"""

import numpy as np

from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import Direction
from mrop_plugin.gridding.patches import patch_visibilities
from mrop_plugin.operators.stages.gains import ApplyGains
from mrop_plugin.operators.uv_points import UvPoints


def direction_errors(
    gains: Gains | None, phase_centre: Direction, points: UvPoints, threads: int = 1
) -> np.ndarray | float:
    """(row, channel) Σ(D − 1)·V, for `gains` that have the antennas of those `points`."""
    total: np.ndarray | float = 0.0
    for direction in gains.directions if gains else ():
        assert points.times is not None and points.rows is not None
        if (missed := direction.gains.misses(points.times)).all():
            continue
        table = direction.gains.at(points.times, points.frequencies)
        table[missed] = 1
        where = phase_centre, points.uvw, points.frequencies
        sky = patch_visibilities([direction.sky], *where, threads)
        total = total + ApplyGains(table, points.rows).forward(sky) - sky
    return total
