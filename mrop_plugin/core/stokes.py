"""The Stokes planes, and how correlations are made of them, with the IAU's signs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from mrop_plugin.core.errors import OptionError

if TYPE_CHECKING:
    import numpy as np

PLANES = "IQUV"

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
