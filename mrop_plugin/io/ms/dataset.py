"""One observation, from one Measurement Set or several, as the selection leaves it.

Antennas are put in the order of their names and channels in the order of their frequencies, so
that nothing later depends on how the observation was stored.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from mrop_plugin.core.band import Band, split_bands
from mrop_plugin.core.doppler import Doppler
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.limits import MAX_ANTENNAS
from mrop_plugin.core.stokes import PLANES
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_angle
from mrop_plugin.core.warnings import MOVING_CENTRE
from mrop_plugin.io.antenna_selection import chosen_baselines
from mrop_plugin.io.computed_tables import WARNINGS_KEYWORD
from mrop_plugin.io.ms import exports, metadata
from mrop_plugin.io.ms.centres import Pointing, read_pointing, require_one_centre, same_centre
from mrop_plugin.io.ms.choice import (
    File,
    antenna_table,
    check_terms,
    contents,
    open_file,
    select,
    within_timerange,
)
from mrop_plugin.io.ms.feeds import check_feeds
from mrop_plugin.io.ms.index import RowRanges
from mrop_plugin.io.ms.selection import Selection, choose_channels
from mrop_plugin.io.ms.table import open_table
from mrop_plugin.io.spelling import Term, parse_spw
from mrop_plugin.io.tally import Tally

# Beyond this, in radians, a centre lies behind the dishes.
_FARTHEST_CENTRE = np.pi / 2


@dataclass(frozen=True, eq=False)
class NewChannels:
    """The channels that a spectral window is resampled to, in another frame, in Hz."""

    frequencies: np.ndarray
    width: float
    doppler: Doppler


@dataclass(frozen=True, eq=False)
class StoredWindow:
    """How to read the rows of one file that share a setup."""

    path: Path  # as given
    location: Path  # absolute, since a worker may run in another folder
    column: str
    weights: str  # WEIGHT or SIGMA
    setup: metadata.Setup
    channels: np.ndarray  # the chosen ones, by rising frequency
    antennas: np.ndarray  # the observation's number for each of the file's
    baselines: np.ndarray  # (antenna, antenna) those that are chosen, by the file's numbers
    resampled: NewChannels | None = None

    @property
    def frequencies(self) -> np.ndarray:
        return (
            self.resampled.frequencies if self.resampled else self.setup.frequencies[self.channels]
        )

    @property
    def widths(self) -> np.ndarray:
        if self.resampled:
            return np.full(len(self.frequencies), self.resampled.width)
        return self.setup.widths[self.channels]

    @property
    def spectral_frame(self) -> str | None:
        return self.resampled.doppler.wanted if self.resampled else self.setup.spectral_frame


@dataclass(frozen=True, eq=False)
class Dataset:
    """One observation, from one Measurement Set or several, as the selection leaves it."""

    sources: list[StoredWindow]
    runs: list[RowRanges]  # for each source, by rising time
    selection: Selection
    stokes: str  # the planes to read
    centre: Direction
    field: str
    motion: str  # what the centre follows, if anything
    aims: list[Direction]  # where the dishes pointed
    telescope: str
    antennas: list[str]
    positions: np.ndarray
    warnings: list[str]
    exports: Mapping[Path, np.ndarray]  # as `stated_noises` gives them
    stored_centre: Direction | None = None  # if the data are rephased to `centre` as they are read

    def rephased(self, centre: Direction) -> "Dataset":
        if self.motion:
            raise OptionError(
                f"{self.label} follows {self.motion}, so it has no fixed place on the sky: leave "
                "out --centre."
            )
        if (apart := self.centre.separation(centre)) > _FARTHEST_CENTRE:
            raise OptionError(
                f"--centre is {format_angle(apart, 3)} from the phase centre of {self.label}, "
                f"{self.centre}: check it."
            )
        return replace(self, centre=centre, stored_centre=self.centre)

    @property
    def states_noise(self) -> bool:
        """Whether all its sets are exports that do so."""
        return all(self.exports.get(path, np.zeros(0)).size for path in self.paths)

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
        """What the selected visibilities take in the data column, with all their correlations."""
        sizes = (8 * len(source.setup.correlations) for source in self.sources)
        return sum(n * size for n, size in zip(self._samples(), sizes, strict=True))

    def bands(self, count: int) -> list[Band]:
        return split_bands(*_channels_of(self.sources), count)

    def used(self, tally: Tally, band: int | None = None) -> list[StoredWindow]:
        """The sources that gave a usable visibility, to that `band` or to any."""
        numbers = {window for taker, window in tally.windows if band in (None, taker)}
        return [self.sources[number] for number in sorted(numbers)]

    def as_used(self, band: Band, number: int, tally: Tally) -> Band:
        """`band` with the edges of the windows that gave it data. A blank one keeps its own."""
        if not (sources := self.used(tally, number)):
            return band
        frequencies, widths = _channels_of(sources)
        inside = np.isin(frequencies, band.frequencies)
        (used,) = split_bands(frequencies[inside], widths[inside], 1)
        return replace(band, low=used.low, high=used.high)

    def _samples(self) -> list[int]:
        pairs = zip(self.sources, self.runs, strict=True)
        return [int(runs.length.sum()) * len(source.channels) for source, runs in pairs]


def open_files(paths: Sequence[Path]) -> list[File]:
    if len({path.resolve() for path in paths}) < len(paths):
        raise OptionError("A Measurement Set is named twice, which would double it: name it once.")
    files = [open_file(path) for path in paths]
    for file in files:
        if not np.isfinite(file.runs.time).all():
            raise DataError(
                f"{file.path} has rows whose TIME is not a number: export the set again."
            )
    return files


def open_dataset(
    paths: Sequence[Path],
    selection: Selection,
    stokes: str = "I",
    check_data: bool = True,
    check_items: bool = True,
) -> Dataset:
    """Apply `selection`, and refuse what cannot make one image of each of the `stokes`.

    Without `check_data` the data column is not touched, and may be empty or absent. Without
    `check_items` an item of the selection may match nothing, as in some archives' it does.
    """
    chosen, warnings = _chosen(paths, selection, check_items)
    columns = dict.fromkeys(paths, selection.data_column)
    return dataset_of(chosen, columns, selection, stokes, warnings, check_data)


def open_pointings(
    paths: Sequence[Path], selection: Selection, stokes: str, check_data: bool = True
) -> list[Dataset]:
    """As `open_dataset`, but with one for each phase centre among the fields that --field names."""
    chosen, warnings = _chosen(paths, selection, True)
    groups, columns = [chosen], dict.fromkeys(paths, selection.data_column)
    if selection.field:
        groups = _by_centre(chosen)
    return [
        dataset_of(group, columns, selection, stokes, [*warnings], check_data) for group in groups
    ]


def _chosen(
    paths: Sequence[Path], selection: Selection, check_items: bool
) -> tuple[list[tuple[File, RowRanges]], list[str]]:
    files = open_files(paths)
    if check_items:
        check_terms(files, selection)
    within = within_timerange(files, selection.timerange)
    chosen = [(file, runs) for file in within if len(runs := select(file, selection))]
    if not chosen:
        raise DataError(f"The selection leaves no rows. {contents(files)} Choose among those.")
    selected = [file.path for file, _ in chosen]
    return chosen, [f"The selection leaves nothing of {p}." for p in paths if p not in selected]


def _by_centre(chosen: list[tuple[File, RowRanges]]) -> list[list[tuple[File, RowRanges]]]:
    """Fields that move, or that mix frames, make no mosaic, and so are left as one group."""
    fields = [(n, int(f)) for n, (_, runs) in enumerate(chosen) for f in np.unique(runs.field)]
    pointings = [read_pointing(chosen[n][0].path, f, chosen[n][0].fields[f]) for n, f in fields]
    if any(p.motion for p in pointings) or len({p.centre.frame == "B1950" for p in pointings}) > 1:
        return [chosen]
    groups: dict[Direction, dict[int, list[int]]] = {}
    for (number, field), pointing in zip(fields, pointings, strict=True):
        centre = next((c for c in groups if same_centre(c, pointing.centre)), pointing.centre)
        groups.setdefault(centre, {}).setdefault(number, []).append(field)
    return [
        [(chosen[n][0], chosen[n][1][np.isin(chosen[n][1].field, own)]) for n, own in group.items()]
        for group in groups.values()
    ]


def dataset_of(
    chosen: list[tuple[File, RowRanges]],
    columns: Mapping[Path, str],
    selection: Selection,
    stokes: str,
    warnings: list[str],
    check_data: bool = True,
) -> Dataset:
    """Of the `chosen` rows of some files, from the `columns` that are named, or else the usual."""
    chosen = _with_baselines(chosen, warnings)
    used = [file for file, _ in chosen]
    pointings = _pointings(chosen, warnings)
    antennas, positions, numbers = _common_antennas([file.path for file in used])

    sources, source_runs, spw = [], [], parse_spw(selection.spw)
    for (file, runs), renumbering in zip(chosen, numbers, strict=True):
        row = int(runs.start[0]) if check_data else None
        column = data_column(file.path, columns[file.path], row)
        weights = _weight_column(file.path, column, int(runs.start[0]), warnings)
        with open_table(file.path) as main:
            warnings += main.keywords.get(WARNINGS_KEYWORD, ())
        baselines = chosen_baselines(selection.antenna, antenna_table(file.path))
        for description in np.unique(runs.description):
            setup, pointing = file.setups[description], runs[runs.description == description]
            where, channels = (file.path, file.path.absolute()), _channels(spw, setup)
            picked = channels, renumbering, baselines
            sources.append(StoredWindow(*where, column, weights, setup, *picked))
            source_runs.append(pointing[np.argsort(pointing.time, kind="stable")])
    usable = _with_planes(sources, stokes, warnings)
    paths = [file.path for file in used]
    warnings += exports.doubts(noises := exports.stated_noises(paths), paths)
    return Dataset(
        [sources[i] for i in usable],
        [source_runs[i] for i in usable],
        selection,
        stokes,
        pointings[0].centre,
        pointings[0].name,
        pointings[0].motion,
        list(dict.fromkeys(pointing.aim for pointing in pointings)),
        metadata.read_telescope(used[0].path),
        antennas,
        positions,
        warnings,
        noises,
    )


def _channels_of(sources: list[StoredWindow]) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and the widths of all their chosen channels."""
    widths = [source.widths for source in sources]
    return np.concatenate([source.frequencies for source in sources]), np.concatenate(widths)


def _channels(spw: list[Term], setup: metadata.Setup) -> np.ndarray:
    channels = choose_channels(spw, setup.spectrum)
    return channels[np.argsort(setup.frequencies[channels], kind="stable")]


def _with_baselines(
    chosen: list[tuple[File, RowRanges]], warnings: list[str]
) -> list[tuple[File, RowRanges]]:
    """Without the windows that hold only autocorrelations, as a water-vapour radiometer's does."""
    kept, notes = [], []
    for file, runs in chosen:
        for description in np.unique(runs.description):
            if not _has_baselines(file.path, runs[described := runs.description == description]):
                where = f"Window {file.setups[description].window} of {file.path}"
                notes.append(f"{where} holds only autocorrelations: it is left out.")
                runs = runs[~described]
        kept += [(file, runs)] * bool(len(runs))
    warnings.extend(notes)
    return kept or chosen


def _has_baselines(path: Path, runs: RowRanges) -> bool:
    with open_table(path) as main:
        batches = chain([runs[:1].rows()[0]], runs.row_batches())
        return any(
            (main.take("ANTENNA1", batch) != main.take("ANTENNA2", batch)).any()
            for batch in batches
        )


def _pointings(chosen: list[tuple[File, RowRanges]], warnings: list[str]) -> list[Pointing]:
    pointings = [
        read_pointing(file.path, int(number), file.fields[number])
        for file, runs in chosen
        for number in np.unique(runs.field)
    ]
    require_one_centre(pointings)
    for file, runs in chosen:
        check_feeds(file.path, runs, file.setups)
    if pointings[0].motion:
        warnings.append(
            f"{MOVING_CENTRE}. The image follows it, so its coordinates are only "
            "good as offsets from the centre."
        )
    return pointings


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


def data_column(path: Path, wanted: str, row: int | None) -> str:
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


def _weight_column(path: Path, column: str, row: int, warnings: list[str]) -> str:
    """Calibration scales WEIGHT to suit CORRECTED_DATA, and leaves SIGMA for DATA, as in CASA."""
    with open_table(path) as main:
        if column != "DATA" or main.cell("CORRECTED_DATA", row) is None:
            return "WEIGHT"
        # Programs that keep no SIGMA leave it empty, or zero.
        if (sigma := main.cell("SIGMA", row)) is None or not np.nan_to_num(sigma).any():
            return "WEIGHT"
    warnings.append(
        f"DATA of {path} is weighted by SIGMA, as in CASA: its WEIGHT is for CORRECTED_DATA."
    )
    return "SIGMA"


_CASA_COLUMNS = {
    spelling: column
    for column in ("DATA", "CORRECTED_DATA", "MODEL_DATA")
    for spelling in (column.lower(), column.lower().removesuffix("_data"))
}


def _with_planes(sources: list[StoredWindow], stokes: str, warnings: list[str]) -> list[int]:
    """The places of the sources that give any of the planes."""
    usable = [i for i, source in enumerate(sources) if any(map(source.setup.hands, stokes))]
    absent, notes = [p for p in stokes if not any(source.setup.hands(p) for source in sources)], []
    for number, source in enumerate(sources):
        setup, where = source.setup, f"Window {source.setup.window} of {source.path}"
        holds = f"{where} holds only {' '.join(setup.correlations)}, so no Stokes"
        if absent:
            given = "".join(p for p in PLANES if any(source.setup.hands(p) for source in sources))
            needed = "parallel hands (XX, YY, RR, LL) or I" if stokes == "I" else "all four hands"
            remedy = f"use a set with {needed}"
            raise DataError(
                f"{holds} {named(absent)}: {f'use --stokes {given}' if given else remedy}."
            )
        if lacking := [plane for plane in stokes if not setup.hands(plane)]:
            notes.append(
                f"{holds} {named(lacking)}: it is left out{' there' * (number in usable)}."
            )
        if (
            number in usable
            and not (np.isfinite(chosen := source.frequencies) & (chosen > 0)).all()
        ):
            raise DataError(f"{where} has no valid CHAN_FREQ: leave it out with --spw.")
        hands = [setup.correlations[hand] for hand in setup.hands("I")]
        if "I" in stokes and len(hands) == 1 and hands != ["I"]:
            notes.append(
                f"{source.path} has the single parallel hand {hands[0]}: used as Stokes I."
            )
    if len({sources[i].column for i in usable}) > 1:
        columns = dict.fromkeys(f"{sources[i].column} of {sources[i].path}" for i in usable)
        notes.append(f"Different columns are read: {', '.join(columns)}.")
    warnings.extend(dict.fromkeys(notes))
    return usable
