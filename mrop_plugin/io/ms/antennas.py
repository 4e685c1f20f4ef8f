"""The array of an existing Measurement Set, to observe with again."""

from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.io.ms import metadata
from mrop_plugin.io.ms.table import open_table


def read_array(path: Path) -> tuple[str, np.ndarray, np.ndarray, list[str]]:
    """The telescope's name, and the positions, diameters and names of its antennas.

    Flagged rows, and the placeholders at the Earth's centre that converters leave, are left out.
    """
    names, positions = metadata.read_antennas(path)
    if not names:
        raise DataError(f"{path} has an empty ANTENNA table: give another --array.")
    with open_table(path, "ANTENNA") as table:
        kept = ~table.column("FLAG_ROW") & positions.any(axis=1)
        diameters = table.column("DISH_DIAMETER")
    telescope = metadata.read_telescope(path) or path.stem
    return telescope, positions[kept], diameters[kept], np.array(names)[kept].tolist()
