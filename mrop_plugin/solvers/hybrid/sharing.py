"""Points that several signed skies have in common, with a flux in each.

They are judged by the root of the sum of their squares. For Stokes Q and U that is the polarised
intensity, which owes nothing to the angle.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from mrop_plugin.core.noise import SIGNIFICANT
from mrop_plugin.solvers.hybrid.finding import APART, MERGED, MOST_AT_ONCE, MOST_STEPS, OWN
from mrop_plugin.solvers.hybrid.search import Search

# The amplitude of two planes' noise tops this many times the level as seldom as one plane's tops 5.
_TOGETHER = 5.4


def refit_shared(skies: Sequence[Search]) -> None:
    """Give every sky the points of all, and fit them as `Finder.refit` does. Spectra are flat."""
    tools = skies[0].tools
    _put(skies, points := _united(skies))
    for _ in range(MOST_STEPS if len(points[0]) else 0):
        before = points
        points = _placed(np.stack([s.tools.finder.step(s.draft, s.level) for s in skies]), skies)
        heights = _significance(points, skies)
        keep = (total := np.linalg.norm(heights, axis=0)) > tools.thresholds.faintest(1)
        for point in points:
            keep[keep] = ~tools.peaks.crowded(np.c_[point[:, :2], total][keep], MERGED)
        moves = tools.peaks.distances(points[..., :2] - before[..., :2])
        _put(skies, points := points[:, keep])
        if not keep.any() or (heights * np.where(keep, moves**2 / 2, 1)).max() < 1:
            return


def add_faint(skies: Sequence[Search], tiles: np.ndarray) -> None:
    """Make points of the peaks outside `tiles` that are significant only in all skies together."""
    tools, level = skies[0].tools, max(sky.level for sky in skies)
    peaks, tiling = tools.peaks, tools.tiling
    amplitude = np.sqrt(sum(sky.draft.heights() ** 2 for sky in skies))
    found = peaks.find(amplitude, _TOGETHER * tools.thresholds.scale * level, MOST_AT_ONCE)
    found = found[~tiling.widened(tiles)[tiling.holding(found)]]
    found = found[peaks.nearest(found, skies[0].draft.points) > APART]
    if len(found := found[~peaks.crowded(found, APART)]):
        for sky in skies:
            sky.draft.add_points(found * (1, 1, 0))
        refit_shared(skies)


def _united(skies: Sequence[Search]) -> np.ndarray:
    """(sky, point, 3): all their points, with a flux of 0 where a sky lacks one."""
    whiten, united = skies[0].tools.peaks.whiten, np.zeros((len(skies), 0, 3))
    for number, found in enumerate(sky.draft.points for sky in skies):
        distances, places = KDTree(united[0, :, :2] @ whiten).query(found[:, :2] @ whiten)
        known = np.argsort(distances)[: np.count_nonzero(distances < OWN)]
        known = known[np.unique(places[known], return_index=True)[1]]
        united[number, places[known]] = found[known]
        new = np.delete(found, known, axis=0)
        added = np.repeat(new[None] * (1, 1, 0), len(united), axis=0)
        added[number] = new
        united = np.concatenate([united, added], axis=1)
    return _placed(united, skies)


def _put(skies: Sequence[Search], points: np.ndarray) -> None:
    for sky, found in zip(skies, points, strict=True):
        sky.draft.points = found.copy()
        sky.draft.update()


def _significance(points: np.ndarray, skies: Sequence[Search]) -> np.ndarray:
    """(sky, point) their heights, in units of each sky's level."""
    return abs(points[..., 2]) * [[sky.tools.peaks.psf_peak / sky.level] for sky in skies]


def _placed(points: np.ndarray, skies: Sequence[Search]) -> np.ndarray:
    """(sky, point, 3) `points`. One that a sky hardly shows goes where the best sky has it.

    Clear ones keep their own places, since a blend of two angles peaks elsewhere in Q than in U.
    """
    heights = _significance(points, skies)
    best = points[heights.argmax(axis=0), np.arange(points.shape[1]), :2]
    points[..., :2] = np.where((heights < SIGNIFICANT)[..., None], best, points[..., :2])
    return points
