"""Measurements as whole numbers of a step, which is a part of each one's own noise.

A random offset of up to half a step is added before rounding, and taken off after. The error is
then uniform and owes nothing to the value, so no source is biased however faint, and the noise
gains exactly a twelfth of the step squared.
"""

import numpy as np

from mrop_plugin.archive.codecs.packing import Unpacker, pack
from mrop_plugin.sensing.streams import Purpose, Streams

#: An entry holds no more measurements than this for each of its bytes.
MOST_TO_A_BYTE = 1024

_PIECE = 2**20
# Values of more steps than this, in rms, have no noise but that of their own floats.
_NOISELESS, _LARGEST = 2.0**20, 2.0**30


def rounded(
    values: np.ndarray, steps: np.ndarray | float, streams: Streams, first: int = 0
) -> np.ndarray | None:
    """The bytes of (D,) real or complex `values`; None if they are better left as floats.

    They take their random offsets from the place `first` in the band's stream.
    """
    parts = values.view(values.real.dtype).reshape(len(values), -1)
    steps, pieces = np.broadcast_to(steps, len(values)), []
    for piece in _pieces(len(values)):
        with np.errstate(all="ignore"):
            exact = parts[piece] / steps[piece, None]
            if not (abs(exact).max() < _LARGEST and np.mean(exact**2) < _NOISELESS**2):
                return None
        exact += _offsets(streams, first, piece, parts.shape[1])
        pieces.append(pack([np.rint(exact).astype(np.int32)]))
    packed = np.concatenate(pieces)
    return packed if len(values) <= MOST_TO_A_BYTE * len(packed) else None


def unrounded(
    packed: np.ndarray,
    count: int,
    dtype: str,
    steps: np.ndarray | float,
    streams: Streams,
    first: int = 0,
) -> np.ndarray:
    """(`count`,) values from the bytes of `rounded`. Raises ValueError if they do not fit."""
    values, fields, steps = np.empty(count, dtype), Unpacker(packed), np.broadcast_to(steps, count)
    parts = values.view(np.float32).reshape(count, -1)
    for piece in _pieces(count):
        whole = fields.take(*parts[piece].shape, kind=np.int32)
        offsets = _offsets(streams, first, piece, parts.shape[1])
        with np.errstate(over="ignore"):
            np.subtract(whole, offsets, out=parts[piece], dtype=float, casting="same_kind")
            np.multiply(parts[piece], steps[piece, None], out=parts[piece], casting="same_kind")
    fields.finish()
    if not np.isfinite(parts).all():
        raise ValueError("its measurements are not finite")
    return values


def _pieces(count: int) -> list[slice]:
    return [slice(start, min(start + _PIECE, count)) for start in range(0, count, _PIECE)]


def _offsets(streams: Streams, first: int, piece: slice, parts: int) -> np.ndarray:
    """(value, part), from one byte of the stream each."""
    start, stop = (first + piece.start) * parts, (first + piece.stop) * parts
    words = streams.draw(Purpose.DITHER, np.arange(start // 8, -(-stop // 8)))
    octets = words.astype("<u8", copy=False).view(np.uint8)[start % 8 :][: stop - start]
    offsets = octets.reshape(-1, parts).astype(np.float32)  # which holds them exactly
    offsets -= 127.5
    return np.divide(offsets, 256, out=offsets)
