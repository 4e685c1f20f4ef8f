"""The bins of some partitions: which visibilities each holds, and its weight and its noise.

A bin's value is the mean m of its visibilities under weights a, which are the natural ones w. Its
imaging weight Ω is the sum of theirs, and its *measurement* is √Ω·m. Bins are numbered here with
the empty ones, partition by partition, so a block is labelled with no knowledge of later ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from mrop_plugin.archive.partition import Partition
from mrop_plugin.core.block import Block, concatenated
from mrop_plugin.core.jit import njit
from mrop_plugin.operators.bin_rule import Runs, batch_numbers, in_batch_order
from mrop_plugin.operators.sampling import Baselines, Sampling
from mrop_plugin.runtime.threads import threaded_map


@dataclass(frozen=True, eq=False)
class BaselineSubset:
    """Some baselines of one partition. No bin crosses either, so these are whole bins."""

    partition: int
    baselines: Baselines
    chosen: np.ndarray  # (baseline,) bool

    @classmethod
    def whole(cls, sampling: Sampling, partition: int) -> "BaselineSubset":
        baselines = sampling.baselines[partition]
        return cls(partition, baselines, np.ones(len(baselines.numbers), bool))

    @property
    def ranks(self) -> np.ndarray:
        """(baseline,) how many bins it has of each, with the empty ones."""
        return self.baselines.ranks * self.chosen

    def places(self, block: Block) -> np.ndarray:
        """(row,) the place of each one's baseline among the partition's."""
        places = np.zeros(self.baselines.numbers[-1] + 1, np.int32)
        places[self.baselines.numbers] = np.arange(len(self.chosen))
        return places[block.baseline]


@dataclass(frozen=True, eq=False)
class BinnedBlock:
    """The selected rows of a block, with the bin of each visibility."""

    block: Block
    labels: np.ndarray  # (row, channel) bins, or -1
    weights: np.ndarray  # (row, channel) a
    runs: np.ndarray | None = None  # (row,) with averaging: the first bin of each one's run
    #: Without averaging: each visibility's batch, and its place in the band's list of bins
    numbers: tuple[np.ndarray, np.ndarray] | None = None


def binned_blocks(
    sampling: Sampling, selections: Sequence[BaselineSubset], threads: int = 1
) -> Iterator[BinnedBlock]:
    """One for each block of the `selections`, in the order of time. Some may have no rows."""
    partitions = [sampling.coverage.partitions[chosen.partition] for chosen in selections]
    places = [(partition, n) for partition in partitions for n in range(len(partition.blocks))]
    loaded = threaded_map(lambda place: place[0].load(place[1]), places, min(threads, len(places)))
    label, start = _averaged if sampling.coverage.average else _unaveraged, 0
    for selection, partition in zip(selections, partitions, strict=True):
        yield from label(sampling, selection, islice(loaded, len(partition.blocks)), start)
        start += int(selection.ranks.sum())


def _averaged(
    sampling: Sampling, selection: BaselineSubset, blocks: Iterator[Block], start: int
) -> Iterator[BinnedBlock]:
    rule, first_bins = sampling.coverage.rule, start + np.cumsum(selection.ranks) - selection.ranks
    runs = Runs(rule, len(first_bins))
    for whole in blocks:
        chosen = selection.chosen[places := selection.places(whole)]
        block, places = whole.with_rows(chosen), places[chosen]
        ranks, pitch = runs.follow(block, places)
        labels = rule.labels(block, first := first_bins[places] + ranks, pitch)
        yield BinnedBlock(block, labels, _weights_within(sampling, block), first)


def _unaveraged(
    sampling: Sampling, selection: BaselineSubset, blocks: Iterator[Block], start: int
) -> Iterator[BinnedBlock]:
    """Every visibility is a bin. The band lists them by batch, or as stored if they are exact."""
    first_batch, first_bin = selection.baselines.first_batch, selection.baselines.first_bins[0]
    exact = sampling.coverage.partitions[0].is_exact
    for whole in blocks:
        order = np.flatnonzero(whole.weights) if exact else in_batch_order(whole)
        index, batches = np.full(whole.weights.shape, -1), first_batch + batch_numbers(whole)
        index.ravel()[order] = np.arange(first_bin, first_bin + len(order))
        first_batch, first_bin = int(batches[-1, -1]) + 1, first_bin + len(order)

        block = whole.with_rows(chosen := selection.chosen[selection.places(whole)])
        labels = np.arange(start, start + block.weights.size, dtype=np.int32)
        labels = np.where(block.weights > 0, labels.reshape(block.weights.shape), -1)
        numbers = batches[block.layer], index if block is whole else index[chosen]
        yield BinnedBlock(block, labels, _weights_within(sampling, block), None, numbers)
        start += labels.size


def _weights_within(sampling: Sampling, block: Block) -> np.ndarray:
    if sampling.within:
        return (sampling.within.of(block) / sampling.within_total).astype(np.float32)
    return block.weights / np.float32(sampling.within_total)


@dataclass(frozen=True, eq=False)
class Bins:
    """The weights and variances of the bins of some baselines.

    The arrays are (bin,), and 0 for an empty one. Variances are for a noise of 1 at w = 1.
    """

    selections: Sequence[BaselineSubset]
    totals: np.ndarray  # Σa
    weights: np.ndarray  # Ω, which sums to 1 over the band
    variances: np.ndarray  # of m
    index: np.ndarray  # the place in the band's list of bins, or -1 if it is empty
    excess: np.ndarray | None = None  # how many times those variances the residuals have shown

    def __len__(self) -> int:
        return len(self.totals)

    @property
    def scales(self) -> np.ndarray:
        """√Ω/Σa, which turns a bin's weighted sum into its measurement."""
        scales = np.sqrt(self.weights)
        return np.divide(scales, self.totals, out=scales, where=self.totals > 0)

    @property
    def powers(self) -> np.ndarray:
        """The variance s of each measurement."""
        powers = self.weights * self.variances
        return powers if self.excess is None else powers * self.excess

    def measured(self, partitions: Sequence[Partition], weighted: bool) -> np.ndarray:
        """The measurements that the band's `partitions` hold, in any plane of this coverage.

        `weighted` is `Coverage.weighted_bins`: such an archive stores √Σa·m in place of m.
        """
        means, stop = np.zeros(len(self), np.complex64), 0
        for selection in self.selections:
            partition, start = partitions[selection.partition], stop
            stop += int(selection.ranks.sum())
            live = start + np.flatnonzero(self.index[start:stop] >= 0)
            places = self.index[live] - selection.baselines.first_bins[0]
            if partition.is_exact:
                means[start:stop] = concatenated(list(_exact_values(partition, selection)))
            else:
                units = np.sqrt(self.totals[live]) if weighted else np.float32(1)
                deviations = units * np.sqrt(self.variances[live])
                means[live] = partition.values(places, deviations) / units
            if partition.less is not None:
                means[live] -= partition.less[places]
        means *= np.sqrt(self.weights)
        return means


def _exact_values(partition: Partition, selection: BaselineSubset) -> Iterator[np.ndarray]:
    for block in partition.loaded(with_data=True):
        assert block.visibilities is not None
        yield block.visibilities[selection.chosen[selection.places(block)]].ravel()


class BinSums:
    """Adds up the `binned_blocks` of some `selections`, to give their `bins`."""

    def __init__(self, sampling: Sampling, selections: Sequence[BaselineSubset]) -> None:
        self._sampling, self._selections = sampling, selections
        self._ranks = np.concatenate([selection.ranks for selection in selections])
        self._sums = np.zeros((int(self._ranks.sum()), 3))  # Σa, Σa²/w and ΣW
        asked, count = sampling.imaging.reweighting, len(self._sums)
        self._dropped = np.zeros(count, bool)
        self._selected = np.zeros(count if asked and asked.drops else 0, np.int32)  # visibilities
        self._excesses = np.zeros((2, count if asked and asked.excess else 0))  # Σa·e and Σa/e
        self._numbers: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def add(self, binned: BinnedBlock) -> np.ndarray:
        """Returns the block's (row, channel) imaging weights W, which are not scaled."""
        sampling, block = self._sampling, binned.block
        imaging, asked = sampling.imaging.of(block), sampling.imaging.reweighting
        _add(self._sums, binned.labels, binned.weights, block.weights, imaging)
        if binned.numbers:
            baseline = block.baseline.repeat(len(block.frequencies))
            self._numbers.append((baseline, binned.numbers[0].ravel(), binned.numbers[1].ravel()))
        if asked and asked.drops:
            # A bin that holds any visibility that is not selected would bring it back.
            selected = replace(asked, limit=np.inf).selected(block)[0] > 0
            self._dropped[binned.labels[~selected & (block.weights > 0)]] = True
            np.add.at(self._selected, binned.labels[selected], 1)
        if asked and asked.excess:
            live = binned.labels >= 0
            weights, excess = binned.weights[live], asked.excess.of(block)[live]
            for sums, values in zip(self._excesses, (excess, 1 / excess), strict=True):
                np.add.at(sums, binned.labels[live], (weights * values).astype(float))
        return imaging

    def selected(self) -> np.ndarray:
        """How many selected visibilities are left, and how many went with their bins."""
        if not len(self._selected):
            return np.zeros(2, np.int64)
        lost = self._selected[self._dropped].sum()
        return np.array([self._selected.sum() - lost, lost])

    @cached_property
    def baseline(self) -> np.ndarray:
        """(bin,) each one's. Without averaging, it is known only once all blocks are added."""
        if self._numbers:
            return concatenated([numbers[0] for numbers in self._numbers])
        return self._joined("numbers").repeat(self._ranks)

    @cached_property
    def batch(self) -> np.ndarray:
        """(bin,) each one's, likewise. With averaging it is the rank, counted through the band."""
        if self._numbers:
            return concatenated([numbers[1] for numbers in self._numbers])
        offsets = self._joined("earlier_ranks") - (np.cumsum(self._ranks) - self._ranks)
        return offsets.repeat(self._ranks) + np.arange(len(self._sums))

    def counts(self) -> np.ndarray:
        """How many bins are not empty, for each baseline of each selection. Only with averaging."""
        return np.diff(np.r_[0, np.cumsum(self._sums[:, 0] > 0)][np.cumsum(np.r_[0, self._ranks])])

    def bins(self) -> Bins:
        totals, squares, imaging = self._sums.T
        variances, live = np.zeros(len(totals), np.float32), totals > 0
        np.divide(squares, totals**2, out=variances, where=live, casting="same_kind")
        weights = (imaging / self._sampling.imaging_total).astype(np.float32)
        weights[self._dropped] = 0
        excess = None
        if self._excesses.size:
            # A bin is as noisy as its worst visibilities make it, and not as its best.
            excess, inverse = np.where(live, self._excesses / np.where(live, totals, 1), 1)
            weights /= excess * inverse
        if self._numbers:
            index = concatenated([numbers[2] for numbers in self._numbers])
        else:
            counts, index = self.counts(), np.full(len(totals), -1)
            offsets = self._joined("first_bins") - (np.cumsum(counts) - counts)
            index[live] = offsets.repeat(counts) + np.arange(counts.sum())
        index = index.astype(np.int32 if index.max(initial=0) < 2**31 else np.int64)
        return Bins(self._selections, totals.astype(np.float32), weights, variances, index, excess)

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(chosen.baselines, name) for chosen in self._selections])


@njit(cache=True, nogil=True)
def _add(
    sums: np.ndarray,  # (bin, 3), added to
    labels: np.ndarray,  # these four are (row, channel)
    within: np.ndarray,
    natural: np.ndarray,
    imaging: np.ndarray,
) -> None:
    for row in range(len(labels)):
        for channel in range(labels.shape[1]):
            label, weight = labels[row, channel], np.float64(within[row, channel])
            if label >= 0:
                sums[label, 0] += weight
                sums[label, 1] += weight * weight / natural[row, channel]
                sums[label, 2] += imaging[row, channel]
