"""The last step of `mrop image`: its files and its figures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TypeVar

from mrop_plugin.archive.contents import Contents
from mrop_plugin.compression.description import ArchiveInfo, describe_whole
from mrop_plugin.core.faraday import depolarising, faraday_warnings
from mrop_plugin.core.noise import SIGNIFICANT, robust_rms
from mrop_plugin.core.stokes import PLANES
from mrop_plugin.core.text import named
from mrop_plugin.core.units import ARCSEC
from mrop_plugin.core.warnings import WIDE_BAND, across_planes
from mrop_plugin.imaging.job import Job
from mrop_plugin.imaging.joining import Joined
from mrop_plugin.imaging.linear import LinearPolarisation
from mrop_plugin.imaging.outputs import Products
from mrop_plugin.imaging.outside.listing import outside_sources
from mrop_plugin.imaging.plane import Plane, beam_of
from mrop_plugin.imaging.result import BandResult, ImageResult, PlaneResult
from mrop_plugin.products.outside_file import outside_path
from mrop_plugin.products.picture import Painter, Picture

# A plane whose χ² is so many times that of Stokes I has errors of its own.
_LEAKY = 3.0

_Result = TypeVar("_Result", bound=BandResult)


def write_products(
    planes: Sequence[Plane],
    archives: Sequence[Contents],
    warnings: Sequence[str],
    resumed: int | None,
    paint: Painter | None,
) -> ImageResult:
    """`resumed` counts the cycles that checkpoints gave, if --resume asked for them.

    Without `paint`, no picture is written.
    """
    first, joined, products = planes[0], planes[0].job.joined, planes[0].products
    pair = [plane.finished.arrays for plane in planes if plane.job.stokes in "QU"]
    linear = None
    if len(pair) == 2 and first.job.solver:
        linear = LinearPolarisation.of(
            [arrays["image"] for arrays in pair], [arrays["residual"] for arrays in pair]
        )
    picture = _picture(first, linear)
    png, results = paint(picture) if paint else None, dict[str, PlaneResult]()
    for plane in planes:
        results[plane.job.stokes] = plane.write(results.get(first.job.stokes))
    overall = _with_linear(first, results, linear) if linear else results[first.job.stokes]
    if png:
        summary = Path(f"{first.prefix}-summary.png")
        overall = replace(overall, paths=overall.paths | {"summary": summary})
        with products.outputs.new(summary) as hidden:
            hidden.write_bytes(png())

    said = [*run_warnings(first.job, products), *warnings]
    said += _left_over(first, "".join(results), overall.paths)
    said += ["There was no checkpoint to resume from, so it started afresh."] * (resumed == 0)
    said += across_planes({stokes: result.warnings for stokes, result in results.items()})
    said += _of_leakage(results)
    edges = [(band.low, band.high) for band in joined.metadata.bands if band.partitions]
    said += faraday_warnings(edges, mfs=True) if pair else ()
    overall = replace(
        overall,
        converged=overall.converged and all(result.converged for result in results.values()),
        warnings=tuple(said),
    )
    used = described(archives, joined)
    return ImageResult(
        **vars(overall),
        archive=used[0],
        archives=used,
        size=joined.grid.size,
        cell_arcsec=joined.grid.cell / ARCSEC,
        weighting=products.weighting,
        resumed_cycles=resumed or 0,
        terms=products.terms,
        primary_beam=products.primary.name if products.primary else None,
        stokes="".join(results),
        planes=results,
        depolarising_rm=min(depolarising(*edge) for edge in edges) if pair else None,
        outside=tuple(outside_sources(products.outside, joined.metadata.observation.centre)),
        pointings=len(joined.mosaic.pointings) if joined.mosaic else 1,
        _picture=picture,
    )


def run_warnings(job: Job, products: Products) -> list[str]:
    """Those of its archives, its gains and its primary beam."""
    # The first release's advice about a wide band is untrue of a sky with terms.
    said = [w for w in job.joined.metadata.warnings if products.terms < 2 or WIDE_BAND not in w]
    said += (
        job.gains.warnings_for(job.joined.record.low, job.joined.record.high) if job.gains else ()
    )
    return [*said, *(products.primary.warnings if products.primary else ())]


def described(archives: Sequence[Contents], joined: Joined) -> tuple[ArchiveInfo, ...]:
    """Each file of those `archives` that has a part in the image."""
    used = {archive.path for archive in joined.archives}
    files = groupby(archives, lambda archive: archive.path)
    return tuple(describe_whole(list(pointings)) for path, pointings in files if path in used)


def _with_linear(
    first: Plane, results: dict[str, PlaneResult], mfs: LinearPolarisation
) -> PlaneResult:
    """Write the polarised intensity and the angle, and add them to the first plane's results."""
    products, overall = first.products, results[first.job.stokes]

    def written(result: _Result, linear: LinearPolarisation, band: int | None) -> _Result:
        header = products.header(first.mfs if band is None else first.band_products[band])
        paths = result.paths | linear.write(products, first.stem(band), header, beam_of(result))
        intensity, angle = map(products.disk_cache.keep, (linear.intensity, linear.angle))
        products.disk_cache.release()
        return replace(result, paths=paths, polint=intensity, polangle=angle)

    def of_band(number: int) -> BandResult:
        pair = [vars(results[stokes].bands[number]) for stokes in "QU"]
        images, residuals = ([arrays[kind] for arrays in pair] for kind in ("image", "residual"))
        linear = LinearPolarisation.of(
            images, residuals, known=all(arrays["psf"].any() for arrays in pair)
        )
        return written(overall.bands[number], linear, number)

    if len(overall.bands) == 1:
        band = written(overall.bands[0], mfs, None)
        overall = replace(overall, paths=overall.paths | band.paths, bands=(band,))
        return replace(overall, polint=band.polint, polangle=band.polangle)
    bands = tuple(map(of_band, range(len(overall.bands))))
    return replace(written(overall, mfs, None), bands=bands)


def _picture(plane: Plane, linear: LinearPolarisation | None) -> Picture:
    metadata, arrays = plane.job.joined.metadata, plane.finished.arrays
    method = f"{metadata.sensing}, noise factor {metadata.noise_factor:.2f}"
    field = metadata.observation.field + f", Stokes {metadata.stokes}" * plane.products.lettered
    title, cell = f"{field} ({method})", metadata.geometry.cell
    if "image" not in arrays:
        return Picture("dirty_figure", (arrays["dirty"], arrays["psf"], cell, title))
    histories = [
        product.images.history for product in ([plane.mfs] if plane.sky else plane.band_products)
    ]
    shown = plane.finished.written["image"], arrays["residual"], cell, histories, title
    if not linear:
        return Picture("summary_figure", shown)
    beam, least = plane.finished.beam, SIGNIFICANT * robust_rms(arrays["residual"])
    lit = plane.job.stokes != "I" or arrays["image"] > least
    ticks = linear.ticks((beam.major * beam.minor) ** 0.5 / cell, lit)
    return Picture("summary_figure", (*shown, (linear.intensity, linear.errors, ticks)))


def _of_leakage(results: dict[str, PlaneResult]) -> list[str]:
    """Errors of the gains scale with a plane's own brightness, so they are worst in I."""
    misfits = {plane: result.reduced_chi2 or 0 for plane, result in results.items()}
    usual = max(misfits.get("I", math.inf), 1)
    if not (worse := [plane for plane, misfit in misfits.items() if misfit > _LEAKY * usual]):
        return []
    return [
        f"The errors in Stokes {named(worse)} are far above those in I. The usual causes are "
        "leakage, unequal gains of the two hands, and data that are not in the sky's frame: "
        "calibrate those before compressing."
    ]


def _left_over(plane: Plane, stokes: str, written: dict[str, Path]) -> list[str]:
    """An earlier run's files could be taken for this one's."""
    prefix, bands = plane.prefix, len(plane.band_products)
    letters = [f"-{plane}" for plane in PLANES if plane not in stokes] + [
        "-I" if stokes == "I" else ""
    ]
    others = {
        "bands": [plane.products.stem(f"{prefix}-{bands if bands > 1 else 0:04d}")],
        "Stokes planes": [plane.stem() + letter for letter in letters],
    }
    warnings = []
    for what, stems in others.items():
        if path := next(filter(Path.exists, (Path(f"{stem}-dirty.fits") for stem in stems)), None):
            warnings.append(
                f"{path.name} and its like are from an earlier run with other {what}: remove them."
            )
    if "summary" not in written and (old := Path(f"{prefix}-summary.png")).exists():
        warnings.append(f"{old.name} is from an earlier run: remove it.")
    if "image" in written and "outside" not in written and (old := outside_path(prefix)).exists():
        warnings += [f"{old.name} is from an earlier run, and is not used: remove it."] * (
            "I" in stokes
        )
    stem = plane.products.stem(plane.stem())
    for kind, start in (("alpha", prefix), ("pbcor", stem), ("polint", plane.stem())):
        path = Path(f"{start}-{kind}.fits")
        if "image" in written and kind not in written and path.exists():
            warnings.append(f"{path.name} and its like are from an earlier run: remove them.")
    return warnings
