"""The Stokes planes, and how correlations are made of them, with the IAU's signs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from mrop_plugin.errors import OptionError
from mrop_plugin.units import LIGHT_SPEED

if TYPE_CHECKING:
    import numpy as np

PLANES = "IQUV"

# A band keeps sin(x)/x of the polarised intensity, where x is the rotation measure times Δλ².
_HALVED, _TENTH_LOST = 1.895, 0.787
# In rad/m². Hardly any source has more.
_LARGEST_RM = 1e5

#: What each correlation holds of each plane. A set may also store the planes themselves.
CONTENTS: dict[str, dict[str, complex]] = {
    **{plane: {plane: 1} for plane in PLANES},
    "XX": {"I": 1, "Q": 1},
    "YY": {"I": 1, "Q": -1},
    "XY": {"U": 1, "V": 1j},
    "YX": {"U": 1, "V": -1j},
    "RR": {"I": 1, "V": 1},
    "LL": {"I": 1, "V": -1},
    "RL": {"Q": 1, "U": 1j},
    "LR": {"Q": 1, "U": -1j},
}
#: The correlations of each kind of feed, in their usual order.
FEEDS = {"linear": ("XX", "XY", "YX", "YY"), "circular": ("RR", "RL", "LR", "LL")}


def parse_stokes(text: str | None) -> str:
    """The planes that --stokes names, in the order of `PLANES`; none if it was not given."""
    if text is None:
        return ""
    letters = str(text).upper().replace(",", "").replace(" ", "")
    if not letters or len(planes := in_order(letters)) < len(letters):
        raise OptionError(
            f"--stokes cannot be '{text}': give each of I, Q, U and V at most once, as in IQUV."
        )
    return planes


def in_order(planes: Iterable[str]) -> str:
    wanted = set(planes)
    return "".join(plane for plane in PLANES if plane in wanted)


def hands_of(plane: str, correlations: Sequence[str]) -> tuple[int, ...]:
    """The places of the one or two `correlations` that give `plane`; none if they cannot.

    A single parallel hand stands in for I.
    """
    if plane in correlations:
        return (correlations.index(plane),)
    for feed in FEEDS.values():
        pair = [name for name in feed if plane in CONTENTS[name]]
        if all(name in correlations for name in pair):
            return tuple(map(correlations.index, pair))
    lone = (i for i, name in enumerate(correlations) if plane == "I" in CONTENTS.get(name, ()))
    return tuple(lone)[:1]


def as_correlations(
    planes: Mapping[str, "np.ndarray"], out: "np.ndarray", names: Sequence[str]
) -> None:
    """Add some `planes` to `out`, whose last axis has the correlations with those `names`."""
    for place, name in enumerate(names):
        for plane, factor in CONTENTS.get(name, {}).items():
            if plane in planes:
                out[..., place] += planes[plane] if factor == 1 else factor * planes[plane]


def held_by(correlations: Iterable[str]) -> str:
    """The planes that show in any of them."""
    return in_order(plane for name in correlations for plane in CONTENTS.get(name, ()))


def depolarising(low: float, high: float) -> float:
    """The rotation measure, in rad/m², that halves the polarised intensity between those edges."""
    spread = (LIGHT_SPEED / low) ** 2 - (LIGHT_SPEED / high) ** 2 if low > 0 else math.inf
    return _HALVED / spread if spread else math.inf


def faraday_warnings(edges: Sequence[tuple[float, float]], mfs: bool = False) -> list[str]:
    """For Q and U in bands with those `edges`, and with `mfs` also for their mean."""
    worst = min(depolarising(*own) for own in edges)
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


def named(planes: Iterable[str]) -> str:
    """As in 'Q, U and V'."""
    return " and ".join(", ".join(planes).rsplit(", ", 1))
