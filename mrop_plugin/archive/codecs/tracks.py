"""UVW as whole numbers of a small step: one position for each antenna and integration.

The numbers of an integration depend on that integration alone, so the decoded UVW are the same
however the observation is cut into blocks.
"""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.jit import njit
from mrop_plugin.core.ordering import stable_order
from mrop_plugin.core.units import LIGHT_SPEED

# Steps in one uv cell: 2e-5 rad rms at the field's edge, which keeps tracks smooth enough for
# interpolation nodes.
_STEPS_PER_CELL = 2**17
# A row's own correction counts in this many steps, so that few rows need one. No row is then off
# by more than 4e-4 rad at the field's edge along any axis.
ROW_STEPS = 32
_WORST_PHASE = np.pi * ROW_STEPS / 2 / _STEPS_PER_CELL
# The most that the rounding may turn a source that is to be modelled, in radians.
_TOLERABLE_PHASE = 0.02


@dataclass(frozen=True, eq=False)
class Tracks:
    """A block's UVW as whole steps: a position for each antenna, and a correction for each row.

    Antennas here are numbered from 0 among those that the block uses.
    """

    roots: np.ndarray  # (antenna, layer): whose position this one is measured from; -1 if absent
    positions: np.ndarray  # (antenna, layer, 3) steps
    corrections: np.ndarray  # (row, 3) in units of ROW_STEPS


def uvw_step(
    fov: FieldOfView, highest_frequency: float, sidelobes: float = 0.0
) -> tuple[float, float, float]:
    """The steps of u, v and w in metres. They also serve for a field that is `sidelobes` wide."""
    step, far = LIGHT_SPEED / highest_frequency / _STEPS_PER_CELL, FieldOfView(sidelobes, fov.reach)
    width = max(fov.width, far.width * _WORST_PHASE / _TOLERABLE_PHASE)
    return (
        step / width,
        step / width,
        step / max(fov.depth, far.depth * _WORST_PHASE / _TOLERABLE_PHASE),
    )


def widest_field(step: tuple[float, ...], highest_frequency: float) -> float:
    """The width in radians out to which UVW with those steps in metres can be trusted."""
    turns = np.pi * ROW_STEPS / 2 * np.array(step) * highest_frequency / LIGHT_SPEED
    width, _, depth = _TOLERABLE_PHASE / turns
    corner = 1 - max(1 - depth / 2, 0) ** 2 if depth > 1e-6 else depth
    return float(min(width, np.sqrt(2 * corner)))


def solve_tracks(
    layer: np.ndarray, first: np.ndarray, second: np.ndarray, uvw: np.ndarray, step: np.ndarray
) -> Tracks:
    """Positions such that a row's UVW is its second antenna's less its first's."""
    starts = np.r_[0, np.cumsum(np.bincount(layer))]
    roots, positions = _solve(stable_order(layer), starts, first, second, uvw, step)
    return Tracks(roots, positions, _corrections(positions, layer, first, second, uvw, step))


@njit(cache=True, nogil=True)
def expand_tracks(
    positions: np.ndarray,  # (antenna, layer, 3) steps
    corrections: np.ndarray,  # (row, 3)
    layer: np.ndarray,  # (row,)
    first: np.ndarray,  # (row,) antenna
    second: np.ndarray,  # (row,) antenna
    step: np.ndarray,  # (3,) metres
) -> np.ndarray:
    """The rows' UVW in metres."""
    uvw = np.empty((len(layer), 3))
    for row, at in enumerate(layer):
        for axis in range(3):
            steps = positions[second[row], at, axis] - positions[first[row], at, axis]
            uvw[row, axis] = (steps + ROW_STEPS * corrections[row, axis]) * step[axis]
    return uvw


@njit(cache=True, nogil=True)
def _solve(
    by_layer: np.ndarray,  # (row,) the rows in the order of their layers
    starts: np.ndarray,  # (layer + 1,) places in `by_layer`
    first: np.ndarray,  # (row,) antenna
    second: np.ndarray,  # (row,) antenna
    uvw: np.ndarray,  # (row, 3)
    step: np.ndarray,  # (3,) metres
) -> tuple[np.ndarray, np.ndarray]:
    antennas, layers = second.max() + 1, len(starts) - 1
    roots = np.full((antennas, layers), -1, np.int64)
    positions = np.zeros((antennas, layers, 3), np.int64)
    for layer in range(layers):
        rows = by_layer[starts[layer] : starts[layer + 1]]
        root, place = _follow_baselines(rows, first, second, uvw, antennas)
        # One Jacobi sweep, which is the least-squares solution if no baseline is missing.
        shift, links = np.zeros((antennas, 3)), np.ones(antennas)
        for row in rows:
            a, b = first[row], second[row]
            links[a] += 1
            links[b] += 1
            for axis in range(3):
                misfit = uvw[row, axis] - (place[b, axis] - place[a, axis])
                shift[a, axis] -= misfit
                shift[b, axis] += misfit
        for a, r in enumerate(root):
            roots[a, layer] = r
            for axis in range(3 if r >= 0 else 0):
                best = place[a, axis] + shift[a, axis] / links[a] - shift[r, axis] / links[r]
                positions[a, layer, axis] = _whole(best / step[axis])
    return roots, positions


@njit(cache=True, nogil=True)
def _follow_baselines(
    rows: np.ndarray, first: np.ndarray, second: np.ndarray, uvw: np.ndarray, antennas: int
) -> tuple[np.ndarray, np.ndarray]:
    """(antenna,) roots, one to a subarray, and (antenna, 3) places, from one layer's `rows`."""
    root, place = np.full(antennas, -1, np.int64), np.zeros((antennas, 3))
    for seed in rows:
        grew = root[first[seed]] < 0
        if grew:
            root[first[seed]] = first[seed]
        while grew:
            grew = False
            for row in rows:
                a, b, sign = first[row], second[row], 1.0
                if root[a] < 0:
                    a, b, sign = b, a, -1.0
                if root[a] >= 0 and root[b] < 0:
                    root[b], grew = root[a], True
                    for axis in range(3):
                        place[b, axis] = place[a, axis] + sign * uvw[row, axis]
    return root, place


@njit(cache=True, nogil=True)
def _corrections(
    positions: np.ndarray,  # (antenna, layer, 3) steps
    layer: np.ndarray,  # (row,)
    first: np.ndarray,  # (row,) antenna
    second: np.ndarray,  # (row,) antenna
    uvw: np.ndarray,  # (row, 3)
    step: np.ndarray,  # (3,) metres
) -> np.ndarray:
    corrections = np.empty((len(layer), 3), np.int64)
    for row, at in enumerate(layer):
        for axis in range(3):
            steps = positions[second[row], at, axis] - positions[first[row], at, axis]
            corrections[row, axis] = _whole((uvw[row, axis] / step[axis] - steps) / ROW_STEPS)
    return corrections


@njit(cache=True, nogil=True, inline="always")
def _whole(value: float) -> np.int64:
    return np.int64(np.floor(value + 0.5))
