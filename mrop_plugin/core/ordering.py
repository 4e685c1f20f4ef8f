"""Sorting by small whole numbers, which NumPy does slowly; and searching what is sorted."""

import numpy as np

from mrop_plugin.core.jit import njit


def stable_order(keys: np.ndarray) -> np.ndarray:
    """`np.argsort(keys, kind="stable")` for integer keys."""
    if len(keys) == 0 or int(keys.max()) - int(keys.min()) > 4 * len(keys) + 2**16:
        return np.argsort(keys, kind="stable")
    return _counting_order(keys.astype(np.int64, copy=False), int(keys.min()), int(keys.max()))


def nearest(rising: np.ndarray, values: np.ndarray, within: float) -> np.ndarray:
    """For each of the `values`, the place of the nearest in `rising`, or −1 if none is `within`."""
    places = np.searchsorted((rising[1:] + rising[:-1]) / 2, values)
    return np.where(abs(rising[places] - values) <= within, places, -1)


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
