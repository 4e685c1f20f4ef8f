"""The response of averaged bins beyond their archive's field of view, measured on some of them."""

import numpy as np

from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.jit import njit
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.operators.bins import binned_blocks
from mrop_plugin.operators.chunk import ChunkMaker
from mrop_plugin.operators.cutting import Cut, cut_band
from mrop_plugin.operators.response import WideResponse
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.sensing.layout import Layout

# It is measured at so many places a side, from about so many visibilities.
_PLACES, _VISIBILITIES = 21, 2**15


def wide_response(
    sampling: Sampling, layout: Layout, fov: FieldOfView, workers: Workers
) -> WideResponse:
    north, west = np.meshgrid(*[np.linspace(-0.5, 0.5, _PLACES) * fov.width] * 2, indexing="ij")
    directions = np.stack([-west, north, np.sqrt(1 - west**2 - north**2) - 1], -1).reshape(-1, 3)
    count = max(64, _VISIBILITIES * layout.windows // layout.samples)
    cuts, shared = cut_band(sampling, 0, workers), workers.share((sampling, directions, count))
    responses = workers.total(_of_a_chunk, cuts.cuts, shared, width=cuts.chunks_at_once)
    return WideResponse(responses.reshape(_PLACES, _PLACES), fov.width)


def _of_a_chunk(cut: Cut, shared: tuple[Sampling, np.ndarray, int]) -> np.ndarray:
    """(direction,) the responses of its bins, times their weights."""
    sampling, directions, count = shared
    bins = ChunkMaker(sampling).make(cut).bins
    # Drawn by weight, so that the plain mean of their responses is the weighted mean of all.
    below = np.cumsum(bins.weights, dtype=float)
    if not (count := int(np.ceil(count * below[-1]))):
        return np.zeros(len(directions))
    drawn = np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])
    chosen, times = np.unique(drawn, return_counts=True)
    places, sums = np.full(len(bins), -1), np.zeros((len(chosen), len(directions)), np.complex64)
    places[chosen] = np.arange(len(chosen))
    for binned in binned_blocks(sampling, cut.selections):
        scales = 2 * np.pi / LIGHT_SPEED * binned.block.frequencies
        _add_fringes(
            sums, binned.labels, places, binned.block.uvw, scales, binned.weights, directions
        )
    return below[-1] * np.average(abs(sums / bins.totals[chosen, None]) ** 2, 0, times)


@njit(cache=True, nogil=True)
def _add_fringes(
    sums: np.ndarray,  # (chosen bin, direction), added to
    labels: np.ndarray,  # (row, channel) bins, or -1
    places: np.ndarray,  # (bin,) rows of `sums`, or -1
    uvw: np.ndarray,  # (row, 3)
    scales: np.ndarray,  # (channel,) radians to a metre
    weights: np.ndarray,  # (row, channel)
    directions: np.ndarray,  # (direction, 3) l, m and n − 1
) -> None:
    for row in range(len(uvw)):
        for channel, scale in enumerate(scales):
            label = labels[row, channel]
            if label >= 0 and places[label] >= 0:
                u, v, w = uvw[row, 0] * scale, uvw[row, 1] * scale, uvw[row, 2] * scale
                for d in range(len(directions)):
                    phase = u * directions[d, 0] + v * directions[d, 1] + w * directions[d, 2]
                    fringe = complex(np.cos(phase), np.sin(phase))
                    sums[places[label], d] += weights[row, channel] * fringe
