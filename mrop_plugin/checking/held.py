"""Finding a set's visibilities in an archive, and what the archive gives back for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mrop_plugin.archive.codecs.tracks import ROW_STEPS
from mrop_plugin.core.block import Block, baseline_number
from mrop_plugin.core.ordering import nearest
from mrop_plugin.operators.bins import BinnedBlock
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.restoring import Predictor, Restored, gain_factors, restored
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers

# Times are one if they differ by under so many seconds, and frequencies so many hertz.
SAME_TIME, SAME_CHANNEL = 1e-3, 1e-2
# Beyond their rounding, two values are one if they differ by under this part of their noise, or
# under the second part of the sky's signal.
_OF_NOISE, _OF_SIGNAL = 0.02, 1e-4


@dataclass(frozen=True, eq=False)
class Held:
    """An archive's weights and residuals for a block of a Measurement Set.

    The rows of a set's block, by the channels of one archive. All is 0 where that lacks them.
    """

    weights: np.ndarray  # (row, channel) 1/σ²
    residuals: np.ndarray  # the visibilities less the model
    dropped: np.ndarray  # and less their bins' means too

    @classmethod
    def blank(cls, rows: int, channels: int) -> Self:
        return cls(*(np.zeros((rows, channels), kind) for kind in ("f4", "c8", "c8")))


class HeldBand:
    """Walks through a `band` in step with a set, whose antennas are called `antennas`.

    On the way it averages the set as the archive's own was. `compared` counts the measurements
    that the set had all the data for, and `different` those that then differ by more than rounding.
    """

    def __init__(
        self,
        band: OpenBand,
        predict: Predictor | None,
        antennas: Sequence[str],
        disk_cache: DiskCache,
        workers: Workers,
    ) -> None:
        self._band, self.compared, self.different = band, 0, 0
        places = {name: place for place, name in enumerate(antennas)}
        names = band.contents.metadata.observation.antennas
        self._antennas = np.array([places.get(name, -1) for name in names])
        self._slack = 2.02 * ROW_STEPS * np.array(band.record.uvw_step or (0, 0, 0)) + 1e-6
        self._stretches = restored(band, predict, disk_cache, workers)
        self._stretch: Restored | None = None
        self._blocks: Iterator[tuple[BinnedBlock, np.ndarray | None]] = iter(())
        self._current: tuple[BinnedBlock, np.ndarray | None] | None = None
        # For each bin of the stretch: the set's Σa·v, and the Σa that went into that.
        self._sums = self._totals = np.zeros(0)
        self._projected: np.ndarray | float = 0.0
        self._whole_bins = 0

    def fill(self, block: Block, held: Held, frequencies: np.ndarray) -> None:
        """Add its part of the set's next `block` to `held`, which has those `frequencies`."""
        while self._current or self._advance():
            assert self._current is not None
            binned, model = self._current
            if (times := binned.block.times)[0] > block.times[-1] + SAME_TIME:
                return
            if times[-1] > block.times[0] - SAME_TIME:
                self._compare(binned, model, block, held, frequencies)
            if times[-1] > block.times[-1]:
                return
            self._current = None
            if times[-1] == block.times[-1]:
                return

    def finish(self) -> None:
        self._close_stretch()
        band = self._band
        if band.model.stores == "projections" and self._whole_bins == band.summary.layout.windows:
            stored = band.measurements
            self._judge(self._projected - stored, stored, 2 * band.model.variance())

    def _advance(self) -> bool:
        while (current := next(self._blocks, None)) is None:
            self._close_stretch()
            if (stretch := next(self._stretches, None)) is None:
                return False
            self._stretch, self._blocks, count = stretch, stretch.blocks, len(stretch.residuals)
            self._sums, self._totals = np.zeros(count, complex), np.zeros(count)
        binned, model = current
        if model is not None and (gains := self._band.sampling.gains):
            model = model * gain_factors(binned.block, gains)
        self._current = binned, model
        return True

    def _compare(
        self,
        binned: BinnedBlock,
        model: np.ndarray | None,
        block: Block,
        held: Held,
        frequencies: np.ndarray,
    ) -> None:
        assert block.visibilities is not None and self._stretch is not None
        ours, band = binned.block, self._band
        columns = nearest(block.frequencies, ours.frequencies, SAME_CHANNEL)
        channels = np.flatnonzero(columns >= 0)
        rows, theirs = self._matching_rows(ours, block)
        if not (len(rows) and len(channels)):
            return
        here, there = _cells(rows, channels), _cells(theirs, columns[channels])
        labels = np.where(block.weights[there] > 0, binned.labels[here], -1)
        values, within = block.visibilities[there], binned.weights[here]
        # The bins of a few integrations lie far apart, so only those that are met are touched.
        met = labels >= 0
        np.add.at(self._sums, labels[met], (within * values)[met].astype(complex))
        np.add.at(self._totals, labels[met], within[met].astype(float))

        if model is not None:
            values = values - model[here]
        target = _cells(theirs, np.searchsorted(frequencies, ours.frequencies[channels]))
        held.weights[target] = met * ours.weights[here] / np.float32(band.record.noise**2 or 1)
        held.residuals[target] = values
        # What a projection spreads over its bins is mostly the noise of the others.
        means = np.nan_to_num(self._stretch.residuals[labels]) if band.model.keeps_bins() else 0
        held.dropped[target] = values - means

    def _matching_rows(self, ours: Block, theirs: Block) -> tuple[np.ndarray, np.ndarray]:
        """Both have their rows by baseline and time, and those that share both by their UVW."""
        channels = nearest(
            self._band.sampling.coverage.frequencies, theirs.frequencies, SAME_CHANNEL
        )
        usable = np.flatnonzero(theirs.weights[:, _as_slice(np.flatnonzero(channels >= 0))].any(1))
        times, moments = np.unique(theirs.times, return_inverse=True)
        keys = (theirs.baseline.astype(np.int64) * len(times) + moments[theirs.layer])[usable]
        first, second = self._antennas[ours.antenna1], self._antennas[ours.antenna2]
        when = nearest(times, ours.times, SAME_TIME)[ours.layer]
        rows = np.flatnonzero((when >= 0) & (first >= 0) & (second >= 0))
        if not len(usable):
            return rows[:0], rows[:0]
        wanted = baseline_number(first[rows], second[rows]) * len(times) + when[rows]
        repeats = np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
        places = np.searchsorted(keys, wanted) + repeats
        found = (places < len(keys)) & (keys[places := places.clip(0, len(keys) - 1)] == wanted)
        found &= (abs(theirs.uvw[usable[places]] - ours.uvw[rows]) <= self._slack).all(axis=1)
        return rows[found], usable[places[found]]

    def _close_stretch(self) -> None:
        if self._stretch is None:
            return
        chunk, band, self._stretch = self._stretch.chunk, self._band, None
        whole = (chunk.bins.totals > 0) & np.isclose(self._totals, chunk.bins.totals, 1e-6, 0)
        found, self._whole_bins = chunk.reweight.forward(self._sums), self._whole_bins + whole.sum()
        if band.model.keeps_bins():
            stored = chunk.measured(band.partitions)[whole]
            self._judge(found[whole] - stored, stored, chunk.bins.powers[whole])
        elif chunk.projector:
            self._projected = self._projected + chunk.projection.forward(found)

    def _judge(self, errors: np.ndarray, stored: np.ndarray, variances: np.ndarray | float) -> None:
        """`variances` are those of the `stored` measurements, for a noise of 1 at a weight of 1."""
        if not len(stored):
            return
        record, deviations = self._band.record, np.sqrt(variances)
        signal = np.sqrt(np.mean(abs(stored) ** 2) / np.mean(variances))
        allowed = deviations * (record.step / 2 + _OF_NOISE * record.noise + _OF_SIGNAL * signal)
        self.compared += len(stored)
        self.different += int(np.count_nonzero(abs(errors) > allowed + _OF_SIGNAL * abs(stored)))


def _cells(rows: np.ndarray, channels: np.ndarray) -> tuple:
    """An index of those rows and channels. Slices are several times quicker."""
    return (rows, run) if isinstance(run := _as_slice(channels), slice) else np.ix_(rows, channels)


def _as_slice(rising: np.ndarray) -> np.ndarray | slice:
    consecutive = len(rising) and rising[-1] - rising[0] == len(rising) - 1
    return slice(rising[0], rising[-1] + 1) if consecutive else rising
