"""Whether a folder may be deleted to make way for a new Measurement Set."""

import re
from pathlib import Path

from mrop_plugin.core.errors import OutputError
from mrop_plugin.io.ms.exports import EXPORT
from mrop_plugin.io.ms.metadata import read_texts
from mrop_plugin.io.ms.table import open_casacore_table

#: A keyword of the main table: how many rows the set had when this package wrote it.
ROWS_KEYWORD = "MROP_ROWS"

# The standard's subtables, and the folders that CASA adds. Any other must be named in a keyword.
_SUBTABLES = """ANTENNA DATA_DESCRIPTION DOPPLER FEED FIELD FLAG_CMD FREQ_OFFSET HISTORY OBSERVATION
    POINTING POLARIZATION PROCESSOR SORTED_TABLE SOURCE SPECTRAL_WINDOW STATE SUBMSS SYSCAL
    WEATHER"""
_OF_A_TABLE = re.compile(r"table\.(dat|info|lock|mf\w*|f\d+\w*)|\.DS_Store")


def require_only_a_set(path: Path) -> None:
    """Refuse what is not a Measurement Set, or is one in whose folder something else is kept."""
    if not all(
        (path / part / "table.dat").is_file() for part in ("", "ANTENNA", "SPECTRAL_WINDOW")
    ):
        raise OutputError(
            f"{path} exists and is not a Measurement Set, so it is never replaced: choose "
            "another --out."
        )
    others = [
        entry for entry in path.iterdir() if entry.is_dir() and entry.name not in _SUBTABLES.split()
    ]
    if others:
        with open_casacore_table(path) as main:
            others = [other for other in others if other.name not in main.keywords]
    files = (entry for entry in path.rglob("*") if entry.is_file())
    others += [file for file in files if not _OF_A_TABLE.fullmatch(file.name)]
    if others:
        raise OutputError(
            f"{path} holds {others[0].relative_to(path)}, which is no part of a Measurement Set "
            "and would be deleted with it: move that out, or choose another --out."
        )


def require_only_an_export(path: Path) -> None:
    """Refuse all but an earlier export that has gained no data. It may have gained columns."""
    require_only_a_set(path)
    with open_casacore_table(path) as main:
        rows, keywords = main.rows, main.keywords
    projects, ends = [], (0.0, 0.0)
    if "OBSERVATION" in keywords:
        with open_casacore_table(path, "OBSERVATION") as table:
            projects = read_texts(table, "PROJECT")
            if projects[:1] == [EXPORT]:
                ends = table.cell("TIME_RANGE", 0)[0], table.column("TIME_RANGE").max()
    fault = "exists and is not an export"
    if projects[:1] == [EXPORT]:
        # Exports of earlier releases lack the keyword, so their times must tell.
        with open_casacore_table(path) as main:
            others = main.any_row(f"TIME < {ends[0] - 1:.3f} || TIME > {ends[1] + 1:.3f}")
        joined = {*projects} != {EXPORT} or (len(projects) > 1 and ROWS_KEYWORD not in keywords)
        if not (others or joined or rows > keywords.get(ROWS_KEYWORD, rows)):
            return
        fault = "is an export to which other data have been added"
    raise OutputError(
        f"{path} {fault}. It may hold original data, so even --overwrite does not replace it: "
        "choose another --out, or delete it yourself."
    )
