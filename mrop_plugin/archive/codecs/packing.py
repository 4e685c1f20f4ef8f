"""Whole numbers or bits, as few bytes. docs/reference/archive-format.md has the layout.

An array is differenced along the axes where that helps. If it is then mostly zeros, only the places
and the values of the rest are kept. Those numbers are cut into planes, all the lowest bytes and
then all the next, and each plane is deflated alone.
"""

import math
import zlib
from collections.abc import Iterable

import numpy as np

# The bits of a field's first byte.
_ALONG, _DOWN, _SPARSE = 1, 2, 4

# A place costs about as much as this many zeros in a plane.
_SPARSE_UNDER = 1 / 8
# Differences are judged on about so many values.
_JUDGED, _MANY_BITS = 2**16, 4000
# A long plane that shrinks less than this is noise, and has no repeats to search for.
_SHORT, _NOISE = 2**17, 0.3


def pack(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """`arrays` are of signed integers or of booleans. Their shapes are not stored."""
    return np.frombuffer(b"".join(map(_field, arrays)), np.uint8)


class Unpacker:
    """Gives back the arrays of `pack` in order. Raises ValueError where the bytes do not fit."""

    def __init__(self, packed: np.ndarray) -> None:
        self._rest = packed.data

    def take(self, *shape: int, kind: type = np.int64) -> np.ndarray:
        """The next array. The caller says its shape, so the bytes cannot inflate it."""
        mode, count = self._number(1), math.prod(shape)
        if mode > _ALONG | _DOWN | _SPARSE or (mode & _DOWN and len(shape) < 2):
            raise ValueError("packed integers have an unknown mode")
        values: np.ndarray
        if mode & _SPARSE:
            if (others := self._number(4)) > count:
                raise ValueError("packed integers do not have their stated shape")
            gaps = self._unsigned(others).astype(np.uint64)
            places = np.cumsum(gaps + np.uint64(1)) - np.uint64(1)
            if others and max(gaps.max(), places[-1]) >= count:
                raise ValueError("packed integers lie outside their array")
            values = np.zeros(count, kind)
            values[places] = True if kind is bool else _signed(self._unsigned(others))
        elif kind is bool:
            octets = self._unsigned(-(-count // 8)).astype(np.uint8)
            values = np.unpackbits(octets, count=count).view(bool)
        else:
            values = _signed(self._unsigned(count)).astype(kind, copy=False)
        values = values.reshape(shape)
        add = np.logical_xor if kind is bool else np.add
        for bit, axis in ((_ALONG, -1), (_DOWN, -2)):
            if mode & bit:
                add.accumulate(values, axis, values.dtype, values)
        return values

    def finish(self) -> None:
        if len(self._rest):
            raise ValueError("packed integers go on past their end")

    def _bytes(self, count: int) -> memoryview:
        if count > len(self._rest):
            raise ValueError("packed integers are cut short")
        taken, self._rest = self._rest[:count], self._rest[count:]
        return taken

    def _number(self, size: int) -> int:
        return int.from_bytes(self._bytes(size), "little")

    def _unsigned(self, count: int) -> np.ndarray:
        if (width := self._number(1)) > 8:
            raise ValueError("packed integers are too wide")
        planes = [self._plane(count) for _ in range(width)]
        digits = np.zeros((count, 1 << max(width - 1, 0).bit_length()), np.uint8)
        for number, plane in enumerate(planes):
            digits[:, number] = plane
        return digits.view(f"<u{digits.shape[1]}")[:, 0]

    def _plane(self, count: int) -> np.ndarray:
        if not (length := self._number(4)):
            return np.frombuffer(self._bytes(count), np.uint8)
        decoder = zlib.decompressobj(-zlib.MAX_WBITS)
        try:
            plane = decoder.decompress(self._bytes(length), count + 1)
        except zlib.error as error:
            raise ValueError(f"packed integers do not decompress: {error}") from error
        if len(plane) != count or not decoder.eof:
            raise ValueError("packed integers do not have their stated shape")
        return np.frombuffer(plane, np.uint8)


def _cost(values: np.ndarray) -> float:
    """About the bits that `values` would take as they are."""
    others = values[values != 0]
    if not len(others):
        return 0.0
    share = len(others) / values.size
    places = -values.size * sum(p * math.log2(p) for p in (share, 1 - share) if p)
    if values.dtype == bool:
        return places
    return places + float(np.log2(abs(others.astype(np.float32))).sum()) + 1.5 * len(others)


def least_cost(array: np.ndarray) -> float:
    """About the bits that `array` would take, to choose between two ways of saying it."""
    return min(_costs(array))


def _costs(array: np.ndarray) -> list[float]:
    """For each mode of differencing."""
    parts, modes = _some(array), range(4 if array.ndim > 1 else 2)
    share = sum(part.size for part in parts) / array.size
    return [sum(_cost(_differenced(part, mode)) for part in parts) / share for mode in modes]


def _field(array: np.ndarray) -> bytes:
    if not array.any():
        return bytes(2)
    costs = _costs(array)
    # The costs are blind to repeats, so a short array that takes many bits is tried every way.
    tried = array.size <= _SHORT and min(costs) > _MANY_BITS
    modes = range(len(costs)) if tried else [int(np.argmin(costs))]
    return min((_in_mode(array, mode) for mode in modes), key=len)


def _in_mode(array: np.ndarray, mode: int) -> bytes:
    values = _differenced(array, mode).ravel()
    if np.count_nonzero(values) <= _SPARSE_UNDER * len(values):
        return _sparse(values, mode)
    if values.dtype != bool:
        return bytes([mode]) + _planes(_zigzag(values))
    return min(_sparse(values, mode), bytes(1) + _planes(np.packbits(array)), key=len)


def _sparse(values: np.ndarray, mode: int) -> bytes:
    places = np.flatnonzero(values)
    head = bytes([mode | _SPARSE]) + len(places).to_bytes(4, "little")
    others = b"" if values.dtype == bool else _planes(_zigzag(values[places]))
    return head + _planes(np.diff(places, prepend=-1) - 1) + others


def _some(array: np.ndarray) -> list[np.ndarray]:
    """A few stretches of a large `array`, cut along its longest axis."""
    axis, parts = int(np.argmax(array.shape)), 4 * array.size // _JUDGED
    if parts < 8:
        return [array]
    return np.array_split(array, min(parts, array.shape[axis]), axis)[:: parts // 4]


def _differenced(array: np.ndarray, mode: int) -> np.ndarray:
    for bit, axis in ((_ALONG, -1), (_DOWN, -2)):
        if mode & bit:
            array = np.diff(array, axis=axis, prepend=array.dtype.type(0))
    return array


def _planes(unsigned: np.ndarray) -> bytes:
    width = -(-int(unsigned.max(initial=0)).bit_length() // 8)
    planes = ((unsigned >> (8 * number)).astype(np.uint8).tobytes() for number in range(width))
    return bytes([width]) + b"".join(map(_compressed, planes))


def _compressed(plane: bytes) -> bytes:
    # Chance matches in noise cost more than they save, so the first try looks only for runs.
    best = _deflated(plane, zlib.Z_RLE)
    if len(plane) <= _SHORT or len(best) < _NOISE * len(plane):
        best = min(best, _deflated(plane, zlib.Z_DEFAULT_STRATEGY), key=len)
    return min(bytes(4) + plane, len(best).to_bytes(4, "little") + best, key=len)


def _deflated(plane: bytes, strategy: int) -> bytes:
    coder = zlib.compressobj(wbits=-zlib.MAX_WBITS, strategy=strategy)
    return coder.compress(plane) + coder.flush()


def _zigzag(values: np.ndarray) -> np.ndarray:
    """0, −1, 1, −2 become 0, 1, 2, 3, so that small values leave the upper planes empty."""
    return ((values << 1) ^ (values >> (8 * values.itemsize - 1))).view(f"u{values.itemsize}")


def _signed(zigzag: np.ndarray) -> np.ndarray:
    kind = f"i{zigzag.itemsize}"
    return (zigzag >> 1).view(kind) ^ -(zigzag & 1).view(kind)
