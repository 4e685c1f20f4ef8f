"""One Stokes plane's files and figures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrop_plugin.core.noise import limited_by_errors, robust_rms
from mrop_plugin.core.units import ARCSEC
from mrop_plugin.imaging.band_warnings import all_warnings, of_the_lists
from mrop_plugin.imaging.file_names import band_stem
from mrop_plugin.imaging.frequency_warnings import of_the_frequencies
from mrop_plugin.imaging.index import spectral_index
from mrop_plugin.imaging.job import BandImages, Job
from mrop_plugin.imaging.outputs import BandProduct, Check, Finished, Products, mfs_product
from mrop_plugin.imaging.result import BandResult, PlaneResult
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.products.beam import Beam
from mrop_plugin.products.model_files import term_path
from mrop_plugin.solvers.convolution import rms
from mrop_plugin.solvers.settings import SolverSettings


class Plane:
    """The final images, files and figures of one Stokes plane.

    Its `mfs` images are `finished` at once, and its bands' as they are written.

    It is restored with the beams of the `first` plane, so that the planes can be compared.
    """

    def __init__(
        self,
        prefix: Path,
        job: Job,
        products: Products,
        images: Sequence[BandImages],
        sky: SpectralSky | None,
        checks: Sequence[Check | None] | None,
        first: "Plane | None",
    ) -> None:
        self.prefix, self.job, self.products, self.sky = prefix, job, products, sky
        self.band_products = list(
            map(BandProduct, job.joined.metadata.bands, images, checks or [None] * len(images))
        )
        mfs = mfs_product(self.band_products, job.joined, sky, products.disk_cache)
        self.mfs = replace(mfs, images=mfs.images.cached(products.disk_cache))
        beam = first.finished.beam if first else None
        self.finished: Finished = products.finish(self.mfs, beam, mfs=True)

    def stem(self, band: int | None = None) -> str:
        """How the files of that band start, or else the MFS ones."""
        return band_stem(self.prefix, band, len(self.band_products))

    def write(self, first: PlaneResult | None) -> PlaneResult:
        """`first` is what the first plane's `write` gave."""
        products, mfs, several = self.products, self.mfs, len(self.band_products) > 1
        paths = products.write(self.stem(), mfs, self.finished, first)
        # Bands that were solved alone have points of their own, which no one list could hold.
        if self.sky or not several:
            paths |= products.write_points(str(self.prefix), mfs)
            paths |= products.write_catalogue(str(self.prefix), mfs, self.finished)
        paths |= products.write_outside(str(self.prefix))
        overall = _band_result(mfs, self.finished, paths)
        bands = [] if several else [overall]
        for number, product in enumerate(self.band_products if several else ()):
            stem, other = self.stem(number), first and first.bands[number]
            # A blank band has no PSF to fit a beam to.
            beam = None if product.record.partitions else self.finished.beam
            finished = products.finish(product, beam_of(other) if other else beam)
            written = products.write(stem, product, finished, other) | products.write_points(
                stem, product
            )
            bands.append(_band_result(product, finished, written))
            products.disk_cache.release()

        index = error = None
        if self.sky and products.terms > 1:
            index, error, spectral = self._write_spectrum(self.sky)
            paths = paths | spectral
        pairs, solver = list(zip(self.band_products, bands, strict=True)), self.job.solver
        terms = products.terms if self.job.stokes == "I" else None
        overall = replace(
            overall,
            paths=paths,
            cycles=max(band.cycles for band in bands),
            points=None if overall.points is None else max(band.points or 0 for band in bands),
            points_flux_jy=overall.points_flux_jy if self.sky or not several else None,
            warnings=(
                *all_warnings(pairs, (mfs, overall), solver or SolverSettings(), terms, products),
                *of_the_frequencies(self.band_products, mfs, bool(self.sky)),
                *of_the_lists([overall] if "sources" in paths else bands),
            ),
        )
        return PlaneResult(**vars(overall), bands=tuple(bands), alpha=index, alpha_error=error)

    def _write_spectrum(self, sky: SpectralSky) -> tuple[np.ndarray, np.ndarray, dict[str, Path]]:
        """The model's terms, and the spectral index and its error, which are also returned."""
        products, beam = self.products, self.finished.beam
        header, paths = products.header(self.mfs), {}
        for power in range(products.terms):
            path = paths[f"term{power}"] = term_path(products.stem(str(self.prefix)), power)
            products.save(path, sky.coefficient(power, header.frequency), header, "JY/PIXEL")
        products.disk_cache.release()
        seen = np.isfinite(self.finished.arrays["pb"]) if products.primary else True
        index = spectral_index(sky, products.metadata.geometry, beam, products.primary, seen)
        for kind, image in zip(("alpha", "alpha-error"), index, strict=True):
            path = paths[kind.replace("-", "_")] = Path(f"{self.prefix}-{kind}.fits")
            products.save(path, image, header, "", beam)
        return *index, paths


def beam_of(band: BandResult) -> Beam:
    widths = band.beam_major_arcsec * ARCSEC, band.beam_minor_arcsec * ARCSEC
    return Beam(*widths, math.radians(band.beam_angle_deg))


def _band_result(product: BandProduct, written: Finished, paths: dict[str, Path]) -> BandResult:
    images, check, beam = product.images, product.check, written.beam
    model, residual, restored = images.model, images.residual, written.arrays.get("image")
    limited, seen = None, np.isfinite(written.arrays["pb"]) if written.blanked else ...
    if images.level is not None and residual is not None:
        level = min(images.level, robust_rms(residual))
        limited = limited_by_errors(level, product.record.image_noise)
    return BandResult(
        paths=paths,
        frequency_hz=product.record.frequency,
        weighted_frequency_hz=product.weighted_frequency,
        flux_jy=None if model is None else float(model.sum(dtype=float)),
        peak_jy=float((images.dirty if restored is None else restored)[seen].max(initial=-np.inf)),
        residual_rms_jy=None if residual is None else rms(residual[seen]),
        expected_rms_jy=product.record.image_noise,
        against_rms_jy=rms(check.residual) if check else None,
        against_expected_rms_jy=check.expected_rms if check else None,
        reduced_chi2=None if model is None else images.reduced_chi2,
        noise_factor=product.record.noise_factor,
        converged=None if model is None else images.converged,
        cycles=len(images.history),
        points=None if model is None else len(images.points),
        points_flux_jy=None if model is None else float(images.points[:, 2].sum()),
        error_level_jy=images.level,
        limited_by_errors=limited,
        beam_major_arcsec=beam.major / ARCSEC,
        beam_minor_arcsec=beam.minor / ARCSEC,
        beam_angle_deg=math.degrees(beam.angle),
        dirty=images.dirty,
        psf=images.psf,
        model=model,
        residual=residual,
        image=written.written.get("image"),
        against=check.residual if check else None,
        pb=written.arrays.get("pb"),
        pbcor=written.arrays.get("pbcor"),
        noise=written.arrays.get("noise"),
        unmeasured_flux_jy=images.unmeasured,
    )
