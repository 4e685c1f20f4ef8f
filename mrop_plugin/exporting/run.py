"""From an archive to a Measurement Set on the disk."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from mrop_plugin import __version__
from mrop_plugin.archive.codecs.tracks import ROW_STEPS
from mrop_plugin.archive.contents import Contents
from mrop_plugin.core import progress
from mrop_plugin.core.block import Block
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.stokes import held_by
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_angle
from mrop_plugin.core.warnings import Message, across_planes
from mrop_plugin.core.weighting import Reweighting
from mrop_plugin.exporting.header import details_of, header_of
from mrop_plugin.exporting.result import ExportResult
from mrop_plugin.exporting.rows import Arrangement
from mrop_plugin.exporting.visibilities import restored_blocks
from mrop_plugin.io.ms import create
from mrop_plugin.io.ms.centres import require_model_centre
from mrop_plugin.io.ms.replacing import require_only_an_export
from mrop_plugin.operators.opening import OpenBand, open_bands
from mrop_plugin.operators.unsolved import Unsolved, find_unsolved
from mrop_plugin.products.gain_file import GainFile
from mrop_plugin.products.model import SkyModel, read_model
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers


def export_archive(
    contents: Contents,
    out: Path,
    model: Sequence[Path],
    gain_file: Path | None,
    workers: Workers,
    overwrite: bool,
) -> ExportResult:
    path, metadata, skies = contents.path, contents.metadata, read_model(model) if model else {}
    gains = GainFile.read(gain_file).gains if gain_file else None
    models_read = [image.path for sky in skies.values() for image in (*sky.bands, *sky.terms)]
    skies = {plane: sky for plane, sky in skies.items() if plane in metadata.stokes}
    _check(contents, skies, bool(model))
    outputs = Outputs([path, *models_read, *filter(None, [gain_file])])
    outputs.claim(out, overwrite, require_only_an_export)
    if unused := bool(skies and contents.model.stores == "visibilities"):
        skies = {}
    details, stokes = details_of(contents), metadata.stokes
    hands = header_of(contents, details, ()).hands
    size = sum(_size(contents, number, len(hands)) for number in range(len(metadata.bands)))
    waiting = 0 if contents.model.keeps_bins() else 8 * len(skies)  # the model's visibilities
    size += waiting * sum(math.prod(shape) for band in metadata.bands for shape in band.blocks)
    create.require_space(out, size, "free some space, or choose another --out")

    with (
        outputs,
        outputs.new(out) as hidden,
        closing(DiskCache(out, workers.cache_bytes)) as disk_cache,
    ):
        unsolved = {plane: find_unsolved(contents.plane(plane), gains) for plane in stokes}
        planes = {
            plane: _opened(contents.plane(plane), gains, flags, disk_cache, workers)
            for plane, flags in unsolved.items()
        }
        bare = {
            plane: _kept_in_corners(bands) for plane, bands in planes.items() if plane not in skies
        }
        warnings = [*contents.left_out]
        warnings += [text for sky in skies.values() for text in sky.warnings]
        warnings += across_planes({p: _losses(bands, bare.get(p)) for p, bands in planes.items()})
        warnings += across_planes({plane: flags.warnings for plane, flags in unsolved.items()})
        warnings += _gaps(contents, hands)
        edges = (
            min(band.low for band in metadata.live_bands),
            max(band.high for band in metadata.live_bands),
        )
        warnings += gains.warnings_for(*edges) if gains else ()
        warnings += ["The archive holds exact visibilities, so --model is not used."] * unused
        header = header_of(contents, details, [*_history(contents, skies, gain_file), *warnings])
        steps = [band.uvw_step or (0, 0, 0) for band in metadata.live_bands]
        numbers = np.array([antenna.number for antenna in details.antennas], np.int32)
        slack = 1.01 * ROW_STEPS * np.max(steps, axis=0)
        arranged = Arrangement(header.windows, numbers, slack, hands, stokes)
        predictors = {
            p: partial(sky.visibilities, threads=workers.threads) for p, sky in skies.items()
        }
        unflagged = dict.fromkeys(stokes, 0)

        def counted(band: OpenBand, plane: str) -> Iterator[Block]:
            for block in restored_blocks(band, predictors.get(plane), disk_cache, workers):
                unflagged[plane] += int(np.count_nonzero(block.weights))
                yield block

        blocks = {counted(band, plane): plane for plane, bands in planes.items() for band in bands}
        total, count = sum(band.summary.layout.samples for band in planes[stokes[0]]), 0

        def written() -> Iterator[create.Rows]:
            nonlocal count
            done = 0
            for rows in arranged.rows(blocks):
                yield rows
                count, done = count + len(rows.time), done + int(rows.weights.any(axis=2).sum())
                progress.report("Writing", min(done, total), total)

        create.create_set(hidden, header, written(), weight_spectrum=True)
    return ExportResult(
        path=out,
        archive=path,
        models=tuple(band.path for sky in skies.values() for band in sky.bands),
        gains=gain_file,
        rows=count,
        windows=len(header.windows),
        channels=sum(len(window.frequencies) for window in header.windows),
        correlations=header.hands,
        visibilities=unflagged[stokes[0]],
        bytes=sum(file.stat().st_size for file in out.rglob("*") if file.is_file()),
        corner_amplitude=min(bare.values(), default=None),
        stokes=stokes,
        warnings=tuple(warnings),
    )


def _opened(
    plane: Contents,
    gains: Gains | None,
    unsolved: Unsolved,
    disk_cache: DiskCache,
    workers: Workers,
) -> list[OpenBand]:
    metadata, flags = plane.metadata, None
    if unsolved.gains and plane.model.keeps_bins():
        flags = Reweighting(metadata.fov, metadata.weighting, gains=unsolved.gains)
    bands = open_bands(plane, workers, flags)
    if not (opened := [band.cached(disk_cache).calibrated(gains) for band in bands]):
        raise DataError(f"The gains flag all the data of {plane.path}: give other --gains.")
    return opened


def _check(contents: Contents, skies: dict[str, SkyModel], modelled: bool) -> None:
    metadata = contents.metadata
    if modelled and not skies:
        raise DataError(
            f"--model has none of the Stokes planes of {contents.path}: give a model of "
            f"{named(metadata.stokes)}."
        )
    if not contents.model.keeps_frequencies:
        holds = "an image" if contents.model.stores == "image" else "averages with no channels"
        raise OptionError(
            f"{contents.path} is a {metadata.sensing} archive, which holds only {holds}: no "
            "Measurement Set can be made of it. Compress with --sensing auto to keep that open."
        )
    for band in (band for sky in skies.values() for band in sky.bands):
        centre, remedy = metadata.observation.centre, "give a model of this field"
        require_model_centre(band.path, band.centre, band.cell, str(contents.path), centre, remedy)


def _size(contents: Contents, band: int, hands: int) -> int:
    """About what a band adds to the set."""
    rows = sum(shape[0] for shape in contents.metadata.bands[band].blocks)
    return create.stored_bytes(rows, len(contents.frequencies(band)), hands, weight_spectrum=True)


def _kept_in_corners(bands: Sequence[OpenBand]) -> float:
    """The least part of its peak that a source keeps, if bins' means stand in for visibilities."""
    responses = [(band.summary.response, band.sampling.coverage.fov) for band in bands]
    return min(response.worst(fov) if response else 1.0 for response, fov in responses)


def _losses(bands: Sequence[OpenBand], kept: float | None) -> Iterator[str]:
    metadata = bands[0].contents.metadata
    if kept is not None and kept < 0.9995:
        yield Message(
            "With no --model, all the samples of a bin get its mean, which smears the "
            "field's edges: a source in a corner loses {:.1%} of its peak, and one half as "
            "far out about {:.1%}. To restore them, give --model the prefix of `image`.",
            1 - kept,
            (1 - kept) / 4,
        )
    if kept is not None and any(
        band.sampling.gains and band.sampling.coverage.average for band in bands
    ):
        yield (
            "With no --model, gains that change within a bin are only partly taken out: give "
            "--model the prefix of `selfcal`."
        )
    if any(band.model.folded_power() for band in bands):
        yield Message(
            "The archive is projected, so each sample holds a share of all the others' "
            "residuals. Image the set with the archive's own weights ({}), which give a noise "
            "factor of {:.2f}; others give more. Its WEIGHT is the original's, and "
            "understates the noise. Do not flag or calibrate it.",
            metadata.weighting,
            metadata.noise_factor,
        )
        if kept is not None:
            yield (
                "With no --model, projection spreads the sky itself over all the samples, like "
                "noise, which limits the dynamic range: give --model the prefix of `image`."
            )
    held = sum(band.summary.layout.samples for band in bands)
    if held < (read := sum(band.record.visibilities for band in bands)):
        yield Message(
            "The archive kept only {:,} of {:,} usable visibilities: the rest are lost.", held, read
        )


def _gaps(contents: Contents, hands: Sequence[str]) -> Iterator[str]:
    """What the set must say, though the archive does not."""
    metadata = contents.metadata
    fed = [hand for hand in hands if {*held_by([hand])} & {*metadata.stokes}]
    filled = held_by(fed)
    if metadata.stokes != "I" and (lacking := named(p for p in filled if p not in metadata.stokes)):
        yield f"The archive does not keep Stokes {lacking}, which the set holds as zero."
    if flagged := named(hand for hand in hands if hand not in fed):
        yield f"{flagged} are wholly flagged, so image only Stokes {named(filled)} from the set."
    if metadata.details is None:
        yield (
            "The archive does not record intervals, scans, spectral windows, feeds or mounts, so "
            "they are guessed, and the hands are called XX and YY."
        )
    if not any(map(math.fsum, metadata.observation.positions)):
        yield "The archive does not record the antennas' positions, which CASA needs: they are 0."


def _history(contents: Contents, skies: dict[str, SkyModel], gains: Path | None) -> Iterator[str]:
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
        f"It holds Stokes {named(metadata.stokes)} as {metadata.sensing}, averaged over "
        f"{average:g} uv cells of a field of {format_angle(grid.field_of_view)}, with weights "
        f"{metadata.weighting} and a noise factor of {metadata.noise_factor:.3f}."
    ) + " Both hands here hold Stokes I." * (metadata.stokes == "I")
    if skies:
        names = (band.path.name for sky in skies.values() for band in sky.bands)
        yield f"The model is {', '.join(names)}."
    if gains:
        yield f"The data and the weights are calibrated with the gains in {gains.name}."
