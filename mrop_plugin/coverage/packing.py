"""Arrays of whole numbers as bytes that Deflate shrinks well.

Each array is its length (8 bytes, little-endian), its width in bytes (1 byte), and that many
planes: all the lowest bytes, then all the next. Values are zigzagged (0, −1, 1, −2 → 0, 1, 2, 3),
so small ones leave the upper planes empty, and an array of zeros has width 0.
"""

import math
from collections.abc import Iterable

import numpy as np

_HEADER = 9


def pack(arrays: Iterable[np.ndarray]) -> np.ndarray:
    pieces = []
    for array in arrays:
        planes = _planes(array.ravel())
        header = array.size.to_bytes(8, "little") + bytes([len(planes)])
        pieces += [np.frombuffer(header, np.uint8), *planes]
    return np.concatenate(pieces)


class Unpacker:
    """Gives back the arrays of `pack` in order. Raises ValueError where the bytes do not fit."""

    def __init__(self, packed: np.ndarray) -> None:
        self._rest = packed

    def take(self, *shape: int) -> np.ndarray:
        """The next array, as int64. The caller says its shape, so the bytes cannot inflate it."""
        count = int.from_bytes(self._rest[:8].tobytes(), "little")
        width = int(self._rest[8]) if len(self._rest) >= _HEADER else -1
        end = _HEADER + count * width
        if count != math.prod(shape) or not 0 <= width <= 8 or end > len(self._rest):
            raise ValueError("packed integers do not have their stated shape")
        planes, self._rest = self._rest[_HEADER:end].reshape(width, count), self._rest[end:]
        if width == 0:
            return np.zeros(shape, np.int64)
        if width == 1:
            return _BYTE_VALUES[planes[0]].reshape(shape)
        digits = np.zeros((count, 8), np.uint8)
        digits[:, :width] = planes.T
        return _unzigzag(digits.view("<u8")).reshape(shape)

    def take_bits(self, *shape: int) -> np.ndarray:
        """The next array, which `bits` made."""
        count = math.prod(shape)
        octets = self.take(-(-count // 8)).astype(np.uint8)
        return np.unpackbits(octets, count=count).view(bool).reshape(shape)


def bits(flags: np.ndarray) -> np.ndarray:
    """Booleans, eight to a signed byte, for `pack`."""
    return np.packbits(flags).view(np.int8)


def _planes(values: np.ndarray) -> list[np.ndarray]:
    if not values.any():
        return []
    zigzag = ((values << 1) ^ (values >> (8 * values.itemsize - 1))).view(f"u{values.itemsize}")
    width = -(-int(zigzag.max()).bit_length() // 8)
    return [(zigzag >> (8 * plane)).astype(np.uint8) for plane in range(width)]


def _unzigzag(zigzag: np.ndarray) -> np.ndarray:
    return (zigzag >> 1).astype(np.int64) ^ -(zigzag & 1).astype(np.int64)


_BYTE_VALUES = _unzigzag(np.arange(256, dtype=np.uint64))
