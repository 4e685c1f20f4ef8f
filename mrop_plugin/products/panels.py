"""The parts that the pictures are made of: rows of panels, and an image in one."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure

from mrop_plugin.core.text import ascii_only
from mrop_plugin.core.units import ANGLE_UNITS

_PANEL_INCHES = 5.0
_HEIGHT_INCHES = 4.6
_MOST_PIXELS = 512
_LONGEST_TITLE = 110


def new_figure(panels: int, title: str, rows: int = 1) -> Figure:
    """With so many `panels` in each of its `rows`."""
    figure = Figure(figsize=(panels * _PANEL_INCHES, rows * _HEIGHT_INCHES))
    # The font has Latin, Greek and Cyrillic letters; matplotlib warns of each that it lacks.
    text = "".join(c if c.isprintable() and _in_font(c) else ascii_only(c) for c in title)
    if len(text) > _LONGEST_TITLE:
        text = text[: _LONGEST_TITLE - 1] + "…"
    figure.suptitle(text, y=1 - 0.025 / rows, parse_math=False, usetex=False)
    return figure


def _in_font(character: str) -> bool:
    return character <= "ſ" or "Α" <= character <= "ω" or "Ѐ" <= character <= "џ"


def panel(figure: Figure, place: int, left: float, width: float) -> Axes:
    """Axes at fixed inches: an automatic layout would draw the whole figure twice."""
    across, up = figure.get_figwidth(), figure.get_figheight()
    row, column = divmod(place, round(across / _PANEL_INCHES))
    corner = (column * _PANEL_INCHES + left) / across, 1 + (0.55 - (row + 1) * _HEIGHT_INCHES) / up
    return figure.add_axes((*corner, width / across, 3.35 / up))


def show(
    figure: Figure,
    place: int,
    pixels: np.ndarray,
    shape: tuple[int, ...],
    cell: float,
    norm: Normalize,
    colours: str,
    label: str,
) -> Axes:
    ny, nx = shape
    units = ("deg", "arcmin", "arcsec")
    unit = next((u for u in units if nx * cell >= 4 * ANGLE_UNITS[u]), "mas")
    step = cell / ANGLE_UNITS[unit]
    east, south = (nx // 2 + 0.5) * step, -(ny // 2 + 0.5) * step
    axes = panel(figure, place, 0.75, 3.35)
    drawn = axes.imshow(
        np.maximum(pixels, norm.vmin or 0),
        origin="lower",
        extent=(east, east - nx * step, south, south + ny * step),
        norm=norm,
        cmap=colours,
    )
    axes.set_title(label, fontsize="medium", y=1)
    axes.set(xlabel=f"East, {unit}", ylabel=f"North, {unit}")
    axes.locator_params(nbins=5)
    bar = figure.colorbar(drawn, cax=panel(figure, place, 4.16, 0.13))
    bar.minorticks_off()
    if isinstance(norm, AsinhNorm):
        low, high = math.log10(norm.linear_width / 2), math.log10(norm.vmax or 1)
        bar.set_ticks([0, *10.0 ** np.arange(math.ceil(low), math.floor(high) + 1)])
    else:
        bar.formatter.set_powerlimits((-2, 3))  # type: ignore[attr-defined]
        bar.ax.yaxis.set_offset_position("left")
    return axes


def finite(image: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.asarray(image), posinf=0, neginf=0)


def _stride(image: np.ndarray) -> int:
    return math.ceil(max(image.shape) / _MOST_PIXELS)


def reduced(image: np.ndarray) -> np.ndarray:
    """The brightest pixel of each small square, so that point sources survive."""
    stride = _stride(image)
    for axis, length in enumerate(image.shape):
        image = np.maximum.reduceat(image, np.arange(0, length, stride), axis)
    return image


def thinned(image: np.ndarray) -> np.ndarray:
    """Evenly spaced pixels, which keep the noise's rms."""
    return image[:: _stride(image), :: _stride(image)]
