"""From an archive to a Measurement Set on the disk."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from mrop_plugin import __version__, progress
from mrop_plugin.archive.contents import Contents, read_contents
from mrop_plugin.coverage.tracks import ROW_STEPS
from mrop_plugin.errors import OptionError, OutputError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.exporting.header import PROJECT, guessed_details, header_of
from mrop_plugin.exporting.result import ExportResult
from mrop_plugin.exporting.rows import Arrangement
from mrop_plugin.exporting.samples import restored_blocks
from mrop_plugin.ms import create
from mrop_plugin.ms.centres import require_model_centre
from mrop_plugin.ms.metadata import read_project
from mrop_plugin.operators.opening import OpenBand, open_band
from mrop_plugin.products.gain_file import GainFile
from mrop_plugin.products.model import SkyModel, read_model
from mrop_plugin.shelf import Shelf
from mrop_plugin.units import format_angle


def export_archive(
    path: Path,
    out: Path,
    model: Sequence[Path],
    gain_file: Path | None,
    workers: Workers,
    overwrite: bool,
) -> ExportResult:
    contents = read_contents(path)
    metadata, sky = contents.metadata, read_model(model) if model else None
    gains = GainFile.read(gain_file).gains if gain_file else None
    _check(contents, sky, out)
    if unused := bool(sky and contents.model.stored_as.keeps_samples):
        sky = None
    live = [number for number, record in enumerate(metadata.bands) if record.blocks]
    size = sum(_size(contents, number) for number in live)
    size += 8 * sum(math.prod(own) for band in metadata.bands for own in band.blocks) * bool(sky)
    create.check_destination(out, overwrite, size, "free some space, or choose another --out")
    details = metadata.details or guessed_details(contents)

    with closing(Shelf(out)) as shelf:
        bands = [open_band(contents, n, workers).shelved(shelf).calibrated(gains) for n in live]
        kept = _kept_in_corners(bands) if sky is None else None
        warnings = [*(sky.warnings if sky else ()), *_losses(contents, bands, kept)]
        warnings += ["The archive holds exact visibilities, so --model is not used."] * unused
        header = header_of(contents, details, [*_history(contents, sky, gain_file), *warnings])
        steps = [band.record.uvw_step or (0, 0, 0) for band in bands]
        numbers = np.array([own.number for own in details.antennas], np.int32)
        arranged = Arrangement(header.windows, numbers, 1.01 * ROW_STEPS * np.max(steps, axis=0))
        predict = partial(sky.visibilities, threads=workers.threads) if sky else None
        blocks = [restored_blocks(band, predict, out, workers) for band in bands]
        total, count = sum(band.sampling.layout.samples for band in bands), 0

        def written() -> Iterator[create.Rows]:
            nonlocal count
            done = 0
            for rows in arranged.rows(blocks):
                yield rows
                count, done = count + len(rows.time), done + int(np.count_nonzero(rows.weights))
                progress.report("Writing", done, total)

        create.create_set(out, header, written(), weight_spectrum=True)
    return ExportResult(
        path=out,
        archive=path,
        models=tuple(band.path for band in sky.bands) if sky else (),
        gains=gain_file,
        rows=count,
        windows=len(header.windows),
        channels=sum(len(window.frequencies) for window in header.windows),
        correlations=header.hands,
        visibilities=total,
        bytes=sum(file.stat().st_size for file in out.rglob("*") if file.is_file()),
        corner_amplitude=kept,
        warnings=tuple(warnings),
    )


def _check(contents: Contents, sky: SkyModel | None, out: Path) -> None:
    metadata = contents.metadata
    if not contents.model.keeps_frequencies:
        holds = "an image" if contents.model.stored_as.is_gridded else "averages with no channels"
        raise OptionError(
            f"{contents.path} is a {metadata.sensing} archive, which holds only {holds}: no "
            "Measurement Set can be made of it. Compress with --sensing auto to keep that open."
        )
    if (out / "table.dat").is_file() and read_project(out) != PROJECT:
        raise OutputError(
            f"{out} exists and is not an export. It may hold original data, so even --overwrite "
            "does not replace it: choose another --out, or delete it yourself."
        )
    for band in sky.bands if sky else ():
        centre, remedy = metadata.observation.centre, "give a model of this field"
        require_model_centre(band.path, band.centre, band.cell, str(contents.path), centre, remedy)


def _size(contents: Contents, band: int) -> int:
    """About what a band adds to the set."""
    rows = sum(shape[0] for shape in contents.metadata.bands[band].blocks)
    return create.stored_bytes(rows, len(contents.frequencies(band)), weight_spectrum=True)


def _kept_in_corners(bands: Sequence[OpenBand]) -> float:
    """The least part of its peak that a source keeps, if windows' means stand in for samples."""
    responses = [(band.sampling.response, band.sampling.coverage.field) for band in bands]
    return min(response.worst(field) if response else 1.0 for response, field in responses)


def _losses(contents: Contents, bands: Sequence[OpenBand], kept: float | None) -> Iterator[str]:
    metadata = contents.metadata
    if kept is not None and kept < 0.9995:
        yield (
            "With no --model, all the samples of a window get its mean, which smears the field's "
            f"edges: a source in a corner loses {1 - kept:.1%} of its peak, and one half as far "
            f"out about {(1 - kept) / 4:.1%}. To restore them, give --model the prefix of `image`."
        )
    if kept is not None and any(own.sampling.gains and own.sampling.table for own in bands):
        yield (
            "With no --model, gains that change within a window are only partly taken out: give "
            "--model the prefix of `selfcal`."
        )
    if any(band.model.folded_power() for band in bands):
        yield (
            f"The archive is projected, so each sample holds a share of all the others' residuals. "
            f"Image the set with the archive's own weights ({metadata.weighting}), which give a "
            f"noise factor of {metadata.noise_factor:.2f}; others give more. Its WEIGHT is the "
            "original's, and understates the noise. Do not flag or calibrate it."
        )
        if kept is not None:
            yield (
                "With no --model, projection spreads the sky itself over all the samples, like "
                "noise, which limits the dynamic range: give --model the prefix of `image`."
            )
    held = sum(band.sampling.layout.samples for band in bands)
    if held < (read := sum(band.record.visibilities for band in bands)):
        yield f"The archive kept only {held:,} of {read:,} usable visibilities: the rest are lost."
    if metadata.details is None:
        yield (
            "The archive does not record intervals, scans, spectral windows, feeds or mounts, so "
            "they are guessed, and the hands are called XX and YY."
        )
    if not any(map(math.fsum, metadata.observation.positions)):
        yield "The archive does not record the antennas' positions, which CASA needs: they are 0."


def _history(contents: Contents, sky: SkyModel | None, gains: Path | None) -> Iterator[str]:
    metadata, origin = contents.metadata, contents.metadata.origin
    yield (
        f"Written by mrop export (mrop-plugin {__version__}) from {contents.path.name}, an "
        f"archive whose checksum is {contents.checksum}. These are not the original visibilities."
    )
    read = ", ".join(f"{c} of {p}" for c, p in zip(origin.columns, origin.paths, strict=False))
    chosen = "".join(f", {name} {text}" for name, text in origin.selection.items() if text)
    yield f"The archive was made by {metadata.software} from {read or 'an accumulator'}{chosen}."
    grid, average = metadata.geometry, max(band.settings.average or 0 for band in metadata.bands)
    yield (
        f"It holds Stokes I as {metadata.sensing}, averaged over {average:g} uv cells of a field "
        f"of {format_angle(grid.field_of_view)}, with weights {metadata.weighting} and a noise "
        f"factor of {metadata.noise_factor:.3f}. Both hands here hold Stokes I."
    )
    if sky:
        yield f"The model is {', '.join(band.path.name for band in sky.bands)}."
    if gains:
        yield f"The data and the weights are calibrated with the gains in {gains.name}."
