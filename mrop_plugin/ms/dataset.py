"""One observation, from one Measurement Set or several, as the selection leaves it.

Antennas are put in the order of their names and channels in the order of their frequencies, so
that nothing later depends on how the observation was stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrop_plugin.coverage.band import Band, split_bands
from mrop_plugin.errors import DataError, OptionError
from mrop_plugin.geometry import Direction
from mrop_plugin.limits import MAX_ANTENNAS
from mrop_plugin.ms import metadata
from mrop_plugin.ms.frames import separation
from mrop_plugin.ms.index import Runs, read_runs
from mrop_plugin.ms.selection import (
    Selection,
    Term,
    choose_channels,
    choose_fields,
    parse_scans,
    parse_spw,
)
from mrop_plugin.ms.table import open_table
from mrop_plugin.units import ARCSEC

# Programs round a phase centre differently; this is far inside any beam but VLBI's.
SAME_CENTRE = 1e-3 * ARCSEC


@dataclass(frozen=True, eq=False)
class Source:
    """How to read the rows of one file that share a setup."""

    path: Path  # as given
    location: Path  # absolute, since a worker may run in another folder
    column: str
    setup: metadata.Setup
    channels: np.ndarray  # the chosen ones, by rising frequency
    antennas: np.ndarray  # the observation's number for each of the file's

    @property
    def frequencies(self) -> np.ndarray:
        return self.setup.frequencies[self.channels]


@dataclass(frozen=True, eq=False)
class Dataset:
    sources: list[Source]
    runs: list[Runs]  # for each source, by rising time
    selection: Selection
    centre: Direction
    field: str
    telescope: str
    antennas: list[str]
    positions: np.ndarray
    warnings: list[str]

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(source.path for source in self.sources))

    @property
    def label(self) -> str:
        return ", ".join(map(str, self.paths))

    @property
    def rows(self) -> int:
        return sum(int(runs.length.sum()) for runs in self.runs)

    @property
    def samples(self) -> int:
        """Selected rows times channels, flagged or not."""
        return sum(self._samples())

    @property
    def data_bytes(self) -> int:
        """What the selected samples take in the data column, with all their correlations."""
        sizes = (8 * len(source.setup.correlations) for source in self.sources)
        return sum(n * size for n, size in zip(self._samples(), sizes, strict=True))

    def bands(self, count: int) -> list[Band]:
        return split_bands(
            np.concatenate([source.frequencies for source in self.sources]),
            np.concatenate([source.setup.widths[source.channels] for source in self.sources]),
            count,
        )

    def _samples(self) -> list[int]:
        pairs = zip(self.sources, self.runs, strict=True)
        return [int(runs.length.sum()) * len(source.channels) for source, runs in pairs]


@dataclass(frozen=True, eq=False)
class _File:
    path: Path
    runs: Runs
    setups: dict[int, metadata.Setup]
    fields: dict[int, str]


def open_dataset(paths: Sequence[Path], selection: Selection, check_data: bool = True) -> Dataset:
    """Apply `selection`, and refuse what cannot make one Stokes I image.

    Without `check_data` the data column is not touched, and may be empty or absent.
    """
    if len({path.resolve() for path in paths}) < len(paths):
        raise OptionError("A Measurement Set is named twice, which would double it: name it once.")
    files = [_open_file(path) for path in paths]
    _check_terms(files, selection)
    chosen = [(file, runs) for file in files if len(runs := _select(file, selection))]
    if not chosen:
        raise DataError(f"The selection leaves no rows. {_contents(files)} Choose among those.")
    used = [file for file, _ in chosen]
    warnings = [f"The selection leaves nothing of {f.path}." for f in files if f not in used]
    centre, field = _common_centre(chosen, warnings)
    antennas, positions, numbers = _common_antennas([file.path for file in used])

    sources, source_runs, spw = [], [], parse_spw(selection.spw)
    for (file, runs), renumbering in zip(chosen, numbers, strict=True):
        row = int(runs.start[0]) if check_data else None
        column = _data_column(file.path, selection.data_column, row)
        for description in np.unique(runs.description):
            setup, own = file.setups[description], runs[runs.description == description]
            sources.append(
                Source(
                    file.path,
                    file.path.absolute(),
                    column,
                    setup,
                    _channels(spw, setup),
                    renumbering,
                )
            )
            source_runs.append(own[np.argsort(own.time, kind="stable")])
    usable = _with_stokes_i(sources, warnings)
    return Dataset(
        [sources[i] for i in usable],
        [source_runs[i] for i in usable],
        selection,
        centre,
        field,
        metadata.read_telescope(used[0].path),
        antennas,
        positions,
        warnings,
    )


def _open_file(path: Path) -> _File:
    metadata.check_main_table(path)
    runs, names = read_runs(path), dict(enumerate(metadata.read_field_names(path)))
    if not np.isfinite(runs.time).all():
        raise DataError(f"{path} has rows whose TIME is not a number: export the set again.")
    setups = {int(d): metadata.read_setup(path, int(d)) for d in np.unique(runs.description)}
    return _File(path, runs, setups, {int(f): names.get(f, "") for f in np.unique(runs.field)})


def _check_terms(files: list[_File], selection: Selection) -> None:
    """A slip in one item of a list must not pass as a smaller selection."""
    windows = [(s.window, s.name) for file in files for s in file.setups.values()]
    scans = [(int(scan), "") for file in files for scan in np.unique(file.runs.scan)]
    for option, terms, present in (
        ("--spw", parse_spw(selection.spw), windows),
        ("--scan", parse_scans(selection.scan), scans),
    ):
        for term in terms:
            if not any(term.matches(*item) for item in present):
                raise DataError(
                    f"{option} {term.text} selects nothing. {_contents(files)} Choose among those."
                )


def _select(file: _File, selection: Selection) -> Runs:
    runs, scans, spw = file.runs, parse_scans(selection.scan), parse_spw(selection.spw)
    keep = np.isin(runs.field, choose_fields(selection.field, file.fields))
    keep &= np.isin(runs.description, [d for d, s in file.setups.items() if len(_channels(spw, s))])
    if scans:
        wanted = [s for s in np.unique(runs.scan) if any(term.matches(s) for term in scans)]
        keep &= np.isin(runs.scan, wanted)
    fields = {int(f): file.fields[f] for f in np.unique(runs.field[keep])}
    if not selection.field and len(set(fields.values())) > 1:
        raise DataError(
            f"{file.path} holds {len(fields)} fields ({_field_list(fields)}): "
            "choose one with --field."
        )
    return runs[keep]


def _channels(spw: list[Term], setup: metadata.Setup) -> np.ndarray:
    channels = choose_channels(spw, setup.window, setup.name, setup.frequencies)
    return channels[np.argsort(setup.frequencies[channels], kind="stable")]


def _common_centre(chosen: list[tuple[_File, Runs]], warnings: list[str]) -> tuple[Direction, str]:
    found = [
        (file, int(number), metadata.read_phase_centre(file.path, int(number)))
        for file, runs in chosen
        for number in np.unique(runs.field)
    ]
    first, number, centre = found[0]
    if any(separation(centre, other) > SAME_CENTRE for _, _, other in found):
        listed = "; ".join(f"{f.path} field {n} {f.fields[n]} at {c}" for f, n, c in found)
        raise DataError(
            f"The phase centres differ ({listed}): choose one with --field, compress the sets "
            "apart, or rephase them to one centre."
        )
    if any((other.frame == "B1950") != (centre.frame == "B1950") for _, _, other in found):
        raise DataError("The sets mix B1950 with J2000 coordinates: rephase them all to J2000.")
    if metadata.field_moves(first.path, number):
        warnings.append(
            "The phase centre moves with time. The image follows it, so its coordinates are only "
            "good as offsets from the centre."
        )
    return centre, first.fields[number]


def _common_antennas(paths: list[Path]) -> tuple[list[str], np.ndarray, list[np.ndarray]]:
    tables = [metadata.read_antennas(path) for path in paths]
    positions = {n: p for names, places in tables for n, p in zip(names, places, strict=True)}
    if len(positions) > MAX_ANTENNAS:
        raise DataError(
            f"The ANTENNA tables name {len(positions)} antennas, and the limit is {MAX_ANTENNAS}: "
            "split out the ones in use."
        )
    number = {name: i for i, name in enumerate(sorted(positions))}
    numbers = [np.array([number[name] for name in names], np.int32) for names, _ in tables]
    return list(number), np.array([positions[name] for name in number]), numbers


def _data_column(path: Path, wanted: str, row: int | None) -> str:
    with open_table(path) as main:
        kinds = {name: main.describe(name) for name in main.columns}
        candidates = [
            name
            for name, kind in kinds.items()
            if kind["valueType"] in ("complex", "dcomplex") and "ndim" in kind
        ]
        column = wanted or ("CORRECTED_DATA" if "CORRECTED_DATA" in candidates else "DATA")
        column = column if column in candidates else _CASA_COLUMNS.get(column.lower(), column)
        if row is None and not wanted:
            return column
        if column not in candidates or (row is not None and main.cell(column, row) is None):
            others = ", ".join(name for name in candidates if name != column) or "it has none"
            raise DataError(
                f"{path} has no visibilities in a column {column}: "
                f"name another with --data-column ({others})."
            )
    return column


_CASA_COLUMNS = {
    spelling: column
    for column in ("DATA", "CORRECTED_DATA", "MODEL_DATA")
    for spelling in (column.lower(), column.lower().removesuffix("_data"))
}


def _with_stokes_i(sources: list[Source], warnings: list[str]) -> list[int]:
    """The places of the sources that give Stokes I."""
    usable = [i for i, source in enumerate(sources) if source.setup.hands]
    notes = []
    for source in sources:
        setup, where = source.setup, f"Window {source.setup.window} of {source.path}"
        if not setup.hands:
            problem = f"{where} holds only {' '.join(setup.correlations)}, so no Stokes I"
            if not usable:
                raise DataError(f"{problem}: use a set with parallel hands (XX, YY, RR, LL) or I.")
            notes.append(f"{problem}: it is left out.")
        elif not (np.isfinite(source.frequencies) & (source.frequencies > 0)).all():
            raise DataError(f"{where} has no valid CHAN_FREQ: leave it out with --spw.")
        elif len(setup.hands) == 1 and (hand := setup.correlations[setup.hands[0]]) != "I":
            notes.append(f"{source.path} has the single parallel hand {hand}: used as Stokes I.")
    if len({sources[i].column for i in usable}) > 1:
        columns = dict.fromkeys(f"{sources[i].column} of {sources[i].path}" for i in usable)
        notes.append(f"Different columns are read: {', '.join(columns)}.")
    warnings.extend(dict.fromkeys(notes))
    return usable


def _field_list(fields: dict[int, str]) -> str:
    return ", ".join(f"{number} {name}" for number, name in fields.items())


def _contents(files: list[_File]) -> str:
    def windows(file: _File) -> str:
        sizes = {setup.window: len(setup.frequencies) for setup in file.setups.values()}
        return ", ".join(f"{window}:0~{size - 1}" for window, size in sorted(sizes.items()))

    return " ".join(
        f"{file.path} has rows for fields {_field_list(file.fields)}; windows {windows(file)}; "
        f"scans {', '.join(map(str, np.unique(file.runs.scan)))}."
        for file in files
    )
