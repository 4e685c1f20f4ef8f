"""Blocks in an archive: coded coverage, or for the yardsticks exact rows with visibilities."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mrop_plugin.archive.container import Entry, Writer, damaged
from mrop_plugin.coverage.block import Block
from mrop_plugin.coverage.coding import Coder


class StoredBlock(Protocol):
    """A block that need not be in memory."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and channels."""

    def load(self, with_data: bool = False) -> Block: ...


@dataclass(frozen=True, eq=False)
class CodedBlock:
    entry: Entry
    coder: Coder
    shape: tuple[int, ...]

    def load(self, with_data: bool = False) -> Block:
        try:
            return self.coder.decode(self.entry.read(), *self.shape)
        except (ValueError, IndexError) as error:
            raise damaged(self.entry.path, error) from error


@dataclass(frozen=True, eq=False)
class HeldBlock:
    block: Block

    @property
    def shape(self) -> tuple[int, ...]:
        return self.block.weights.shape

    def load(self, with_data: bool = False) -> Block:
        return self.block


@dataclass(frozen=True, eq=False)
class ExactBlock:
    entries: Mapping[str, Entry]
    antennas: int
    shape: tuple[int, ...]

    @classmethod
    def write(cls, writer: Writer, name: str, block: Block, antennas: int) -> "ExactBlock":
        entries = {
            part: writer.add(f"{name}/{part}", getattr(block, part), deflate=dtype == "<i4")
            for part, (dtype, _) in exact_parts(*block.weights.shape).items()
        }
        return cls(entries, antennas, block.weights.shape)

    def load(self, with_data: bool = False) -> Block:
        wanted = (part for part in self.entries if with_data or part != "visibilities")
        block = Block(**{part: self.entries[part].read() for part in wanted})
        indices = np.r_[block.layer, block.antenna1, block.antenna2 - block.antenna1 - 1]
        if (
            indices.min() < 0
            or block.layer.max() >= len(block.times)
            or block.antenna2.max() >= self.antennas
        ):
            raise damaged(self.entries["layer"].path, "a block contradicts itself")
        return block


def block_name(band: int, number: int | str) -> str:
    return f"band{band}/block{number}"


def exact_parts(rows: int, channels: int) -> dict[str, tuple[str, tuple[int, ...] | None]]:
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
