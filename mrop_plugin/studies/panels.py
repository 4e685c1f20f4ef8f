"""The dirty image, model, residual and relative error of each case of one problem."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from mrop_plugin.core.text import ascii_only
from mrop_plugin.studies.records import Record

_TITLES = ("Dirty, Jy/beam", "Model, Jy/pixel", "Residual, Jy/beam", "1 − model / truth")
_ROW_INCHES, _TITLE_INCHES = 1.8, 0.65


def panels_figure(rows: Sequence[tuple[Record, Mapping[str, np.ndarray]]]) -> Figure:
    """A row for each case. Models share one scale, from the truth's peak down by its range."""
    height = _TITLE_INCHES + _ROW_INCHES * len(rows)
    figure = Figure(figsize=(10.4, height))
    # Placed by hand: a layout engine takes seconds over so many axes.
    margins = {"left": 0.05, "right": 0.95, "bottom": 0.01, "top": 1 - _TITLE_INCHES / height}
    spacing = {**margins, "wspace": 0.5, "hspace": 0.08}
    grid = figure.subplots(len(rows), len(_TITLES), squeeze=False, gridspec_kw=spacing)
    for line, (record, images) in zip(grid, rows, strict=True):
        peak, spread = float(images["peak"]), 4 * float(images["residual"].std()) or 1
        faint = peak / record.dynamic_range
        pictures = (
            (images["dirty"], Normalize(), "inferno"),
            (np.maximum(images["model"], faint), LogNorm(faint, peak), "inferno"),
            (images["residual"], Normalize(-spread, spread), "RdBu_r"),
            (images["error"], Normalize(-1, 1), "RdBu_r"),
        )
        for axes, (picture, norm, colours) in zip(line, pictures, strict=True):
            shown = axes.imshow(picture, origin="lower", norm=norm, cmap=colours)
            bar = figure.colorbar(shown, cax=axes.inset_axes((1.03, 0.03, 0.05, 0.94)))
            bar.ax.tick_params(labelsize="x-small")
            bar.minorticks_off()
            axes.set(xticks=[], yticks=[])
        line[0].set_ylabel(f"{record.model}\nD/N = {record.measurements / record.pixels:.3g}")
        line[1].set_ylabel(f"{record.snr_db:.1f} / {record.log_snr_db:.1f} dB")
    for axes, title in zip(grid[0], _TITLES, strict=True):
        axes.set_title(title, fontsize="medium")
    first = rows[0][0]
    problem = f"{first.sky} with {first.array}, d = {first.dynamic_range:,.0f}"
    figure.suptitle(f"{ascii_only(problem)}; SNR / logSNR beside each model", y=1 - 0.1 / height)
    return figure
