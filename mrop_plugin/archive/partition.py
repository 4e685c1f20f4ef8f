"""A partition: one band through one stretch of time, which can be read and checked alone.

Its coverage is in *blocks* of a few integrations, each small enough to hold. Those are coded, or
for the yardsticks are exact rows with their visibilities. No bin crosses a partition's edge.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.codecs.coding import Coder
from mrop_plugin.archive.codecs.rounding import unrounded
from mrop_plugin.archive.container import Damaged, Entry, Writer, damaged
from mrop_plugin.archive.metadata import PartitionRecord
from mrop_plugin.core.block import Block
from mrop_plugin.sensing.streams import Streams


@dataclass(frozen=True, eq=False)
class CodedBlock:
    """A stored block whose UVW, weights and flags are coded into one entry of the archive."""

    entry: Entry
    coder: Coder
    shape: tuple[int, ...]  # rows and channels

    @property
    def coverage(self) -> tuple[Entry, ...]:
        return (self.entry,)

    def load(self, with_data: bool = False) -> Block:
        try:
            return self.coder.decode(self.entry.read(), *self.shape)
        except (ValueError, IndexError) as error:
            raise damaged(self.entry.path, error) from error

    def copy(self, writer: Writer, name: str) -> None:
        writer.copy(name, self.entry)


@dataclass(frozen=True, eq=False)
class ExactBlock:
    """A stored block that keeps its rows exactly, with their visibilities."""

    entries: Mapping[str, Entry]
    antennas: int
    shape: tuple[int, ...]

    @classmethod
    def write(cls, writer: Writer, name: str, block: Block, antennas: int) -> "ExactBlock":
        entries = {
            array: writer.add(f"{name}/{array}", getattr(block, array), deflate=dtype == "<i4")
            for array, (dtype, _) in exact_arrays(*block.weights.shape).items()
        }
        return cls(entries, antennas, block.weights.shape)

    @property
    def coverage(self) -> tuple[Entry, ...]:
        return tuple(entry for name, entry in self.entries.items() if name != "visibilities")

    def load(self, with_data: bool = False) -> Block:
        wanted = (name for name in self.entries if with_data or name != "visibilities")
        block = Block(**{name: self.entries[name].read() for name in wanted})
        indices = np.r_[block.layer, block.antenna1, block.antenna2 - block.antenna1 - 1]
        if (
            indices.min() < 0
            or block.layer.max() >= len(block.times)
            or block.antenna2.max() >= self.antennas
        ):
            raise damaged(self.entries["layer"].path, "a block contradicts itself")
        return block

    def copy(self, writer: Writer, name: str) -> None:
        for array, entry in self.entries.items():
            writer.copy(f"{name}/{array}", entry)


@dataclass(frozen=True, eq=False)
class Partition:
    """The stored coverage and data of one band through one stretch of time.

    It holds nothing open, so any thread or worker may read it. What it reads, it verifies.
    """

    record: PartitionRecord
    blocks: Sequence[CodedBlock | ExactBlock]
    means: Entry | None = None  # of its bins, if it keeps them
    streams: Streams | None = None  # for their rounding
    name: str = "a partition"  # as a message calls it
    remedy: str = ""  # for damage, besides copying the archive again
    less: np.ndarray | None = None  # (bin,) a model's means, which are to be taken from its own

    @classmethod
    def of(
        cls,
        entries: Mapping[str, Entry],
        band: int,
        record: PartitionRecord,
        coder: Coder | None,
        antennas: int,
    ) -> "Partition":
        """From the `entries` of a Stokes plane. Without a `coder`, its blocks are exact."""
        folder = partition_folder(band, record.number)
        blocks: list[CodedBlock | ExactBlock] = []
        for number, shape in enumerate(record.blocks):
            name = f"{folder}/block{number}"
            if coder:
                blocks.append(CodedBlock(entries[name], coder, shape))
            else:
                arrays = {array: entries[f"{name}/{array}"] for array in exact_arrays(0, 0)}
                blocks.append(ExactBlock(arrays, antennas, shape))
        return cls(record, blocks, entries.get(f"{folder}/{values_name(record.step)}"))

    @property
    def is_exact(self) -> bool:
        return isinstance(self.blocks[0], ExactBlock)

    @property
    def coverage(self) -> tuple[Entry, ...]:
        """Partitions with the same coverage have the same entries here."""
        return tuple(entry for block in self.blocks for entry in block.coverage)

    def load(self, number: int, with_data: bool = False) -> Block:
        with self._named():
            return self.blocks[number].load(with_data)

    def loaded(self, with_data: bool = False) -> Iterator[Block]:
        return (self.load(number, with_data) for number in range(len(self.blocks)))

    def values(self, places: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Those of the bins at `places`, whose complex standard `deviations` set their steps."""
        assert self.means is not None
        record = self.record
        with self._named():
            stored = self.means.read()
            if not record.step:
                return stored[places]
            assert self.streams is not None
            try:
                steps = unrounded(stored, record.bins, "<c8", 1.0, self.streams, record.first_bin)
            except ValueError as error:
                raise damaged(self.means.path, error) from error
        return steps[places] * (record.step * 0.5**0.5 * deviations.astype(float))

    def verify(self) -> None:
        with self._named():
            exact = (b.entries["visibilities"] for b in self.blocks if isinstance(b, ExactBlock))
            for entry in filter(None, (*self.coverage, *exact, self.means)):
                entry.verify()

    def copy_blocks(self, writer: Writer, band: int) -> None:
        for number, block in enumerate(self.blocks):
            block.copy(writer, f"{partition_folder(band, self.record.number)}/block{number}")

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except Damaged as error:
            raise damaged(error.path, f"{self.name}: {error.cause}", self.remedy) from error


def partition_folder(band: int, number: int) -> str:
    return f"band{band}/partition{number}"


def values_name(step: float) -> str:
    """That of the entry which holds measurements that are rounded to that `step`, or not at all."""
    return "rounded" if step else "measurements"


def record_of(number: int, blocks: Sequence[tuple[tuple[int, ...], np.ndarray]]) -> PartitionRecord:
    """For `blocks` that are given as their shapes and their times."""
    shapes = tuple((int(rows), int(channels)) for (rows, channels), _ in blocks)
    return PartitionRecord(number, shapes, float(blocks[0][1][0]), float(blocks[-1][1][-1]))


def exact_arrays(rows: int, channels: int) -> dict[str, tuple[str, tuple[int, ...] | None]]:
    """The type and shape of each array of an exact block. `times` has at most `rows` values."""
    return {
        "times": ("<f8", None),
        "layer": ("<i4", (rows,)),
        "antenna1": ("<i4", (rows,)),
        "antenna2": ("<i4", (rows,)),
        "uvw": ("<f8", (rows, 3)),
        "frequencies": ("<f8", (channels,)),
        "weights": ("<f4", (rows, channels)),
        "visibilities": ("<c8", (rows, channels)),
    }
