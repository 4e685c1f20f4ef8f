"""The last step of `mrop image`: its files and its figures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrop_plugin import files
from mrop_plugin.compression.description import describe
from mrop_plugin.imaging.band_warnings import all_warnings, of_the_centre
from mrop_plugin.imaging.index import spectral_index
from mrop_plugin.imaging.job import BandImages, Job
from mrop_plugin.imaging.outputs import Check, Finished, Plane, Products, mfs_plane
from mrop_plugin.imaging.result import BandResult, ImageResult
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.products.fits import write_image
from mrop_plugin.products.model import term_path
from mrop_plugin.products.picture import Painter, Picture
from mrop_plugin.units import ARCSEC
from mrop_plugin.usara import SolverSettings
from mrop_plugin.usara.convolution import rms
from mrop_plugin.usara.gauge import limited_by_errors, robust_rms
from mrop_plugin.warning_texts import WIDE_BAND


def write_products(
    prefix: Path,
    job: Job,
    solver: SolverSettings,
    products: Products,
    images: Sequence[BandImages],
    sky: SpectralSky | None,
    checks: Sequence[Check | None] | None,
    resumed: int | None,
    paint: Painter,
) -> ImageResult:
    """`resumed` counts the cycles that checkpoints gave, if --resume asked for them."""
    joined, count = job.joined, len(images)
    planes = list(map(Plane, joined.metadata.bands, images, checks or [None] * count))
    mfs = mfs_plane(planes, joined, sky, products.shelf)
    mfs = replace(mfs, images=mfs.images.shelved(products.shelf))
    finished = products.finish(mfs)
    picture = _picture(job, finished, [mfs.images] if sky else images)
    png = paint(picture)
    paths = products.write(f"{prefix}-MFS" if count > 1 else str(prefix), mfs, finished)
    # Bands that were solved alone have points of their own, which no one list could hold.
    if sky or count == 1:
        paths |= products.write_points(str(prefix), mfs)
    overall = _band_result(mfs, finished, paths)
    bands = [overall] if count == 1 else []
    for number, plane in enumerate(planes if count > 1 else ()):
        stem = f"{prefix}-{number:04d}"
        own = products.finish(plane, None if plane.record.blocks else finished.beam)
        written = products.write(stem, plane, own) | products.write_points(stem, plane)
        bands.append(_band_result(plane, own, written))
        products.shelf.release()

    index = error = None
    if sky and products.terms > 1:
        index, error, spectral = _write_spectrum(prefix, sky, products, mfs, finished)
        paths = paths | spectral
    summary = Path(f"{prefix}-summary.png")
    with files.atomic(summary) as temporary:
        temporary.write_bytes(png())

    # The first release's advice about a wide band is untrue of a sky with terms.
    warnings = [w for w in joined.metadata.warnings if products.terms < 2 or WIDE_BAND not in w]
    warnings += of_the_centre(sky.passband, mfs.record.frequency) if sky else ()
    warnings += _left_over(prefix, count, paths)
    warnings += products.primary.warnings if products.primary else ()
    warnings += ["There was no checkpoint to resume from, so it started afresh."] * (resumed == 0)
    warnings += all_warnings(list(zip(planes, bands, strict=True)), overall, solver, products.terms)
    overall = replace(
        overall,
        paths={**paths, "summary": summary},
        cycles=max(band.cycles for band in bands),
        points=None if overall.points is None else max(band.points or 0 for band in bands),
        warnings=tuple(warnings),
    )
    archives = tuple(map(describe, joined.archives))
    return ImageResult(
        **vars(overall),
        archive=archives[0],
        archives=archives,
        bands=tuple(bands),
        size=joined.grid.size,
        cell_arcsec=joined.grid.cell / ARCSEC,
        weighting=products.weighting,
        resumed_cycles=resumed or 0,
        terms=products.terms,
        primary_beam=products.primary.name if products.primary else None,
        alpha=index,
        alpha_error=error,
        _picture=picture,
    )


def _write_spectrum(
    prefix: Path, sky: SpectralSky, products: Products, mfs: Plane, finished: Finished
) -> tuple[np.ndarray, np.ndarray, dict[str, Path]]:
    """The model's terms, and the spectral index and its error, which are also returned."""
    header, paths = products.header(mfs), {}
    for power in range(products.terms):
        path = paths[f"term{power}"] = term_path(str(prefix), power)
        write_image(path, sky.coefficient(power, header.frequency), header, "JY/PIXEL")
    products.shelf.release()
    seen = np.isfinite(finished.arrays["pb"]) if products.primary else True
    index = spectral_index(sky, products.metadata.geometry, finished.beam, products.primary, seen)
    for kind, image in zip(("alpha", "alpha-error"), index, strict=True):
        path = paths[kind.replace("-", "_")] = Path(f"{prefix}-{kind}.fits")
        write_image(path, image, header, "", finished.beam)
    return *index, paths


def _picture(job: Job, overall: Finished, solved: Sequence[BandImages]) -> Picture:
    metadata, arrays = job.joined.metadata, overall.arrays
    method = f"{metadata.sensing}, noise factor {metadata.noise_factor:.2f}"
    title, cell = f"{metadata.observation.field} ({method})", metadata.geometry.cell
    if "image" not in arrays:
        return Picture("dirty_figure", (arrays["dirty"], arrays["psf"], cell, title))
    histories = [band.history for band in solved]
    return Picture("summary_figure", (arrays["image"], arrays["residual"], cell, histories, title))


def _left_over(prefix: Path, bands: int, written: dict[str, Path]) -> list[str]:
    """An earlier run's files could be taken for this one's."""
    warnings, stem = [], str(written["dirty"]).removesuffix("dirty.fits")
    if (first := Path(f"{prefix}-{bands if bands > 1 else 0:04d}-dirty.fits")).exists():
        warnings.append(
            f"{first.name} and its like are from an earlier run with other bands: remove them."
        )
    for kind, path in (
        ("alpha", Path(f"{prefix}-alpha.fits")),
        ("pbcor", Path(f"{stem}pbcor.fits")),
    ):
        if "image" in written and kind not in written and path.exists():
            warnings.append(f"{path.name} and its like are from an earlier run: remove them.")
    return warnings


def _band_result(plane: Plane, written: Finished, paths: dict[str, Path]) -> BandResult:
    images, check, beam = plane.images, plane.check, written.beam
    model, residual, restored = images.model, images.residual, written.arrays.get("image")
    limited = None
    if images.level is not None and residual is not None:
        level = min(images.level, robust_rms(residual))
        limited = limited_by_errors(level, plane.record.image_noise)
    return BandResult(
        paths=paths,
        frequency_hz=plane.record.frequency,
        flux_jy=None if model is None else float(model.sum(dtype=float)),
        peak_jy=float((images.dirty if restored is None else restored).max()),
        residual_rms_jy=None if residual is None else rms(residual),
        expected_rms_jy=plane.record.image_noise,
        against_rms_jy=rms(check.residual) if check else None,
        against_expected_rms_jy=check.expected_rms if check else None,
        reduced_chi2=None if model is None else images.reduced_chi2,
        noise_factor=plane.record.noise_factor,
        converged=None if model is None else images.converged,
        cycles=len(images.history),
        points=None if model is None else len(images.points),
        error_level_jy=images.level,
        limited_by_errors=limited,
        beam_major_arcsec=beam.major / ARCSEC,
        beam_minor_arcsec=beam.minor / ARCSEC,
        beam_angle_deg=math.degrees(beam.angle),
        dirty=images.dirty,
        psf=images.psf,
        model=model,
        residual=residual,
        image=restored,
        against=check.residual if check else None,
        pb=written.arrays.get("pb"),
        pbcor=written.arrays.get("pbcor"),
    )
