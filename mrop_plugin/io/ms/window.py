"""The reader of one spectral window of a Measurement Set, which forms its Stokes planes."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrop_plugin.core.block import Rows
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.io.ms.cells import read_cells
from mrop_plugin.io.ms.dataset import Dataset, StoredWindow
from mrop_plugin.io.ms.index import RowRanges
from mrop_plugin.io.ms.stokes import form_plane, formula, holds_data, unkept_cross_hands
from mrop_plugin.io.ms.table import open_table
from mrop_plugin.io.protocol import PlaneRows, WindowReader
from mrop_plugin.io.rephasing import Rephased
from mrop_plugin.io.resampling import Resampled

# Cells with all their correlations are reduced to planes this many values at a time.
_RAW_VALUES = 2**20
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class MsWindow:
    """The `WindowReader` of the `runs` of one source."""

    source: StoredWindow
    runs: RowRanges

    @property
    def path(self) -> Path:
        return self.source.path

    @property
    def frequencies(self) -> np.ndarray:
        return self.source.frequencies

    def rows_at_times(self) -> tuple[np.ndarray, np.ndarray]:
        return self.runs.time, self.runs.length

    def between(self, first: float, last: float) -> "MsWindow | None":
        times = self.runs.time
        runs = self.runs[np.searchsorted(times, first) : np.searchsorted(times, last, "right")]
        return MsWindow(self.source, runs) if len(runs) else None

    def within(self, low: float, high: float) -> "MsWindow | None":
        channels = self.source.channels[(low <= self.frequencies) & (self.frequencies <= high)]
        return (
            MsWindow(replace(self.source, channels=channels), self.runs) if len(channels) else None
        )

    def some_uvw(self, count: int) -> np.ndarray:
        # Even steps could meet the same baseline in every integration.
        ends = np.cumsum(self.runs.length)
        places = (np.arange(count) * _GOLDEN % 1 * ends[-1]).astype(int)
        run = np.searchsorted(ends, places, "right")
        rows = np.unique(self.runs.start[run] + ends[run] - 1 - places)
        with open_table(self.source.location) as main:
            return main.take("UVW", rows).astype(float)

    def read(self, stokes: str, with_data: bool, keep_zeros: bool) -> dict[str, PlaneRows]:
        return _read(self.source, self.runs, stokes, with_data, keep_zeros)


def windows_of(dataset: Dataset) -> list[WindowReader]:
    """One for each of its sources, in their order."""
    windows = map(_window, dataset.sources, dataset.runs)
    if dataset.stored_centre is None:
        return list(windows)
    plane = TangentPlane.between(dataset.stored_centre, dataset.centre)
    return [Rephased(window, plane) for window in windows]


def _window(source: StoredWindow, runs: RowRanges) -> WindowReader:
    if not (new := source.resampled):
        return MsWindow(source, runs)
    whole = replace(source, channels=np.argsort(source.setup.frequencies), resampled=None)
    return Resampled(MsWindow(whole, runs), new.frequencies, new.doppler)


def _read(
    source: StoredWindow, runs: RowRanges, stokes: str, with_data: bool, keep_zeros: bool
) -> dict[str, PlaneRows]:
    """Those of the `stokes` that it can give."""
    numbers, time = runs.rows()
    with open_table(source.location) as main:
        first, second = main.take("ANTENNA1", numbers), main.take("ANTENNA2", numbers)
        uvw = main.take("UVW", numbers).astype(float, copy=False)
        wanted = first != second
        if "FLAG_ROW" in main.columns:
            wanted &= ~main.take("FLAG_ROW", numbers)
    if not wanted.all():
        first, second = first * wanted, second * wanted
    if min(first.min(), second.min()) < 0 or max(first.max(), second.max()) >= len(source.antennas):
        raise DataError(
            f"{source.path} has rows for antennas that its ANTENNA table lacks: export it again."
        )
    wanted &= source.baselines[first, second]

    setup, shape = source.setup, (len(numbers), len(source.channels))
    formulas = {plane: formula(setup, plane) for plane in stokes if setup.hands(plane)}
    outputs = {
        plane: (
            np.empty(shape if with_data else (0, 0), "c8"),
            np.empty(shape if with_data and plane == "I" else (0, 0), "c8"),
            np.empty(shape, np.float32),
        )
        for plane in formulas
    }
    cut = slice(int(source.channels.min()), int(source.channels.max()) + 1)
    step = max(1, _RAW_VALUES // ((cut.stop - cut.start) * len(setup.correlations)))
    counts, channels = {plane: np.zeros(2, int) for plane in formulas}, source.channels - cut.start
    unkept, dropped = unkept_cross_hands(setup, stokes), False
    for start in range(0, len(numbers) if formulas else 0, step):
        rows = slice(start, start + step)
        with open_table(source.location) as main:
            data, flags, given = read_cells(main, source, numbers[rows], cut, with_data)
        flags[~wanted[rows]] = True
        dropped = dropped or any(holds_data(data, flags, hand) for hand in unkept)
        for plane, how in formulas.items():
            filled = (array[rows] for array in outputs[plane])
            counts[plane] += form_plane(data, flags, given, *how, channels, keep_zeros, *filled)
    where = time, source.antennas[first], source.antennas[second], uvw, source.frequencies
    return {
        plane: PlaneRows(
            Rows(*where, weights, *(array if len(array) else None for array in read)),
            wanted,
            int(counts[plane][0]),
            int(counts[plane][1]),
            dropped,
        )
        for plane, (*read, weights) in outputs.items()
    }
