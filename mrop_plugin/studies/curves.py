"""SNR, logSNR and operator time against D/N, laid out as in the paper."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrop_plugin.core.text import ascii_only
from mrop_plugin.studies.design import Design
from mrop_plugin.studies.records import Record
from mrop_plugin.studies.summary import Point, summarise

_STYLES = {
    "classical": ("black", "s"),
    "bda": ("#999999", "D"),
    "subsampled": ("#009e73", "v"),
    "crop": ("#e69f00", "^"),
    "mrop-paper": ("#0072b2", "o"),
    "mrop": ("#d0306a", "*"),
}
_FIXED_SIZE = ("classical", "bda")
_DIVIDE = 1e4

Measure = Callable[[Point], tuple[float, float]]


def curves_figure(design: Design, records: Sequence[Record]) -> Figure:
    """A column for each array: SNR and logSNR in each decade of dynamic range, and the time."""
    low = summarise(design, (r for r in records if r.dynamic_range < _DIVIDE))
    high = summarise(design, (r for r in records if r.dynamic_range >= _DIVIDE))
    plots: list[tuple[str, list[Point], Measure]] = [
        ("SNR, dB; $d<10^4$", low, _snr),
        ("logSNR, dB; $d<10^4$", low, _log_snr),
        (r"SNR, dB; $d\geq10^4$", high, _snr),
        (r"logSNR, dB; $d\geq10^4$", high, _log_snr),
        ("Forward and adjoint, CPU s", summarise(design, records), _time),
    ]
    columns = len(design.telescopes)
    figure = Figure(figsize=(1 + 4.5 * columns, 12), layout="constrained")
    grid = figure.subplots(len(plots), columns, sharex="col", squeeze=False)
    for column, telescope in zip(grid.T, design.telescopes, strict=True):
        for axes, (label, points, measure) in zip(column, plots, strict=True):
            chosen = [point for point in points if point.array == telescope.name]
            _plot(axes, chosen, measure)
            count = chosen[0].problems if chosen else 0
            title = f"{ascii_only(telescope.name)}: {count} problem{'s' * (count != 1)}"
            axes.set_title(title, fontsize="medium")
            axes.set_ylabel(label)
        column[-1].set_xlabel("D/N")
        column[-1].set_ylim(bottom=0)
    lines = {line.get_label(): line for axes in grid.flat for line in axes.get_lines()}
    shown = [model for model in _STYLES if model in lines]
    figure.legend(
        [lines[model] for model in shown], shown, loc="outside upper center", ncols=3 * columns
    )
    return figure


def _plot(axes: Axes, points: list[Point], measure: Measure) -> None:
    axes.set_xscale("log")
    axes.grid(alpha=0.3)
    for model, (colour, marker) in _STYLES.items():
        shown = [point for point in points if point.model == model]
        if not shown:
            continue
        ratios = [point.data_to_image for point in shown]
        mean, spread = np.transpose([measure(point) for point in shown])
        if model in _FIXED_SIZE:
            axes.axhline(mean[0], color=colour, linestyle="--", linewidth=1)
        axes.plot(ratios, mean, color=colour, marker=marker, label=model)
        axes.fill_between(ratios, mean - spread, mean + spread, color=colour, alpha=0.12)


def _snr(point: Point) -> tuple[float, float]:
    return point.snr_db, point.snr_spread_db


def _log_snr(point: Point) -> tuple[float, float]:
    return point.log_snr_db, point.log_snr_spread_db


def _time(point: Point) -> tuple[float, float]:
    return point.operator_cpu_s, point.operator_spread_s
