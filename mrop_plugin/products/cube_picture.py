"""The summary picture of a cube."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.products.panels import finite, new_figure, panel, reduced, show


def cube_figure(
    integrated: np.ndarray,
    spectrum: np.ndarray,
    frequencies: np.ndarray,
    rest: float | None,
    cell: float,
    free: np.ndarray,
    title: str,
) -> Figure:
    """The line summed over the planes, and its flux in each. The `free` ones are shaded.

    With a `rest` frequency they are shown by their radio velocities.
    """
    figure = new_figure(2, title)
    places = (1 - frequencies / rest) * LIGHT_SPEED / 1e3 if rest else frequencies / 1e6
    unit, step = "km/s" if rest else "MHz", abs(places[-1] - places[0]) / max(len(places) - 1, 1)
    image = finite(integrated) * (step or 1)
    image = np.where(reduced(image) >= reduced(-image), reduced(image), -reduced(-image))
    norm = Normalize(min(image.min(), 0), image.max() if image.any() else 1)
    show(
        figure,
        0,
        image,
        integrated.shape,
        cell,
        norm,
        "inferno",
        f"Integrated line, Jy/beam {unit}",
    )
    axes = panel(figure, 1, 0.85, 3.8)
    axes.plot(places, spectrum, drawstyle="steps-mid", linewidth=1)
    if free.any():
        whole = axes.get_xaxis_transform()
        axes.fill_between(
            places, 0, free, step="mid", color="0.85", transform=whole, label="Line-free", zorder=0
        )
        axes.legend(loc="upper right", fontsize="small")
    axes.set_title("Flux where the line is found, Jy", fontsize="medium", y=1)
    axes.set_xlabel(f"Radio velocity, {unit}" if rest else f"Frequency, {unit}")
    axes.ticklabel_format(useOffset=False, axis="x")
    axes.locator_params(nbins=5)
    return figure
