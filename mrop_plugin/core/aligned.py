"""Arrays that start on a line of the processor's cache, so that no vector straddles two."""

import math

import numpy as np

_LINE = 64  # bytes


def aligned_zeros(*shape: int, kind: type = np.float32) -> np.ndarray:
    size = math.prod(shape) * np.dtype(kind).itemsize
    spare = np.zeros(size + _LINE, np.uint8)
    start = -spare.ctypes.data % _LINE
    return spare[start : start + size].view(kind).reshape(shape)
