"""Second thoughts: other weights for an archive's windows, and a field wider than its own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrop_plugin.coverage.block import Block
from mrop_plugin.coverage.weighting import Density, Reweighting, over_natural
from mrop_plugin.execution.threads import threaded_map
from mrop_plugin.execution.workers import Workers
from mrop_plugin.geometry import Field
from mrop_plugin.jit import njit
from mrop_plugin.operators.analysis import blocks_at_once, sum_weights
from mrop_plugin.operators.response import WideResponse
from mrop_plugin.operators.sampling import Late, Sampling
from mrop_plugin.units import LIGHT_SPEED

# A wide field's response is measured at so many places a side, from about so many samples.
_PLACES, _SAMPLES = 21, 2**17


def reweighted(
    sampling: Sampling, choice: Reweighting, workers: Workers
) -> tuple[Sampling, float] | None:
    """With each window given the sum of its samples' new weights. None if they are all 0.

    The samples within a window keep their old proportions. Also returns what that multiplies the
    image's noise by.
    """
    coverage, table, layout = sampling.coverage, sampling.table, sampling.layout
    density = Density(choice.field, choice.weighting)
    for block in _blocks(sampling, workers):
        density.add(block.uvw, block.frequencies, choice.selected(block)[0])
    if not density.sums.any():
        return None
    imaging = replace(density.weights(), late=choice)
    first, size = (table.first, len(table.weights)) if table else (np.zeros(0), layout.batches)
    width = blocks_at_once(coverage, workers)
    found = sum_weights(coverage, sampling.starts, imaging, first, size, width)
    (weights, squares, *rest), moments, passband, w_power = found
    if not (total := float(weights.sum())):
        return None
    ideal = float(squares.sum()) / total**2
    if table and (choice.ranges or choice.gains):
        weights = weights * _wholly_selected(sampling, choice, width)
        if not (total := float(weights.sum())):
            return None
    weights = weights / total
    if table:
        gains = over_natural(weights, table.weights)
        factors, response = np.sqrt(gains).astype(np.float32), moments.response()
        powers = float(np.sum(weights * gains * table.powers)), float(np.sum(gains * table.powers))
    else:
        factors, response, powers = None, None, (ideal, float(rest[0].sum()) / total)
    changed = replace(
        sampling,
        layout=replace(layout, image_power=powers[0], window_power=powers[1]),
        response=response,
        passband=passband,
        w_rms=(w_power / total) ** 0.5,
        late=Late(imaging, total, factors),
    )
    return changed, max(powers[0] / ideal, 1) ** 0.5


def _wholly_selected(sampling: Sampling, choice: Reweighting, width: int) -> np.ndarray:
    """(window,): a window that holds any sample that is not selected would bring it back."""
    table, selection = sampling.table, replace(choice, taper=0.0, limit=np.inf)
    assert table is not None
    own, size = replace(sampling.imaging, late=selection), len(table.weights)
    left = sum_weights(sampling.coverage, sampling.starts, own, table.first, size, width)[0][0]
    return left / sampling.imaging_total > (1 - 1e-6) * table.weights


def samples_beyond(sampling: Sampling, choice: Reweighting, workers: Workers) -> int:
    return sum(choice.selected(block)[1] for block in _blocks(sampling, workers))


def wide_response(sampling: Sampling, field: Field, workers: Workers) -> WideResponse:
    """Of the averaged windows across `field`, from some of them."""
    table, rule = sampling.table, sampling.coverage.rule
    assert table is not None
    late = sampling.late.factors if sampling.late else None
    weights = table.weights if late is None else table.weights * late**2
    # Drawn by weight, so that the plain mean of their responses is the weighted mean of all.
    count = max(64, _SAMPLES * sampling.layout.windows // sampling.layout.samples // 4)
    below = np.cumsum(weights, dtype=float)
    drawn = np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])
    chosen, times = np.unique(drawn, return_counts=True)

    north, west = np.meshgrid(*[np.linspace(-0.5, 0.5, _PLACES) * field.width] * 2, indexing="ij")
    directions = np.stack([-west, north, np.sqrt(1 - west**2 - north**2) - 1], -1).reshape(-1, 3)
    sums = np.zeros((len(chosen), len(directions)), np.complex64)
    for number, block in enumerate(_blocks(sampling, workers)):
        runs, usable = sampling.runs(number, block), block.weights > 0
        labels, rows, ranks = rule.label(block.baseline, *runs, block.frequencies, usable)
        windows = table.first[block.baseline[rows]] + ranks
        places = np.where(np.isin(windows, chosen), np.searchsorted(chosen, windows), -1)
        scales = 2 * np.pi / LIGHT_SPEED * block.frequencies
        _add_fringes(sums, labels, places, block.uvw, scales, sampling.weights(block), directions)
    responses = abs(sums / table.weights[chosen, None]) ** 2
    return WideResponse(np.average(responses, 0, times).reshape(_PLACES, _PLACES))


def _blocks(sampling: Sampling, workers: Workers) -> Iterator[Block]:
    coverage = sampling.coverage
    return threaded_map(lambda own: own.load(), coverage.blocks, blocks_at_once(coverage, workers))


@njit(cache=True, nogil=True)
def _add_fringes(
    sums: np.ndarray,  # (chosen window, direction), added to
    labels: np.ndarray,  # (row, channel) windows, or -1
    places: np.ndarray,  # (window,) rows of `sums`, or -1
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
