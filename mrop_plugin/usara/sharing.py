"""Points that several signed skies have in common: one place, and a flux in each sky.

They are judged by the root of the sum of their squares. For Stokes Q and U that is the polarised
intensity, which owes nothing to the angle.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from mrop_plugin.usara.finding import APART, FAINTEST, MERGED, MOST_AT_ONCE, MOST_STEPS
from mrop_plugin.usara.points import Normal, stepped
from mrop_plugin.usara.search import Search

# The amplitude of two planes' noise tops this many times the level as seldom as one plane's tops 5.
_SIGNIFICANT = 5.4


def refit_shared(skies: Sequence[Search]) -> None:
    """Give every sky the points of all, and fit them as `Finder.refit` does. Spectra are flat."""
    tools, level = skies[0].tools, max(sky.level for sky in skies)
    _put(skies, points := _united(skies))
    for _ in range(MOST_STEPS if len(points[0]) else 0):
        before, points = points[0], _at_the_brightest(np.stack(list(map(_fit, skies))))
        heights = tools.peaks.psf_peak * np.linalg.norm(points[..., 2], axis=0)
        keep, peaks = (
            heights > FAINTEST * tools.gauge.scale * level,
            np.c_[points[0, :, :2], heights],
        )
        keep[keep] = ~tools.peaks.crowded(peaks[keep], MERGED)
        moves = tools.peaks.distances(points[0, :, :2] - before[:, :2])
        _put(skies, points := points[:, keep])
        if not keep.any() or (heights * np.where(keep, moves**2 / 2, 1)).max() < level:
            return


def add_faint(skies: Sequence[Search], tiles: np.ndarray) -> None:
    """Make points of the peaks outside `tiles` that are significant only in all skies together."""
    tools, level = skies[0].tools, max(sky.level for sky in skies)
    peaks, tiling = tools.peaks, tools.tiling
    amplitude = np.sqrt(sum(sky.draft.heights() ** 2 for sky in skies))
    found = peaks.find(amplitude, _SIGNIFICANT * tools.gauge.scale * level, MOST_AT_ONCE)
    found = found[~tiling.widened(tiles)[tiling.holding(found)]]
    found = found[peaks.nearest(found, skies[0].draft.points) > APART]
    found = found[~peaks.crowded(found, APART)]
    if len(found := found[peaks.distinct(found)]):
        for sky in skies:
            sky.draft.add_points(found * (1, 1, 0))
        refit_shared(skies)


def _united(skies: Sequence[Search]) -> np.ndarray:
    """(sky, point, 3): all their points, with a flux of 0 where a sky lacks one."""
    whiten, united = skies[0].tools.peaks.whiten, np.zeros((len(skies), 0, 3))
    for number, own in enumerate(sky.draft.points for sky in skies):
        distances, places = KDTree(united[0, :, :2] @ whiten).query(own[:, :2] @ whiten)
        known = np.flatnonzero(distances < MERGED)
        known = known[np.unique(places[known], return_index=True)[1]]
        united[number, places[known]] = own[known]
        new = np.delete(own, known, axis=0)
        added = np.repeat(new[None] * (1, 1, 0), len(united), axis=0)
        added[number] = new
        united = np.concatenate([united, added], axis=1)
    return _at_the_brightest(united)


def _put(skies: Sequence[Search], points: np.ndarray) -> None:
    for sky, own in zip(skies, points, strict=True):
        sky.draft.points = own.copy()
        sky.draft.update()


def _fit(sky: Search) -> np.ndarray:
    draft, stamps, convolution = sky.draft, sky.tools.stamps, sky.tools.problem.convolution
    normal = Normal.of(stamps, draft.points, convolution)
    return stepped(draft.points, normal.fit(draft.mean, convolution), stamps)


def _at_the_brightest(points: np.ndarray) -> np.ndarray:
    """(sky, point, 3) `points`, each moved to its place in the sky that shows it best."""
    points[..., :2] = points[abs(points[..., 2]).argmax(axis=0), np.arange(points.shape[1]), :2]
    return points
