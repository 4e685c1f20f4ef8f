"""Checks on the arrays that a caller hands over."""

import numpy as np
from numpy.typing import ArrayLike

from mrop_plugin.core.errors import DataError, MropError

_KINDS = {"biu": "booleans", "iuf": "real numbers", "iufc": "numbers"}
# In metres. UVW are counted in small whole steps, which must not overflow.
_FARTHEST = 1e9


def checked_array(
    given: ArrayLike,
    name: str,
    kinds: str,
    *shapes: tuple[int | str, ...],
    error: type[MropError] = DataError,
) -> np.ndarray:
    """`given` as an array of NumPy's `kinds` and one of `shapes`, where a word is any length."""
    wanted = " or ".join(f"({', '.join(map(str, shape))})" for shape in shapes)
    remedy = f"give an array of {_KINDS[kinds]} with shape {wanted}"
    if np.ma.is_masked(given):
        raise error(f"`{name}` is masked, and a mask is not read: fill it, and use `flags`.")
    if hasattr(given, "unit"):
        raise error(f"`{name}` carries a unit: give plain numbers, in metres, seconds, Hz or Jy.")
    try:
        array = np.asarray(given)
    except (TypeError, ValueError) as cause:
        raise error(f"`{name}` is not an array: {remedy}.") from cause
    if array.dtype.kind not in kinds:
        raise error(f"`{name}` holds {array.dtype}: {remedy}.")
    if not (array.size and any(_fits(array.shape, shape) for shape in shapes)):
        raise error(f"`{name}` has shape {array.shape}: {remedy}.")
    return array


def checked_uvw(
    given: ArrayLike, name: str, shape: tuple[int | str, ...], error: type[MropError] = DataError
) -> np.ndarray:
    uvw = checked_array(given, name, "iuf", shape, error=error).astype(float, copy=False)
    if not (np.abs(uvw) < _FARTHEST).all():
        raise error(
            f"`{name}` is not finite, or absurdly large: give every antenna's in metres, "
            "flagged or not."
        )
    return uvw


def _fits(shape: tuple[int, ...], wanted: tuple[int | str, ...]) -> bool:
    return len(shape) == len(wanted) and all(
        isinstance(length, str) or length == found
        for found, length in zip(shape, wanted, strict=True)
    )
