"""What Faraday rotation within a band does to its linear polarisation."""

import math
from collections.abc import Sequence

from mrop_plugin.core.units import LIGHT_SPEED

# A band keeps sin(x)/x of the polarised intensity, where x is the rotation measure times Δλ².
_HALVED, _TENTH_LOST = 1.895, 0.787
# In rad/m². Hardly any source has more.
_LARGEST_RM = 1e5


def depolarising(low: float, high: float) -> float:
    """The rotation measure, in rad/m², that halves the polarised intensity between those edges."""
    spread = (LIGHT_SPEED / low) ** 2 - (LIGHT_SPEED / high) ** 2 if low > 0 else math.inf
    return _HALVED / spread if spread else math.inf


def faraday_warnings(edges: Sequence[tuple[float, float]], mfs: bool = False) -> list[str]:
    """For Q and U in bands with those `edges`, and with `mfs` also for their mean."""
    worst = min(depolarising(*edge) for edge in edges)
    whole = depolarising(min(edges)[0], max(edges)[1])
    which = "the band" if len(edges) == 1 else "the worst band"
    text = (
        f"A rotation measure of {_rounded(worst)} rad/m² would halve a source's polarised "
        f"intensity within {which}, and one of {_rounded(worst * _TENTH_LOST / _HALVED)} would "
        "take a tenth: for more, compress with more --bands."
    )
    also = f" The MFS images of Q and U lose half at {_rounded(whole)} rad/m²."
    return [text + also * (mfs and len(edges) > 1)] if whole < _LARGEST_RM else []


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"
