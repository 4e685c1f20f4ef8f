"""Finding the baselines, times and frequencies whose residuals are more than noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from mrop_plugin.core.block import baseline_antennas
from mrop_plugin.core.excess import Excess
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.restoring import Predictor, restored
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers

# The most cells along time or frequency, and in all.
_MOST_ALONG, _MOST_CELLS = 128, 2**22
# Cells are pooled by this factor at each step, from single ones to all.
_POOLED = 4
# Noise gives a pool its excess with a chance under e to minus this: 1 in 500 million. An excess
# must also pass the second factor, since weights are seldom better than that.
_UNLIKELY, _LEAST_EXCESS = 20.0, 1.3
# Bad data are seldom white. They add up in an image as noise does not, so they count as this
# power of their variance. Data that are only noisier then lose at most a quarter of their worth.
_COHERENCE = 2
_MOST_EXCESS = 1e8
_BINS_FOR_MEDIAN = 2**14


@dataclass(frozen=True, eq=False)
class BadData:
    """The baselines, times and frequencies of an archive whose residuals are more than noise.

    An archive's `excess`, with the natural weight and the last time and channel of each cell.
    """

    excess: Excess
    weights: np.ndarray  # (baseline, time cell, frequency cell)
    last_times: np.ndarray
    last_frequencies: np.ndarray

    @property
    def lost(self) -> np.ndarray:
        """The part of all the weight that each cell loses."""
        return self.weights * (1 - 1 / self.excess.factors) / self.weights.sum()


def find_bad_data(
    bands: Sequence[OpenBand], predict: Predictor, disk_cache: DiskCache, workers: Workers
) -> BadData:
    """In what a model leaves of all the `bands` of one archive."""
    times = np.unique(np.concatenate([band.summary.cadence.times for band in bands]))
    channels = np.concatenate([band.sampling.coverage.frequencies for band in bands])
    baselines = len(bands[0].summary.cadence.rows)
    across = min(len(channels), _MOST_ALONG, max(math.isqrt(_MOST_CELLS // baselines), 1))
    along = min(len(times), _MOST_ALONG, max(_MOST_CELLS // (baselines * across), 1))
    spans, groups = np.array_split(times, along), np.array_split(channels, across)
    (firsts, lasts), (lows, highs) = (np.array([p[[0, -1]] for p in c]).T for c in (spans, groups))
    cells = Excess(np.ones((baselines, along, across), np.float32), firsts, lows)

    sums, sampled = np.zeros((3, cells.factors.size), np.float32), []
    for band in bands:
        for stretch in restored(band, predict, disk_cache, workers):
            bins, noise = stretch.chunk.bins, band.record.noise**2 or 1
            usable = np.isfinite(stretch.residuals)
            chi2 = abs(stretch.residuals) ** 2 / np.where(usable, noise * bins.variances, np.nan)
            sampled.append(chi2[usable][:: 1 + len(chi2) // _BINS_FOR_MEDIAN])
            for binned, _ in stretch.blocks:
                live = (binned.labels >= 0) & usable[binned.labels]
                labels, places = binned.labels[live], cells.cells(binned.block)[live]
                # A bin counts once, and is shared out among the cells that it reaches.
                shares = binned.weights[live] / bins.totals[labels]
                parts = shares * chi2[labels], shares, binned.block.weights[live] / noise
                for total, part in zip(sums, parts, strict=True):
                    np.add.at(total, places, part.astype(np.float32))
    powers, counts, weights = sums.reshape(3, *cells.factors.shape)
    # The power of complex noise is exponential, with its median at ln 2 of its mean.
    if usual := float(np.median(np.concatenate(sampled))) / math.log(2):
        cells.factors[:] = _excess(powers / usual, counts).clip(1, _MOST_EXCESS) ** _COHERENCE
    return BadData(cells, weights, lasts, highs)


def _excess(powers: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of each cell's variance over the usual one.

    Small pools are judged first, and what is found is divided out. So a large pool is not blamed
    for a small fault within it.
    """
    excess, (first, second) = np.ones_like(powers), baseline_antennas(np.arange(len(powers)))
    antennas = np.arange(second[-1] + 1)[:, None]
    members = ((first == antennas) | (second == antennas)).astype(np.float32)
    for pool in ("baseline", "antenna", "array"):
        for steps in sorted(product(*map(_steps, powers.shape[1:])), key=math.prod):
            sums = [_pooled(cells, steps) for cells in (powers / excess, counts)]
            if pool == "baseline":
                found = _significant(*sums)
            elif pool == "antenna":
                found = _significant(*(np.tensordot(members, each, 1) for each in sums))
                found = np.maximum(found[first], found[second])
            else:
                found = _significant(*(each.sum(axis=0, keepdims=True) for each in sums))
            if (found > 1).any():
                when, where = (
                    np.arange(n) // s for n, s in zip(powers.shape[1:], steps, strict=True)
                )
                excess *= found[:, when][:, :, where]
    return excess


def _steps(count: int) -> Iterator[int]:
    yield (step := 1)
    while step < count:
        yield (step := step * _POOLED)


def _pooled(cells: np.ndarray, steps: tuple[int, ...]) -> np.ndarray:
    for axis, step in enumerate(steps, 1):
        if step > 1:
            cells = np.add.reduceat(cells, np.arange(0, cells.shape[axis], step), axis)
    return cells


def _significant(powers: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each pool's mean power if it is too high for noise, by Chernoff's bound; or else 1."""
    means = np.divide(powers, counts, out=np.ones_like(powers), where=counts > 0).clip(1)
    return np.where(
        (means > _LEAST_EXCESS) & (counts * (means - 1 - np.log(means)) > _UNLIKELY), means, 1
    )
