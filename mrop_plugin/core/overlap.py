"""Whether some pointings make one mosaic."""

from collections.abc import Sequence

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_angle

_MOST_NAMED = 6


def require_overlap(
    names: Sequence[str], aims: Sequence[Direction], widths: Sequence[float], remedy: str
) -> None:
    """Refuse those whose beams, of those `widths` in radians, do not join the largest group."""
    from scipy.sparse.csgraph import connected_components

    apart = np.array([[aim.separation(other) for other in aims] for aim in aims])
    count, groups = connected_components(2 * apart < np.add.outer(widths, widths), directed=False)
    if count > 1:
        mosaic = groups == np.bincount(groups).argmax()
        strays = [
            f"{names[n]} ({format_angle(apart[n, mosaic].min(), 3)} away)"
            for n in np.flatnonzero(~mosaic).tolist()
        ]
        more = [f"{len(strays) - _MOST_NAMED} more"] * (len(strays) > _MOST_NAMED)
        first = names[int(mosaic.argmax())] + " and its neighbours" * bool(mosaic.sum() > 1)
        raise DataError(
            f"The primary beam of {named([*strays[:_MOST_NAMED], *more])} does not overlap that of "
            f"{first}, so they are not one mosaic: {remedy}."
        )
