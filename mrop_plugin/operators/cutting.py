"""Cutting a band into chunks that fit in memory, and that waste few Fourier transforms.

Each call of the gridder transforms the whole image once for each w-plane that its visibilities
reach. So a call should take many more visibilities than there are pixels. Where memory does not
allow that, the data are cut by w and not by time, and each call reaches only its own planes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin.operators.bins import BaselineSubset
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.runtime.workers import Workers

_VISIBILITIES_PER_PIXEL, _FEWEST_VISIBILITIES = 8, 2**20
# From this size the gridder's own threads work well, so data are not cut up just to fill ours.
_THREADED_PIXELS = 512**2
# The peak bytes of making and using a chunk: for each row, and for each bin.
_ROW_BYTES, _BIN_BYTES = 110, 64
#: And for each visibility, with one spectral term in single precision and no gains.
VISIBILITY_BYTES = 22
# Data that are cut by w cannot be cached, so a chunk of them gets this part of the budget.
_UNCACHED_SHARE = 0.9
# Every chunk that is cut by w decodes all the partitions that it draws on. They hold at most so
# many times what one call should take, which keeps that under a third of the transforms' time.
_LONGEST_STRETCH = 2


@dataclass(frozen=True, eq=False)
class Cut:
    """The bins of one chunk, whose visibilities go to the gridder in that many `calls`."""

    selections: Sequence[BaselineSubset]
    calls: int = 1


@dataclass(frozen=True, eq=False)
class Cuts:
    """A band's `cuts`, and how the workers are shared out among them."""

    cuts: list[Cut]
    chunks_at_once: int
    calls_at_once: int  # within each chunk
    threads: int  # within each call
    room: float  # bytes, for each chunk
    by_w: bool


def cut_band(
    sampling: Sampling, pixels: int, workers: Workers, visibility_bytes: int = VISIBILITY_BYTES
) -> Cuts:
    """For an image of so many `pixels`, or with 0 for work that grids nothing."""

    def costs(number: int) -> np.ndarray:
        """(2, baseline) the bytes that a partition takes in calls of the gridder, and in bins."""
        part = sampling.baselines[number]
        each_row = _ROW_BYTES + float(visibility_bytes) * len(part.frequencies)
        return np.stack([each_row * part.rows, float(_BIN_BYTES) * part.ranks])

    sizes = np.array([int(part.rows.sum()) * len(part.frequencies) for part in sampling.baselines])
    needs = np.array([costs(number).sum(axis=1) for number in range(len(sizes))])
    total, large = int(sizes.sum()), pixels >= _THREADED_PIXELS
    each, wanted = needs.sum() / total, max(_VISIBILITIES_PER_PIXEL * pixels, _FEWEST_VISIBILITIES)
    at_once = workers.width(each * wanted)
    if not workers.local:
        at_once, wanted = 1, min(wanted, math.ceil(total / workers.threads))
    elif large and total < at_once * wanted:
        at_once = 1
    room = workers.memory / 2 / at_once
    # The weights of a normalised batch depend on all its baselines.
    divisible = not sampling.coverage.weighting.normalise_batches
    if by_w := large and divisible and each * min(wanted, total) > room:
        room, wanted = _UNCACHED_SHARE * workers.memory, _LONGEST_STRETCH * wanted
    # Equal calls, and the same number for each thread.
    count = at_once * math.ceil(total / wanted / at_once)
    # A partition is decoded for each chunk that draws on it, so bins are first cut in time.
    stretches = count if by_w else max(count, math.ceil(2 * needs[:, 1].sum() / room))

    cuts = []
    for stretch in evenly(sizes, stretches):
        for_calls, for_bins = needs[stretch].sum(axis=0)
        calls = max(round(sizes[stretch].sum() * count / total), 1)
        slabs = math.ceil((for_calls + for_bins) / room if by_w else for_bins / (0.75 * room))
        slabs = max(slabs, 1 if workers.local else calls) if divisible else 1
        spare = max(slabs * room - for_bins, room / 4)
        calls = 1 if by_w else math.ceil(max(calls / slabs, for_calls / spare))
        shared_out = [np.dot((by_w, 1), costs(number)) for number in stretch]
        cuts += [Cut(chosen, calls) for chosen in _by_w(sampling, stretch, shared_out, slabs)]

    if not workers.local:
        return Cuts(cuts, workers.threads, 1, 1, room, by_w)
    chunks = min(at_once, len(cuts))
    within = min(at_once // chunks, max(cut.calls for cut in cuts))
    return Cuts(cuts, chunks, within, math.ceil(workers.threads / (chunks * within)), room, by_w)


def evenly(sizes: np.ndarray, count: int) -> list[np.ndarray]:
    """The places of consecutive `sizes`, in at most `count` groups whose sums are nearly equal."""
    ends = np.cumsum(sizes, dtype=float)
    groups = (ends - sizes / 2) * count // ends[-1]
    return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(groups)) + 1)


def _by_w(
    sampling: Sampling, partitions: np.ndarray, costs: list[np.ndarray], count: int
) -> list[list[BaselineSubset]]:
    """The baselines of those `partitions` by rising w, in `count` groups of equal `costs`."""
    tables = [sampling.baselines[number] for number in partitions]
    order = np.argsort(np.concatenate([table.w for table in tables]), kind="stable")
    edges, groups = np.cumsum([len(table.w) for table in tables])[:-1], []
    for places in evenly(np.concatenate(costs)[order], count):
        chosen = np.zeros(len(order), bool)
        chosen[order[places]] = True
        each = map(BaselineSubset, partitions.tolist(), tables, np.split(chosen, edges))
        groups.append([selection for selection in each if selection.chosen.any()])
    return groups
