"""Refusing rows that do not all look at their field's centre."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.units import ARCSEC, format_angle
from mrop_plugin.io.ms.index import RowRanges
from mrop_plugin.io.ms.metadata import Setup
from mrop_plugin.io.ms.table import open_table
from mrop_plugin.io.protocol import Table

# Far under any primary beam, and far over a converter's rounding.
_CENTRED = 0.1 * ARCSEC


def check_feeds(path: Path, runs: RowRanges, setups: dict[int, Setup]) -> None:
    """An antenna must use one feed in each window of `runs`, and that feed must not be offset."""
    offsets = _offsets(path)
    for description in np.unique(runs.description):
        with open_table(path) as main:
            if not {"FEED1", "FEED2"} <= set(main.columns):
                return
            feeds = _feeds_in_use(main, runs[runs.description == description])
        for antenna, numbers in feeds.items():
            if len(numbers) > 1:
                raise DataError(
                    f"Antenna {antenna} of {path} has rows from feeds "
                    f"{', '.join(map(str, sorted(numbers)))} (FEED1 and FEED2), which are "
                    "different pointings: split out one feed, as CASA's mstransform does with "
                    "`feed`."
                )
        for antenna, feed, window, offset in offsets:
            used = feed in feeds.get(antenna, feeds.get(None, ()))
            if used and window in (-1, setups[description].window):
                raise DataError(
                    f"A feed of {path} has a BEAM_OFFSET of {format_angle(offset)}, so its rows "
                    "may be phased to that beam and not to the field, as ASKAP's are: put the "
                    "true phase centre in PHASE_DIR, and set BEAM_OFFSET to 0."
                )


def _feeds_in_use(main: Table, runs: RowRanges) -> dict[int | None, set[int]]:
    """The feeds of each antenna; of None, for all antennas, if there is only one."""
    numbers: set[int] = set()
    for rows in runs.row_batches():
        for column in ("FEED1", "FEED2"):
            feeds = main.take(column, rows)
            numbers |= {int(feeds.min()), int(feeds.max())}
    if len(numbers) == 1:
        return {None: numbers}
    found: dict[int | None, set[int]] = {}
    for rows in runs.row_batches():
        for end in "12":
            pairs = main.take(f"ANTENNA{end}", rows) + 1j * main.take(f"FEED{end}", rows)
            for pair in np.unique(pairs):
                found.setdefault(int(pair.real), set()).add(int(pair.imag))
    return found


def _offsets(path: Path) -> list[tuple[int, int, int, float]]:
    """Antenna, feed, window and radians of each feed that is off centre. A set may lack FEED."""
    found = []
    with suppress(DataError), open_table(path, "FEED") as table:
        keys = (table.column(name) for name in ("ANTENNA_ID", "FEED_ID", "SPECTRAL_WINDOW_ID"))
        for row, (antenna, feed, window) in enumerate(zip(*keys, strict=True)):
            if (offsets := table.cell("BEAM_OFFSET", row)) is not None and offsets.size:
                # A squint offsets the two hands in opposite directions, and leaves I centred.
                found.append((antenna, feed, window, float(np.linalg.norm(offsets.mean(axis=0)))))
    return sorted(
        (offset for offset in found if offset[3] > _CENTRED), key=lambda offset: -offset[3]
    )
