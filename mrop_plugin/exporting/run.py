"""From an archive to a Measurement Set on the disk."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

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
from mrop_plugin.core.warnings import across_planes
from mrop_plugin.core.weighting import Reweighting
from mrop_plugin.exporting import remarks
from mrop_plugin.exporting.header import header_of
from mrop_plugin.exporting.models import models_for
from mrop_plugin.exporting.result import ExportResult
from mrop_plugin.exporting.rows import Arrangement
from mrop_plugin.exporting.visibilities import restored_blocks
from mrop_plugin.io.ms import create
from mrop_plugin.io.ms.replacing import require_only_an_export
from mrop_plugin.io.ms.selection import Selection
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


def export_archive(
    contents: Contents, out: Path, wanted: Wanted, workers: Workers, overwrite: bool
) -> ExportResult:
    metadata, stokes = contents.metadata, contents.metadata.stokes
    given = [read_model(paths) if paths else {} for paths in (wanted.model, wanted.subtract)]
    gains = GainFile.read(wanted.gains).gains if wanted.gains else None
    _require_channels(contents)
    skies, less = map(partial(models_for, contents), given, [stokes] * 2, ("--model", "--subtract"))
    read = contents.path, *files_of(given[0]), *files_of(given[1]), wanted.gains
    outputs = Outputs(filter(None, read))
    outputs.claim(out, overwrite, require_only_an_export)
    (kept, guesses), (header, numbers) = kept_of([contents], wanted.chosen), header_of(contents)
    if unused := bool(skies and contents.model.stores == "visibilities"):
        skies = {}

    with outputs, closing(DiskCache(out, workers.cache_bytes)) as disk_cache:
        how = gains, kept.get(contents.path), wanted.chosen, disk_cache, workers
        planes = {p: _prepared(contents.plane(p), skies.get(p), less.get(p), *how) for p in stokes}
        baselines, growth = _regular_rows(planes, numbers)
        waiting = 0 if contents.model.keeps_bins() else len(skies)
        size = _size(contents, len(header.hands), growth, waiting)
        create.require_space(out, size, "free some space, or choose another --out")

        low, high = (
            min(b.low for b in metadata.live_bands),
            max(b.high for b in metadata.live_bands),
        )
        warnings = [
            *contents.left_out,
            *(text for sky in (*skies.values(), *less.values()) for text in sky.warnings),
            *across_planes({name: plane.warnings for name, plane in planes.items()}),
            *guesses,
            *remarks.gaps(contents, header.hands),
            *[remarks.IRREGULAR] * (baselines is None),
            *(gains.warnings_for(low, high) if gains else ()),
            *["The archive holds exact visibilities, so --model is not used."] * unused,
        ]
        history = remarks.history(contents, skies, less, wanted.gains, wanted.chosen)
        header = replace(header, history=[*history, *warnings])
        steps = [band.uvw_step or (0, 0, 0) for band in metadata.live_bands]
        slack = 1.01 * ROW_STEPS * np.max(steps, axis=0)
        with outputs.new(out) as hidden:
            arranged = Arrangement(header, numbers, slack, stokes, baselines)
            rows, unflagged = _write(hidden, arranged, planes, disk_cache, workers)
    amplitudes = (plane.corner_amplitude for plane in planes.values())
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
            raise DataError(f"No bin of {plane.path} is left whole by {chosen}: allow more.")
        raise DataError(f"The gains flag all the data of {plane.path}: give other --gains.")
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
    arranged: Arrangement,
    planes: Mapping[str, _Plane],
    disk_cache: DiskCache,
    workers: Workers,
) -> tuple[int, int]:
    """Returns the rows, and the first plane's unflagged visibilities."""
    first, count, unflagged = planes[arranged.stokes[0]], 0, 0
    total = sum(band.summary.left or band.summary.layout.samples for band in first.bands)

    def counted(band: OpenBand, plane: _Plane) -> Iterator[Block]:
        nonlocal unflagged
        for block in restored_blocks(band, plane.model, plane.less, disk_cache, workers):
            unflagged += int(np.count_nonzero(block.weights)) * (plane is first)
            yield block

    def written() -> Iterator[create.Rows]:
        nonlocal count
        bands = {counted(band, p): name for name, p in planes.items() for band in p.bands}
        for rows in arranged.rows(bands):
            yield rows
            count += len(rows.time)
            progress.report("Writing", min(unflagged, total - 1), total)
        progress.report("Writing", total, total)

    create.create_set(path, arranged.header, written(), _SPECTRA)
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
