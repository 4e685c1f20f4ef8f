"""The rows of one Measurement Set that a selection leaves."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.io.antenna_selection import AntennaTable, require_antennas
from mrop_plugin.io.ms import metadata
from mrop_plugin.io.ms.index import RowRanges, read_runs
from mrop_plugin.io.ms.selection import Selection, choose_channels, choose_fields, unmatched_items
from mrop_plugin.io.spelling import parse_scans, parse_spw
from mrop_plugin.io.time_selection import chosen_times


@dataclass(frozen=True, eq=False)
class File:
    """The selected rows of one Measurement Set, with its spectral setups and field names."""

    path: Path
    runs: RowRanges
    setups: dict[int, metadata.Setup]
    fields: dict[int, str]


def open_file(path: Path) -> File:
    metadata.check_main_table(path)
    runs, names = read_runs(path), dict(enumerate(metadata.read_field_names(path)))
    setups = {int(d): metadata.read_setup(path, int(d)) for d in np.unique(runs.description)}
    return File(path, runs, setups, {int(f): names.get(f, "") for f in np.unique(runs.field)})


def check_terms(files: list[File], selection: Selection) -> None:
    """A slip in one item of a list must not pass as a smaller selection."""
    windows = [setup.spectrum for file in files for setup in file.setups.values()]
    scans = [int(scan) for file in files for scan in np.unique(file.runs.scan)]
    if selection.antenna:
        require_antennas(selection.antenna, [antenna_table(file.path) for file in files])
    if empty := unmatched_items(selection, windows, scans):
        raise DataError(f"{empty[0]} selects nothing. {contents(files)} Choose among those.")


def antenna_table(path: Path) -> AntennaTable:
    labels = metadata.read_antennas(path)[0]
    return AntennaTable(labels, range(len(labels)))


def within_timerange(files: list[File], timerange: str) -> list[File]:
    """With only the rows of those times. A time with no date is placed by all the `files`."""
    if not timerange:
        return files
    chosen = chosen_times(timerange, [file.runs.time for file in files])
    return [replace(file, runs=file.runs[kept]) for file, kept in zip(files, chosen, strict=True)]


def rows_of(file: File, selection: Selection) -> RowRanges:
    """Those of its fields, windows and scans."""
    runs, scans, spw = file.runs, parse_scans(selection.scan), parse_spw(selection.spw)
    keep = np.isin(runs.field, choose_fields(selection.field, file.fields))
    named = [d for d, setup in file.setups.items() if len(choose_channels(spw, setup.spectrum))]
    keep &= np.isin(runs.description, named)
    if scans:
        wanted = [s for s in np.unique(runs.scan) if any(term.matches(s) for term in scans)]
        keep &= np.isin(runs.scan, wanted)
    return runs[keep]


def select(file: File, selection: Selection) -> RowRanges:
    """`rows_of`, which must be of one field unless it names them."""
    runs = rows_of(file, selection)
    fields = {int(f): file.fields[f] for f in np.unique(runs.field)}
    if not selection.field and len(set(fields.values())) > 1:
        raise DataError(
            f"{file.path} holds {len(fields)} fields ({field_list(fields)}): "
            "choose one with --field, or make a mosaic of them with --field '*'."
        )
    return runs


def field_list(fields: dict[int, str]) -> str:
    return ", ".join(f"{number} {name}" for number, name in fields.items())


def contents(files: list[File]) -> str:
    def windows(file: File) -> str:
        sizes = {setup.window: len(setup.frequencies) for setup in file.setups.values()}
        return ", ".join(f"{window}:0~{size - 1}" for window, size in sorted(sizes.items()))

    return " ".join(
        f"{file.path} has rows for fields {field_list(file.fields)}; windows {windows(file)}; "
        f"scans {', '.join(map(str, np.unique(file.runs.scan)))}."
        for file in files
    )
