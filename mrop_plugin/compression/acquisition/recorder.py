"""The coverage of arriving batches: a few integrations are held, then coded into the archive."""

from dataclasses import replace

import numpy as np

from mrop_plugin.archive.codecs.coding import Coder
from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.partition import CodedBlock, Partition, partition_folder, record_of
from mrop_plugin.compression.acquisition.batch import Batch
from mrop_plugin.compression.acquisition.instrument import Instrument
from mrop_plugin.compression.floor import Floor
from mrop_plugin.compression.scatter import Scatter
from mrop_plugin.core.block import Block
from mrop_plugin.core.errors import DataError
from mrop_plugin.io.outliers import Outliers, find_outliers
from mrop_plugin.runtime.memory import require_memory

# Every block costs the archive a fit for each antenna, so small arrays hold more integrations.
_BLOCK_SAMPLES = 2**16
_MOST_INTEGRATIONS = 256
# With fewer channels than this, the noise must come from as many neighbours in time.
_FEW = 8
# The peak memory of working on a block.
_ROW_BYTES, _VISIBILITY_BYTES = 110, 90


class Recorder:
    """Writes the UVW, weights and flags of arriving batches into the archive.

    Batches are numbered as `analyse` will: by time, then frequency, leaving out empty ones.
    """

    def __init__(self, instrument: Instrument, writer: Writer) -> None:
        self._instrument, self._writer = instrument, writer
        frequencies, baselines = instrument.band.frequencies, len(instrument.antenna1)
        self._coder = Coder(frequencies, instrument.step, len(instrument.names))
        channels = len(frequencies)
        depth = max(_BLOCK_SAMPLES // (baselines * channels), _FEW if channels < _FEW else 1)
        depth = min(depth, _MOST_INTEGRATIONS)
        require_memory(
            baselines * depth * (_ROW_BYTES + _VISIBILITY_BYTES * channels),
            f"Holding {depth} integration(s) of {channels:,} channel(s)",
            "share the channels among several accumulators",
        )
        self._times: list[float] = []
        self._uvw = np.zeros((baselines, depth, 3))
        self._weights = np.zeros((baselines, depth, channels), np.float32)
        self._values = np.zeros((baselines, depth, channels), np.complex64)
        self._last: Batch | None = None
        self.partitions: list[Partition] = []  # of one block each, since nothing is averaged
        self.scatter, self.floor, self.outliers = Scatter(), Floor(), Outliers()
        #: The number of the next batch that has a usable sample.
        self.batches = 0
        self.start_time = 0.0

    def check_order(self, batch: Batch) -> None:
        if (last := self._last) is None:
            return
        if (batch.time, batch.channel) <= (last.time, last.channel):
            raise DataError(
                f"Channel {batch.channel} at time {batch.time} does not come after channel "
                f"{last.channel} at time {last.time}: add each batch once, by rising time and "
                "then rising channel."
            )
        if batch.time == last.time and not np.array_equal(batch.uvw, last.uvw):
            raise DataError(
                f"`uvw` differs between the channels at time {batch.time}: give it in metres, "
                "the same for all of them."
            )

    def decoded_uvw(self, batch: Batch) -> np.ndarray:
        """(baseline, 3), as the archive will give them back."""
        if self._continues(batch):
            return self._uvw[:, len(self._times) - 1].copy()
        return self._instrument.rounded_uvw(batch.uvw, int(np.argmax(batch.weights > 0)))

    def add(self, batch: Batch, uvw: np.ndarray, visibilities: np.ndarray | None) -> None:
        """Record `batch` at its `decoded_uvw`. Its visibilities serve only to judge the noise."""
        self._last = batch
        if not batch.weights.any():
            return
        if not self.batches:
            self.start_time = batch.time
        if not self._continues(batch):
            if len(self._times) == self._uvw.shape[1]:
                self.flush()
            self._uvw[:, len(self._times)] = uvw
            self._times.append(batch.time)
        place = slice(None), len(self._times) - 1, batch.channel
        self._weights[place] = batch.weights
        self._values[place] = 0 if visibilities is None else visibilities
        self.batches += 1

    def flush(self) -> None:
        """Write the integrations in hand, which must be whole."""
        if block := self._block():
            number, shape = len(self.partitions), block.weights.shape
            name = f"{partition_folder(0, number)}/block0"
            coded = CodedBlock(
                self._writer.add(name, self._coder.encode(block)), self._coder, shape
            )
            self.partitions.append(Partition(record_of(number, [(shape, block.times)]), [coded]))
            # Batches of voltages have no visibilities, and must not pass for quiet neighbours.
            seen = block.weights * (block.visibilities != 0)
            self.scatter += Scatter.of(block := replace(block, weights=seen))
            self.floor += Floor.of(block, self._instrument.fov)
            self.outliers += find_outliers(block)[1]
        self._times.clear()
        self._weights[:] = 0

    def _continues(self, batch: Batch) -> bool:
        return self._times[-1:] == [batch.time]

    def _block(self) -> Block | None:
        instrument, (baselines, depth, channels) = self._instrument, self._weights.shape
        weights = self._weights.reshape(-1, channels)
        return Block(
            np.array(self._times),
            np.tile(np.arange(depth, dtype=np.int32), baselines),
            instrument.antenna1.repeat(depth),
            instrument.antenna2.repeat(depth),
            self._uvw.reshape(-1, 3),
            instrument.band.frequencies,
            weights,
            self._values.reshape(-1, channels),
        ).keeping(weights > 0)
