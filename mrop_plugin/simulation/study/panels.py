"""The dirty image, model, residual and relative error of each case of one problem."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from mrop_plugin.simulation.study.records import Record
from mrop_plugin.text import ascii_only

_TITLES = ("Dirty, Jy/beam", "Model, Jy/pixel", "Residual, Jy/beam", "1 − model / truth")
_ROW_INCHES = 1.75


def panels_figure(rows: Sequence[tuple[Record, Mapping[str, np.ndarray]]]) -> Figure:
    """A row for each case. Models share one scale, from the truth's peak down by its range."""
    figure = Figure(figsize=(10.8, 0.6 + _ROW_INCHES * len(rows)), layout="compressed")
    grid = figure.subplots(len(rows), len(_TITLES), squeeze=False)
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
            figure.colorbar(shown, ax=axes, shrink=0.9).ax.tick_params(labelsize="x-small")
            axes.set(xticks=[], yticks=[])
        line[0].set_ylabel(f"{record.model}\nD/N = {record.measurements / record.pixels:.3g}")
        line[1].set_ylabel(f"{record.snr_db:.1f} / {record.log_snr_db:.1f} dB")
    for axes, title in zip(grid[0], _TITLES, strict=True):
        axes.set_title(title, fontsize="medium")
    first = rows[0][0]
    problem = f"{first.sky} with {first.array}, d = {first.dynamic_range:,.0f}"
    figure.suptitle(f"{ascii_only(problem)}; SNR / logSNR beside each model")
    return figure
