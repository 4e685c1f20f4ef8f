"""Which rows and columns of the sets each archive may hold, and which none of them can."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.described import time_span
from mrop_plugin.checking.held import SAME_TIME
from mrop_plugin.checking.result import Loss
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.stokes import PLANES
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_times
from mrop_plugin.io.ms.centres import read_pointing, same_centre
from mrop_plugin.io.ms.choice import (
    File,
    check_terms,
    contents,
    field_list,
    rows_of,
    within_timerange,
)
from mrop_plugin.io.ms.dataset import Dataset, data_column, dataset_of, open_files
from mrop_plugin.io.ms.describing import fingerprint
from mrop_plugin.io.ms.exports import is_export
from mrop_plugin.io.ms.index import RowRanges
from mrop_plugin.io.ms.other_data import has_unflagged, other_columns
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.io.ms.spectral_frames import in_frame

_MOST_NAMED = 6

# Where an archive's data may be: a set, some of its fields, and a column.
_Place = tuple[File, tuple[int, ...], str]


@dataclass(frozen=True, eq=False)
class Comparison:
    """One column of the rows of one field, and the `archives` that may hold them."""

    dataset: Dataset
    archives: list[Contents]


def take_stock(
    archives: Sequence[Contents], sets: Sequence[Path], selection: Selection, stokes: str
) -> tuple[list[Comparison], list[Loss]]:
    """Only the `selection` counts, and only those `stokes` unless they are empty."""
    check_terms(files := open_files(sets), selection)
    within = within_timerange(files, selection.timerange)
    chosen = [(file, runs) for file in within if len(runs := rows_of(file, selection))]
    if not chosen:
        raise DataError(f"The selection leaves no rows. {contents(files)} Choose among those.")
    losses = [loss for file in files for loss in _in_danger(file.path, archives)]
    exports = [file for file, _ in chosen if _is_stranger(file.path, archives)]
    losses += [_not_the_original(file.path) for file in exports]
    chosen = [pair for pair in chosen if pair[0] not in exports]

    mixed = [a for a in archives if a.model.keeps_bins() and not a.model.keeps_frequencies]
    losses += map(_not_comparable, mixed)
    each = {a: set(_places(a, chosen, selection.data_column)) for a in archives if a not in mixed}
    # The sets are read once for each centre and frame that they have been put in.
    moved = {archive: _as_read(archive) for archive in each}
    alike = ({a: each[a] for a in each if moved[a] == to} for to in dict.fromkeys(moved.values()))
    groups = (group for some in alike for group in _linked(some))
    found = (_comparison(*group, dict(chosen), selection, stokes) for group in groups)
    comparisons = list(filter(None, found))
    for file, runs in () if mixed else chosen:
        losses += _unread(file, runs, archives, comparisons, not selection.data_column)
    return comparisons, losses


def _places(
    archive: Contents, chosen: list[tuple[File, RowRanges]], column: str
) -> Iterator[_Place]:
    """Of the sets that have its field at any of its times."""
    origin, (start, end) = archive.metadata.origin, time_span(archive)
    recorded = dict(zip((Path(path).name for path in origin.paths), origin.columns, strict=False))
    for file, runs in chosen:
        during = runs[(runs.time > start - SAME_TIME) & (runs.time < end + SAME_TIME)]
        fields = [n for n in np.unique(runs.field).tolist() if _is_its_field(archive, file, n)]
        if not len(during := during[np.isin(during.field, fields)]):
            continue
        row, usual = int(during.start[0]), recorded.get(file.path.name, (*origin.columns, "")[0])
        try:
            read = data_column(file.path, column or usual, row)
        except DataError:
            # A copy that was split from the original has its values in DATA.
            read = data_column(file.path, column, row)
        yield file, tuple(fields), read


def _linked(each: dict[Contents, set[_Place]]) -> list[tuple[list[Contents], set[_Place]]]:
    """Archives that share a place are compared together, so that it is read only once."""
    groups: list[tuple[list[Contents], set[_Place]]] = []
    for archive, places in each.items():
        if places:
            met = [group for group in groups if group[1] & places]
            groups = [group for group in groups if not group[1] & places]
            members = [member for group in met for member in group[0]]
            groups.append(([*members, archive], places.union(*(group[1] for group in met))))
    return groups


def _is_its_field(archive: Contents, file: File, number: int) -> bool:
    observation = archive.metadata.observation
    with suppress(DataError):
        pointing = read_pointing(file.path, number, file.fields[number])
        followed = not pointing.motion or pointing.name == observation.field
        return followed and same_centre(archive.metadata.stored_centre, pointing.centre)
    return False


def _comparison(
    archives: list[Contents],
    places: set[_Place],
    rows: dict[File, RowRanges],
    selection: Selection,
    stokes: str,
) -> Comparison | None:
    fields = {file: numbers for file, numbers, _ in places}
    chosen = [(f, runs[np.isin(runs.field, fields[f])]) for f, runs in rows.items() if f in fields]
    setups = [file.setups[d] for file, runs in chosen for d in np.unique(runs.description)]
    kept = "".join(archive.metadata.stokes for archive in archives)
    wanted = (plane for plane in PLANES if plane in (stokes or PLANES) + kept)
    planes = "".join(plane for plane in wanted if any(setup.hands(plane) for setup in setups))
    if not (archives := [a for a in archives if {*a.metadata.stokes} & {*planes}]):
        return None
    columns = {file.path: column for file, _, column in sorted(places, key=lambda place: place[2])}
    dataset = dataset_of(chosen, columns, selection, planes, [])
    return Comparison(as_archived(dataset, archives[0]), archives)


def as_archived(dataset: Dataset, archive: Contents) -> Dataset:
    """With the centre and the frame that --centre and --frame gave that `archive`."""
    centre, frame = _as_read(archive)
    dataset = dataset.rephased(centre) if centre else dataset
    return in_frame(dataset, frame) if frame else dataset


def _as_read(archive: Contents) -> tuple[Direction | None, str | None]:
    origin, observation = archive.metadata.origin, archive.metadata.observation
    frame = observation.spectral_frame if origin.resampled else None
    return observation.centre if origin.centre else None, frame


def _unread(
    file: File,
    runs: RowRanges,
    archives: Sequence[Contents],
    comparisons: list[Comparison],
    all_columns: bool,
) -> Iterator[Loss]:
    """What no comparison will read of some `runs`."""
    columns, taken = dict[str, None](), np.zeros(len(runs), bool)
    for dataset in (comparison.dataset for comparison in comparisons):
        for source, some in zip(dataset.sources, dataset.runs, strict=True):
            if source.path == file.path:
                columns[source.column] = None
                taken |= np.isin(runs.start, some.start)
    left, read = runs[~taken], sorted(set(runs.field[taken].tolist()))
    each = ((n, left[left.field == n]) for n in np.unique(left.field).tolist())
    lost = {number: rows for number, rows in each if has_unflagged(file.path, rows)}
    known = [n for n in lost if any(_is_its_field(archive, file, n) for archive in archives)]
    if others := {number: file.fields[number] for number in lost if number not in known}:
        yield _other_fields(file.path, others, read)
    if times := [lost[number].time for number in known if number not in read]:
        span = format_times(min(map(np.min, times)), max(map(np.max, times)))
        yield Loss(
            kind="data",
            what=f"No archive given holds any of the times of {file.path}, {span}.",
            remedy="It may be another night: give its own archive, or compress it.",
            timerange=span,
        )
    if descriptions := {d for n in read if n in lost for d in lost[n].description.tolist()}:
        windows = named(map(str, sorted({file.setups[d].window for d in descriptions})))
        yield Loss(
            kind="data",
            what=f"No Stokes plane can be made of window(s) {windows} of {file.path}.",
            remedy="No archive can hold those data. If they are not wanted, give check --spw.",
        )
    if all_columns and read and (unkept := other_columns(file.path, runs[taken], [*columns])):
        yield Loss(
            kind="data",
            what=f"{file.path} has other visibilities in {named(unkept)} than in {named(columns)}, "
            "and no archive given holds those.",
            remedy=f"Compress with --data-column {unkept[0]}, and check both archives. If they are "
            f"not wanted, give check --data-column {next(iter(columns))}.",
        )


def _other_fields(path: Path, fields: dict[int, str], read: list[int]) -> Loss:
    listed = field_list(dict(list(fields.items())[:_MOST_NAMED]))
    listed += f" and {len(fields) - _MOST_NAMED} more" * (len(fields) > _MOST_NAMED)
    waiver = f" If they are not wanted, give check --field {','.join(map(str, read))}."
    return Loss(
        kind="data",
        what=f"No archive given is of field{'s' * (len(fields) > 1)} {listed} of {path}.",
        remedy="Give their archives too, or compress each with --field." + waiver * bool(read),
    )


def _is_stranger(path: Path, archives: Sequence[Contents]) -> bool:
    """Whether it is an export that none of the `archives` was itself made from."""
    known = {digest for archive in archives for digest in archive.metadata.origin.fingerprints}
    return is_export(path) and fingerprint(path, "DATA") not in known


def _not_the_original(path: Path) -> Loss:
    return Loss(
        kind="data",
        what=f"{path} is an export, and not the original. It holds only what an archive does, so "
        "it cannot show what was lost.",
        remedy="Give the set that the archive was made from.",
    )


def _not_comparable(archive: Contents) -> Loss:
    return Loss(
        kind="data",
        what=f"{archive.name} has lost its visibilities' times and channels, as "
        f"{archive.metadata.sensing} does, so it cannot be compared with a set.",
        remedy="Compress with --sensing auto.",
    )


def _in_danger(path: Path, archives: Sequence[Contents]) -> Iterator[Loss]:
    for archive in archives:
        if archive.path.resolve().is_relative_to(path.resolve()):
            what = f"{archive.path} lies within {path}, and would be deleted with it."
            yield Loss(kind="data", what=what, remedy="Move it out.")
