"""The data, flags and weights of some rows, from the columns that hold them."""

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.io.ms.dataset import StoredWindow
from mrop_plugin.io.protocol import Table


def read_cells(
    main: Table, source: StoredWindow, rows: np.ndarray, cut: slice, with_data: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Data, flags and weights, as (row, channel, correlation); the weights may have one channel."""
    shape = (len(rows), cut.stop - cut.start, len(source.setup.correlations))
    flags = (
        _take(main, source, "FLAG", rows, cut) if "FLAG" in main.columns else np.zeros(shape, bool)
    )
    data = _take(main, source, source.column, rows, cut) if with_data else np.empty((0, 0, 0))
    weights = np.ascontiguousarray(_weights(main, source, rows, cut), np.float32)
    if source.weights == "SIGMA":
        with np.errstate(divide="ignore", over="ignore"):
            weights = np.where(weights <= 0, np.float32(0), weights**-2)
    return np.ascontiguousarray(data, np.complex64), np.ascontiguousarray(flags, bool), weights


def _weights(main: Table, source: StoredWindow, rows: np.ndarray, cut: slice) -> np.ndarray:
    """The spectrum of the weights' column in the rows that have one, and else that column."""
    column, correlations = source.weights, len(source.setup.correlations)
    spectrum, filled = f"{column}_SPECTRUM", np.zeros(len(rows), bool)
    if spectrum in main.columns:
        try:
            return _take(main, source, spectrum, rows, cut)
        except (RuntimeError, DataError):
            filled = main.filled(spectrum, rows, len(source.setup.frequencies) * correlations)
    weights = main.take(column, rows)[:, None]
    if weights.shape != (len(rows), 1, correlations):
        raise DataError(f"{column} in {source.path} has the wrong shape: run CASA's initweights.")
    if filled.any():
        weights = weights.repeat(cut.stop - cut.start, axis=1)
        weights[filled] = _take(main, source, spectrum, rows[filled], cut)
    return weights


def _take(
    main: Table, source: StoredWindow, column: str, rows: np.ndarray, cut: slice
) -> np.ndarray:
    stored, correlations = len(source.setup.frequencies), len(source.setup.correlations)
    wanted = cut.stop - cut.start
    cells = main.take(column, rows, None if wanted == stored else cut)
    if cells.shape[1:] != (wanted, correlations):
        raise DataError(
            f"The {column} cells of {source.path} do not have the {stored} channels and "
            f"{correlations} correlations that its subtables give: export the set again."
        )
    return cells
