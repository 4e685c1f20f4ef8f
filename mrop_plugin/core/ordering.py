"""Sorting by small whole numbers, which NumPy does several times more slowly."""

import numpy as np

from mrop_plugin.core.jit import njit


def stable_order(keys: np.ndarray) -> np.ndarray:
    """`np.argsort(keys, kind="stable")` for integer keys."""
    if len(keys) == 0 or int(keys.max()) - int(keys.min()) > 4 * len(keys) + 2**16:
        return np.argsort(keys, kind="stable")
    return _counting_order(keys.astype(np.int64, copy=False), int(keys.min()), int(keys.max()))


@njit(cache=True, nogil=True)
def _counting_order(keys: np.ndarray, low: int, high: int) -> np.ndarray:
    place = np.zeros(high - low + 2, np.int64)
    for key in keys:
        place[key - low + 1] += 1
    for i in range(1, len(place)):
        place[i] += place[i - 1]
    order = np.empty(len(keys), np.int64)
    for i, key in enumerate(keys):
        order[place[key - low]] = i
        place[key - low] += 1
    return order
