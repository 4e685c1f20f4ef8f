"""From an archive to a Measurement Set on the disk."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.archive.codecs.tracks import ROW_STEPS
from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.selecting import kept_of
from mrop_plugin.core import progress
from mrop_plugin.core.block import Block, baseline_antennas
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.kept import Kept
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.warnings import across_planes, across_pointings
from mrop_plugin.core.weighting import Reweighting
from mrop_plugin.exporting import remarks
from mrop_plugin.exporting.header import header_of
from mrop_plugin.exporting.models import models_for
from mrop_plugin.exporting.mosaic import Fields
from mrop_plugin.exporting.result import ExportResult
from mrop_plugin.exporting.rows import Arrangement
from mrop_plugin.exporting.visibilities import restored_blocks
from mrop_plugin.io.ms import create
from mrop_plugin.io.ms.replacing import require_only_an_export
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.io.ms.subtables import Header
from mrop_plugin.operators.opening import OpenBand, cost_of, open_bands
from mrop_plugin.operators.restoring import Predictor, at_points, corrected, subtracted
from mrop_plugin.operators.unsolved import find_unsolved
from mrop_plugin.products.gain_file import GainFile
from mrop_plugin.products.model import SkyModel, files_of, read_model
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers

# Flagged rows are added until every time has every baseline, unless that would multiply the rows
# by more than this, as where a set was averaged by baseline.
_MOST_FILLED = 5
_SPECTRA = 2  # WEIGHT_SPECTRUM and SIGMA_SPECTRUM
_LEAST_MEMORY = 50e6  # bytes, for each pointing of a mosaic


class _NothingLeft(DataError):
    """The selection or the gains leave none of a pointing's data."""


@dataclass(frozen=True)
class Wanted:
    """What is to be done to the data on their way out."""

    model: Sequence[Path]
    subtract: Sequence[Path]
    gains: Path | None
    chosen: Selection


@dataclass(frozen=True, eq=False)
class _Plane:
    """One Stokes plane, ready to be written. What `less` predicts is taken out last."""

    bands: list[OpenBand]
    model: Predictor | None
    less: Predictor | None
    warnings: list[str]

    @property
    def corner_amplitude(self) -> float | None:
        return None if self.model else remarks.kept_in_corners(self.bands)


@dataclass(frozen=True, eq=False)
class _Field:
    """One pointing, ready to be written."""

    contents: Contents
    planes: Mapping[str, _Plane]
    arranged: Arrangement
    size: int  # about the bytes that it needs
    warnings: list[str]


def export_archive(
    pointings: Sequence[Contents], out: Path, wanted: Wanted, workers: Workers, overwrite: bool
) -> ExportResult:
    contents, stokes = pointings[0], pointings[0].metadata.stokes
    given = [read_model(paths) if paths else {} for paths in (wanted.model, wanted.subtract)]
    gains = GainFile.read(wanted.gains).gains if wanted.gains else None
    models = []
    for pointing in pointings:
        _require_channels(pointing)
        options = zip(given, ("--model", "--subtract"), strict=True)
        models.append([models_for(pointing, skies, stokes, option) for skies, option in options])
    read = contents.path, *files_of(given[0]), *files_of(given[1]), wanted.gains
    outputs = Outputs(filter(None, read))
    outputs.claim(out, overwrite, require_only_an_export)
    kept, guesses = kept_of(pointings, wanted.chosen)
    headers, numbers = zip(*map(header_of, pointings), strict=True)
    mosaic = Fields.of(headers) if len(pointings) > 1 else None
    header, (skies, less) = mosaic.header if mosaic else headers[0], models[0]
    skies = {} if contents.model.stores == "visibilities" else skies
    # The pointings may take turns, so each holds some rows all the while.
    workers = (
        replace(workers, memory=max(workers.memory / len(pointings), _LEAST_MEMORY))
        if mosaic
        else workers
    )

    with outputs, closing(DiskCache(out, workers.cache_bytes)) as disk_cache:
        fields, emptied = dict[int, _Field](), list[DataError]()
        for number, pointing in enumerate(pointings):
            own = replace(header, windows=headers[number].windows, periods=headers[number].periods)
            pads = mosaic.antennas[number][numbers[number]] if mosaic else numbers[number]
            how = kept.get(pointing.key), wanted.chosen, disk_cache, workers
            added, taken = models[number]
            try:
                fields[number] = _field(pointing, own, pads, added, taken, gains, *how)
            except _NothingLeft as error:
                emptied.append(error)
        if not fields:
            raise emptied[0]
        size = sum(field.size for field in fields.values())
        create.require_space(out, size, "free some space, or choose another --out")
        warnings = across_pointings({f.contents.name: f.warnings for f in fields.values()})
        warnings += [*guesses, *[f"Nothing is left of {len(emptied)} pointing(s)."] * bool(emptied)]
        history = remarks.history(contents, skies, less, wanted.gains, wanted.chosen)
        header = replace(header, history=[*history, *warnings])
        with outputs.new(out) as hidden:
            rows, unflagged = _write(hidden, header, mosaic, fields, disk_cache, workers)
    amplitudes = (p.corner_amplitude for field in fields.values() for p in field.planes.values())
    return ExportResult(
        path=out,
        archive=contents.path,
        models=tuple(band.path for sky in skies.values() for band in sky.bands),
        subtracted=tuple(band.path for sky in less.values() for band in sky.bands),
        gains=wanted.gains,
        rows=rows,
        windows=len(header.windows),
        channels=sum(len(window.frequencies) for window in header.windows),
        correlations=header.hands,
        visibilities=unflagged,
        bytes=sum(file.stat().st_size for file in out.rglob("*") if file.is_file()),
        corner_amplitude=min((each for each in amplitudes if each is not None), default=None),
        stokes=stokes,
        warnings=tuple(warnings),
    )


def _field(
    contents: Contents,
    header: Header,
    numbers: np.ndarray,
    skies: Mapping[str, SkyModel],
    less: Mapping[str, SkyModel],
    gains: Gains | None,
    *how: Any,
) -> _Field:
    """`numbers` are as `Arrangement` takes them, and `how` is the rest that `_prepared` does."""
    bands, stokes = contents.metadata.live_bands, contents.metadata.stokes
    if unused := bool(skies and contents.model.stores == "visibilities"):
        skies = {}
    planes = {
        p: _prepared(contents.plane(p), skies.get(p), less.get(p), gains, *how) for p in stokes
    }
    baselines, growth = _regular_rows(planes, numbers)
    waiting = 0 if contents.model.keeps_bins() else len(skies)
    low, high = min(band.low for band in bands), max(band.high for band in bands)
    warnings = [
        *contents.left_out,
        *(text for sky in (*skies.values(), *less.values()) for text in sky.warnings),
        *across_planes({name: plane.warnings for name, plane in planes.items()}),
        *remarks.gaps(contents, header.hands),
        *[remarks.IRREGULAR] * (baselines is None),
        *(gains.warnings_for(low, high) if gains else ()),
        *["The archive holds exact visibilities, so --model is not used."] * unused,
    ]
    slack = 1.01 * ROW_STEPS * np.max([band.uvw_step or (0, 0, 0) for band in bands], axis=0)
    arranged = Arrangement(header, numbers, slack, stokes, baselines)
    size = _size(contents, len(header.hands), growth, waiting)
    return _Field(contents, planes, arranged, size, warnings)


def _prepared(
    plane: Contents,
    sky: SkyModel | None,
    less: SkyModel | None,
    gains: Gains | None,
    kept: Kept | None,
    chosen: Selection,
    disk_cache: DiskCache,
    workers: Workers,
) -> _Plane:
    asked = Reweighting(plane.metadata.fov, plane.metadata.weighting, kept=kept)
    unsolved = find_unsolved(plane, gains, asked if kept else None)
    asked = replace(asked, gains=unsolved.gains if plane.model.keeps_bins() else None)
    opened = open_bands(plane, workers, asked if asked.drops else None)
    if not (bands := [band.cached(disk_cache).calibrated(gains) for band in opened]):
        if kept:
            raise _NothingLeft(f"No bin of {plane.path} is left whole by {chosen}: allow more.")
        raise _NothingLeft(f"The gains flag all the data of {plane.path}: give other --gains.")
    bands = [corrected(band, disk_cache, workers) for band in bands]
    model, taken = (
        partial(each.visibilities, threads=workers.threads) if each else None
        for each in (sky, less)
    )
    # A model of the whole sky leaves the least in the bins, so the other is then taken out last.
    if taken and not (sky and not sky.bands[0].partial):
        bands, taken = [subtracted(b, at_points(taken), disk_cache, workers) for b in bands], None
    ready = _Plane(bands, model, taken, [])
    ready.warnings.extend([*remarks.losses(bands, ready.corner_amplitude), *unsolved.warnings])
    ready.warnings.extend(cost_of(chosen, [band.summary for band in bands], plane) if kept else ())
    return ready


def _regular_rows(
    planes: Mapping[str, _Plane], numbers: np.ndarray
) -> tuple[np.ndarray | None, float]:
    """The new set's (2, baseline), if all times are to have them; and how that multiplies rows."""
    bands = [band for plane in planes.values() for band in plane.bands]
    cadences = [band.summary.cadence for band in bands]
    ends = baseline_antennas(np.flatnonzero(sum(cadence.rows for cadence in cadences)))
    if (asked := bands[0].sampling.imaging.reweighting) and asked.kept:
        ends = ends[:, asked.kept.baselines[ends[0], ends[1]]]
    pairs = np.hstack([np.sort(pads[ends], axis=0) for pads in np.unique(numbers, axis=0)])
    baselines = np.unique(pairs, axis=1)
    fullest = max(cadences, key=lambda cadence: cadence.rows.sum())
    growth = len(fullest.times) * baselines.shape[1] / fullest.rows.sum()
    return (baselines, max(growth, 1)) if growth <= _MOST_FILLED else (None, 1.0)


def _write(
    path: Path,
    header: Header,
    mosaic: Fields | None,
    fields: Mapping[int, _Field],
    disk_cache: DiskCache,
    workers: Workers,
) -> tuple[int, int]:
    """Returns the rows, and the first plane's unflagged visibilities."""
    firsts, count, unflagged = [f.planes[f.arranged.stokes[0]] for f in fields.values()], 0, 0
    summaries = (band.summary for plane in firsts for band in plane.bands)
    total = sum(summary.left or summary.layout.samples for summary in summaries)

    def counted(band: OpenBand, plane: _Plane) -> Iterator[Block]:
        nonlocal unflagged
        for block in restored_blocks(band, plane.model, plane.less, disk_cache, workers):
            unflagged += int(np.count_nonzero(block.weights)) * (plane in firsts)
            yield block

    def rows_of(field: _Field) -> Iterator[create.Rows]:
        planes = field.planes.items()
        return field.arranged.rows({counted(b, p): name for name, p in planes for b in p.bands})

    def written() -> Iterator[create.Rows]:
        nonlocal count
        each = {number: rows_of(field) for number, field in fields.items()}
        for rows in mosaic.rows(each) if mosaic else each[0]:
            yield rows
            count += len(rows.time)
            progress.report("Writing", min(unflagged, total - 1), total)
        progress.report("Writing", total, total)

    create.create_set(path, header, written(), _SPECTRA)
    return count, unflagged


def _require_channels(contents: Contents) -> None:
    if not contents.model.keeps_frequencies:
        holds = "an image" if contents.model.stores == "image" else "averages with no channels"
        raise OptionError(
            f"{contents.path} is a {contents.metadata.sensing} archive, which holds only {holds}: "
            "no Measurement Set can be made of it. Compress with --sensing auto to keep that open."
        )


def _size(contents: Contents, hands: int, growth: float, waiting: int) -> int:
    """About the bytes of the set, and of the visibilities of so many models that are `waiting`."""
    size = 0
    for number, band in enumerate(contents.metadata.bands):
        rows = round(growth * sum(shape[0] for shape in band.blocks))
        size += create.stored_bytes(rows, len(contents.frequencies(number)), hands, _SPECTRA)
        size += 8 * waiting * sum(map(math.prod, band.blocks))
    return size
