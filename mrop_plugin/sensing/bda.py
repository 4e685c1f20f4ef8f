"""Baseline-dependent averaging, by codex-africanus, imaged at the averaged uv points.

Unlike averaging inside the operator this smears: the operator sees only each average's centre.
"""

import math
from itertools import pairwise

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.sensing.model import SampleModel

# The share of its amplitude that a source at the middle of the image's edge must keep.
DECORRELATION = 0.99


class Bda(SampleModel):
    """The yardstick that keeps codex-africanus's baseline-dependent averages."""

    fixed_blocks = True
    keeps_frequencies = False

    def keep(self, block: Block, batches: np.ndarray) -> Block | None:
        assert block.visibilities is not None
        bins = self._bins(block).ravel()
        weights = block.weights.ravel().astype(float)
        totals = np.bincount(bins, weights)
        kept = np.flatnonzero(totals)

        def mean(values: np.ndarray) -> np.ndarray:
            samples = np.broadcast_to(values, block.weights.shape).ravel()
            return np.bincount(bins, weights * samples)[kept] / totals[kept]

        # Each average has a frequency of its own. Scaling its UVW puts them all in one channel.
        frequency = block.frequencies[-1:]
        uvw = np.stack([mean(np.outer(x, block.frequencies / frequency)) for x in block.uvw.T], 1)
        values = mean(block.visibilities.real) + 1j * mean(block.visibilities.imag)
        times = block.times[0] + mean(block.times[block.layer, None] - block.times[0])
        row = np.zeros(len(totals), int)
        row[bins] = np.arange(len(block.uvw)).repeat(len(block.frequencies))
        order = np.lexsort((times, block.baseline[row[kept]]))
        rows, by_time = row[kept][order], np.argsort(times[order], kind="stable")
        return Block(
            times[order][by_time],
            np.argsort(by_time).astype(np.int32),
            block.antenna1[rows],
            block.antenna2[rows],
            uvw[order],
            frequency,
            totals[kept][order, None].astype(np.float32),
            values[order, None].astype(np.complex64),
        )

    def _bins(self, block: Block) -> np.ndarray:
        """(row, channel): the average that each visibility joins."""
        from africanus.averaging.bda_mapping import bda_mapper

        # africanus refuses repeated times, so it gets the layers' numbers: only order matters.
        time = block.layer.astype(float)
        bins = np.empty(block.weights.shape, np.int64)
        count = 0
        for channels, width in _even_stretches(block.frequencies):
            frequencies = block.frequencies[channels]
            mapping = bda_mapper(
                time,
                np.ones(len(time)),
                block.antenna1,
                block.antenna2,
                # It also refuses a baseline of no length.
                np.where(block.uvw == 0, 1e-9, block.uvw),
                np.full(len(frequencies), width),
                frequencies,
                float(np.linalg.norm(block.uvw, axis=1).max()),
                max_fov=math.degrees(self.layout.geometry.field_of_view / 2),
                decorrelation=DECORRELATION,
            )
            bins[:, channels] = count + mapping.map
            count += len(mapping.time)
        return bins


def _even_stretches(frequencies: np.ndarray) -> list[tuple[slice, float]]:
    """Runs of channels with no gap, and their spacing: africanus averages any neighbours."""
    steps = np.diff(frequencies)
    width = float(np.median(steps)) if len(steps) else 1.0
    cuts = [0, *(np.flatnonzero(steps > 1.5 * width) + 1), len(frequencies)]
    return [(slice(a, b), width) for a, b in pairwise(cuts)]
