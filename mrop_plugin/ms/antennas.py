"""The antennas of an existing Measurement Set."""

from pathlib import Path

import numpy as np
from casacore.tables import table

from mrop_plugin.errors import DataError


def read_antennas(path: Path) -> tuple[str, np.ndarray, np.ndarray, list[str]]:
    """The telescope's name, and the positions, diameters and names of its antennas.

    Flagged rows, and the placeholders at the Earth's centre that converters leave, are left out.
    """
    try:
        with _subtable(path, "ANTENNA") as antennas:
            if not antennas.nrows():
                raise DataError(f"{path} has an empty ANTENNA table: give another --array.")
            positions = antennas.getcol("POSITION")
            kept = ~antennas.getcol("FLAG_ROW") & positions.any(axis=1)
            diameters = antennas.getcol("DISH_DIAMETER")
            names = np.array(antennas.getcol("NAME"))
        with _subtable(path, "OBSERVATION") as observations:
            telescope = observations.getcell("TELESCOPE_NAME", 0) if observations.nrows() else ""
    except (RuntimeError, UnicodeError) as error:
        raise DataError(
            f"{path} is a folder, but not a Measurement Set with a readable ANTENNA table: "
            "give another --array."
        ) from error
    return telescope or path.stem, positions[kept], diameters[kept], names[kept].tolist()


def _subtable(path: Path, name: str) -> table:
    return table(str(path / name), ack=False, lockoptions="autonoread")
