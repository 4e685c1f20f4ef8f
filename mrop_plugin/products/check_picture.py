"""The picture of `check`: the four searches, with the highest peak of each channel and time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mrop_plugin.products.panels import finite, new_figure, panel, reduced, show

# By kind: the place of its image, and what that is of.
_IMAGES = {
    "line": (1, "Dropped from the worst channel(s)"),
    "outside": (2, "Around the field"),
    "transient": (4, "Dropped from the worst integration(s)"),
    "polarisation": (5, "A Stokes plane that is not kept"),
}


def check_figure(panels: Mapping[str, Any], lost: set[str], title: str) -> Figure:
    """`panels` are `checking.searches.Panel`s, by kind. Those kinds that are `lost` are red."""
    figure = new_figure(3, title, rows=2)
    for kind, (place, label) in _IMAGES.items():
        colour = "C3" if kind in lost else "black"
        if (found := panels.get(kind)) is None:
            axes = panel(figure, place, 0.75, 3.35)
            axes.text(0.5, 0.5, f"{kind.capitalize()}: no image", ha="center", color=colour)
            axes.set_axis_off()
            continue
        image = finite(found.image)
        high, low = reduced(image), -reduced(-image)
        reach = max(found.sigmas, float(abs(image).max()))
        pixels, norm = np.where(high > -low, high, low), Normalize(-reach, reach)
        axes = show(figure, place, pixels, image.shape, found.cell, norm, "RdBu_r", f"{label}, σ")
        axes.title.set_color(colour)
        if found.places is not None:
            _series(figure, place - 1, found, kind, colour)
    return figure


def _series(figure: Figure, place: int, found: Any, kind: str, colour: str) -> None:
    axes, places = panel(figure, place, 0.75, 3.9), found.places
    along = places / 1e6 if kind == "line" else (places - places[0]) / 60
    axes.plot(along, found.highest, ".", markersize=4)
    axes.axhline(found.sigmas, color="grey", linestyle="--", label="Threshold")
    axes.set_title(
        f"{kind.capitalize()}: the highest peak, σ", fontsize="medium", y=1, color=colour
    )
    axes.set(xlabel="MHz" if kind == "line" else "Minutes from the start", ylim=(0, None))
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    axes.legend(fontsize="small")
