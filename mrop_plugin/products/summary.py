"""Quick-look pictures. They avoid pyplot, so they need no display and leave no global state."""

import math
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from mrop_plugin.core.gains import SOLVED, Gains
from mrop_plugin.core.noise import robust_rms
from mrop_plugin.core.text import ascii_only
from mrop_plugin.core.units import MS_EPOCH
from mrop_plugin.products.gain_file import as_arrays
from mrop_plugin.products.panels import finite, new_figure, panel, reduced, show, thinned
from mrop_plugin.solvers.state import Cycle

# The length of a line for the polarisation's angle, as a part of the image's width.
_TICK = 0.024
_MOST_ROWS = 12  # of directions
_MOST_NAMES = 28
_LATEST = 1e11  # seconds
# The stretch ends at this quantile, and takes the noise to be at least this part of the peak.
_SATURATED, _FAINTEST = 0.9995, 1e-6


def summary_figure(
    restored: np.ndarray,
    residual: np.ndarray,
    cell: float,
    history: Sequence[Sequence[Cycle]],
    title: str,
    linear: tuple[np.ndarray, float, np.ndarray] | None = None,
) -> Figure:
    """The restored image stretched to its noise, the residual, and each solution's convergence.

    `linear` is the polarised intensity, its noise, and rows of y, x and angle to draw.
    """
    figure = new_figure(3 + bool(linear), title)
    restored, residual = finite(restored), finite(residual)
    noise = robust_rms(residual)
    axes = _stretched(figure, 0, restored, noise, cell, "Restored image")
    if linear:
        _ticks(axes, linear[2], restored.shape)
        _stretched(figure, 1, finite(linear[0]), linear[1], cell, "Polarised intensity")
    rms = math.sqrt(np.mean(np.square(residual, dtype=float)))
    label = f"Residual, Jy/beam (rms {rms:.2g})"
    norm = Normalize(-4 * rms or -1, 4 * rms or 1)
    place = 1 + bool(linear)
    show(figure, place, thinned(residual), residual.shape, cell, norm, "RdBu_r", label)
    _convergence(panel(figure, place + 1, 0.75, 3.9), history)
    return figure


def _stretched(
    figure: Figure, place: int, image: np.ndarray, noise: float, cell: float, name: str
) -> Axes:
    peak = float(abs(image).max())
    noise = max(noise, _FAINTEST * peak) or 1
    # A square shows its brightest pixel only if that is a source, or the noise would look raised.
    brightest = reduced(image)
    shown = np.where(brightest > 5 * noise, brightest, thinned(image))
    top = max(10 * noise, min(peak, float(np.quantile(shown, _SATURATED))))
    low = min(-3 * noise, np.quantile(shown, 1 - _SATURATED))
    norm = AsinhNorm(3 * noise, low if image.min() < 0 else 0, top)
    label = f"{name}, Jy/beam (peak {image.max():.3g})"
    return show(figure, place, shown, image.shape, cell, norm, "inferno", label)


def _ticks(axes: Axes, ticks: np.ndarray, shape: tuple[int, ...]) -> None:
    """Lines along the electric vectors. East is to the left, so angles turn anticlockwise."""
    middles, angles = (ticks[:, 1::-1] + 0.5) / shape[::-1], np.radians(ticks[:, 2])
    halves = _TICK / 2 * np.column_stack([-np.sin(angles), np.cos(angles)])
    lines = list(np.stack([middles - halves, middles + halves], axis=1))
    for colour, width in (("black", 1.8), ("cyan", 0.8)):
        drawn = LineCollection(lines, colors=colour, linewidths=width, transform=axes.transAxes)
        axes.add_collection(drawn, autolim=False)


def dirty_figure(dirty: np.ndarray, psf: np.ndarray, cell: float, title: str) -> Figure:
    """The dirty image beside the PSF."""
    figure = new_figure(2, title)
    for place, (image, label) in enumerate([(dirty, "Dirty image, Jy/beam"), (psf, "PSF")]):
        image = finite(image)
        low, high = float(image.min()), float(image.max())
        norm = Normalize(low, high if high > low else low + 1)
        show(figure, place, reduced(image), image.shape, cell, norm, "inferno", label)
    return figure


def gains_figure(gains: Gains, field: str) -> Figure:
    """A line for each antenna: its phase, and its amplitude and delay if they are not all alike.

    The common gains come first, and then a row for each direction. Flagged solutions are grey.
    """
    rows = [("", gains), *((f"{d.name[:16]}: ", d.gains) for d in gains.directions[:_MOST_ROWS])]
    each = [_gains_shown(own) for _, own in rows]
    labels = [k for k in each[0] if k.startswith("Phase") or any(row[k].any() for row in each)]
    day = MS_EPOCH + timedelta(seconds=float(np.clip(gains.times[0], 0, _LATEST)))
    title = f"Gains of {field or 'the field'}, from {day:%Y-%m-%d}"
    figure = new_figure(len(labels), title, len(rows))
    for number, ((name, own), values) in enumerate(zip(rows, each, strict=True)):
        shown = {ascii_only(name) + label: values[label] for label in labels}
        _draw_gains(figure, number * len(labels), own, shown)
    return figure


def _gains_shown(gains: Gains) -> dict[str, np.ndarray]:
    values = as_arrays(gains.logs, gains.frequency)
    return {
        "Phase, degrees": np.degrees(values["phase"]),
        "Amplitude less 1, %": 100 * np.expm1(values["log_amplitude"]),
        "Delay, ns": 1e9 * values["delay"],
    }


def _draw_gains(figure: Figure, first: int, gains: Gains, shown: dict[str, np.ndarray]) -> None:
    """A panel for each of the (solution, antenna) arrays, from the place `first` on."""
    count = len(gains.times)
    ticks = np.unique(np.linspace(0, count - 1, 4).round().astype(int))
    named = range(0, len(gains.antennas), -(-len(gains.antennas) // _MOST_NAMES))
    for place, (label, own) in enumerate(shown.items(), first):
        solved = own[gains.flags == SOLVED] if SOLVED in gains.flags else own
        axes, reach = panel(figure, place, 0.75, 3.35), float(np.quantile(abs(solved), 0.995) or 1)
        axes.set_facecolor("grey")
        style: dict[str, Any] = {"aspect": "auto", "cmap": "RdBu_r", "interpolation": "nearest"}
        drawn = axes.imshow(np.ma.array(own, mask=gains.flags).T, vmin=-reach, vmax=reach, **style)
        title = f"{label} (rms {np.sqrt(np.mean(solved**2)):.2g})"
        axes.set_title(title, fontsize="medium", y=1, parse_math=False)
        clock = (divmod(int(time) % 86400 // 60, 60) for time in gains.times[ticks])
        axes.set_xticks(ticks, [f"{hour:02d}:{minute:02d}" for hour, minute in clock])
        names = [ascii_only(gains.antennas[number])[:8] for number in named]
        axes.set_yticks(named, names, fontsize="x-small", parse_math=False)
        axes.set_xlabel(f"{count:,} solution(s), by UTC, with any gaps closed up")
        figure.colorbar(drawn, cax=panel(figure, place, 4.16, 0.13))


def _convergence(axes: Axes, history: Sequence[Sequence[Cycle]]) -> None:
    axes.set_title("Convergence", fontsize="medium", y=1)
    curves = [("change", "Relative change", "C0"), ("residual_rms", "Residual rms, Jy/beam", "C1")]
    for name, label, colour in curves:
        for band in history:
            points = [(r.cycle, getattr(r, name)) for r in band if 0 < getattr(r, name) < math.inf]
            if points:
                axes.semilogy(*zip(*points, strict=True), ".-", color=colour, label=label)
                label = "_hidden"
    if not axes.lines:
        axes.text(0.5, 0.5, "No cycles to show", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    axes.set_xlabel("Major cycle")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    low, high = axes.get_ylim()
    if high > 100 * low:
        axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)
    axes.legend(loc="upper right", fontsize="small")
