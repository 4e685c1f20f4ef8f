"""Writing the images of one band or several, under the names that WSClean would use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.archive.metadata import BandRecord, Metadata
from mrop_plugin.core.linear import weighted_sum
from mrop_plugin.core.publishing import Outputs
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.imaging.job import BandImages
from mrop_plugin.imaging.joining import Joined
from mrop_plugin.imaging.result import BandResult
from mrop_plugin.imaging.sky import SpectralSky
from mrop_plugin.products.beam import Beam, fit_beam, restore
from mrop_plugin.products.fits import Card, ImageHeader, write_image
from mrop_plugin.products.model_files import (
    BANDS_CARD,
    MOSAIC_CARD,
    OUTSIDE_CARD,
    PLANES_CARD,
    SUBTRACTED_CARD,
    TERMS_CARD,
    pointing_cards,
)
from mrop_plugin.products.mosaic import Mosaic
from mrop_plugin.products.mosaic_table import append_pointings
from mrop_plugin.products.noise_map import local_noise
from mrop_plugin.products.outside_file import outside_path, write_outside
from mrop_plugin.products.primary_beam import CUT_OFF, PrimaryBeam, beam_image
from mrop_plugin.products.sources import write_catalogue, write_sources
from mrop_plugin.runtime.disk_cache import DiskCache

# A primary beam is averaged over a band at so many frequencies.
_BEAM_CHANNELS = 8

# PSFs that differ by less are one, but for the gridder's rounding.
_SAME_PSF = 2e-4

_UNITS = {"model": "JY/PIXEL", "pb": ""}


@dataclass(frozen=True, eq=False)
class Check:
    """A band's residual against the uncompressed data, and the rms that noise would leave.

    `placeholders` counts, in all bands, the zeros that the archive took for data without a word.
    """

    residual: np.ndarray
    expected_rms: float
    visibilities: int
    placeholders: int = 0


@dataclass(frozen=True, eq=False)
class BandProduct:
    """One band, or the mean of all, with everything that its files say."""

    record: BandRecord
    images: BandImages
    check: Check | None

    @property
    def weighted_frequency(self) -> float:
        """Hz: where the weight of its data is centred."""
        return float(self.images.channels.shares @ self.images.channels.frequencies)


@dataclass(frozen=True, eq=False)
class Finished:
    """A band product's images, by the endings of their files, and its restoring beam."""

    arrays: dict[str, np.ndarray]
    beam: Beam
    blanked: bool = False  # whether its restored image is to be blank where its primary beam is

    @property
    def written(self) -> dict[str, np.ndarray]:
        """The `arrays` as the user gets them."""
        arrays = self.arrays
        if self.blanked and "image" in arrays:
            return arrays | {"image": np.where(np.isnan(arrays["pb"]), np.nan, arrays["image"])}
        return arrays


def mfs_product(
    band_products: Sequence[BandProduct],
    joined: Joined,
    sky: SpectralSky | None,
    disk_cache: DiskCache,
) -> BandProduct:
    """The bands' weighted mean. A model with a spectrum is taken at the whole band's centre."""
    if len(band_products) == 1:
        return band_products[0]
    live = [product for product in band_products if product.record.partitions]
    record, images = joined.record, [product.images for product in live]
    shares = [band.share for band in joined.bands if band.sources]

    def mean(kind: str) -> Any:
        parts = [getattr(band, kind) for band in images]
        return None if parts[0] is None else weighted_sum(shares, disk_cache.in_turn(parts))

    def in_quadrature(values: list[float]) -> float:
        return float(np.linalg.norm(np.multiply(shares, values)))

    levels = [band.level for band in images if band.level is not None]
    combined = BandImages(
        mean("dirty"),
        mean("psf"),
        Passband.joined([band.passband for band in images], shares),
        Passband.joined([band.channels for band in images], shares),
        sky.at(record.frequency) if sky else mean("model"),
        mean("residual"),
        mean("unmodelled"),
        converged=all(band.converged for band in images),
        reduced_chi2=mean("reduced_chi2"),
        level=in_quadrature(levels) if levels else None,
        unmeasured=mean("unmeasured"),
    )
    if sky:
        combined = replace(
            combined,
            passband=Passband.single(record.frequency),
            history=images[0].history,
            assessment=images[0].assessment,
            points=sky.points_at(record.frequency),
            level=max(sky.level, record.image_noise) if levels else None,
        )
    checks = [product.check for product in live if product.check]
    check = None
    if checks:
        expected = in_quadrature([check.expected_rms for check in checks])
        usable = sum(product.check.visibilities for product in band_products if product.check)
        check = Check(weighted_sum(shares, [check.residual for check in checks]), expected, usable)
    return BandProduct(record, combined, check)


@dataclass(frozen=True, eq=False)
class Products:
    """Restores the images of one Stokes plane, and writes their files.

    What the files of one Stokes plane share. `terms` is 0 where the bands were solved alone.

    `planes` are all those of the run.
    """

    metadata: Metadata
    weighting: str
    terms: int
    primary: PrimaryBeam | None
    disk_cache: DiskCache
    planes: str
    outputs: Outputs
    subtracted: bool = False  # whether another model was taken out first
    outside: tuple[SkyPatch, ...] = ()
    of_a_cube: bool = False  # whether --continuum, and not --terms or --bands, sets the spectrum

    @property
    def mosaic(self) -> Mosaic | None:
        return self.primary if isinstance(self.primary, Mosaic) else None

    @property
    def lettered(self) -> bool:
        """Whether their names have the plane's letter."""
        return self.planes != "I"

    def stem(self, prefix: str) -> str:
        return prefix + f"-{self.metadata.stokes}" * self.lettered

    def finish(self, product: BandProduct, beam: Beam | None, mfs: bool = False) -> Finished:
        """Without a `beam`, it fits one to the PSF. Only the `mfs` product has a map of noise."""
        images, grid = product.images, self.metadata.geometry
        beam = beam or fit_beam(images.psf, grid.cell)
        arrays = {"dirty": images.dirty, "psf": images.psf}
        if (
            images.model is not None
            and images.residual is not None
            and images.unmodelled is not None
        ):
            restored = self.disk_cache.keep(
                restore(images.model, images.unmodelled, beam, grid.cell).astype(np.float32)
            )
            arrays |= {"model": images.model, "residual": images.residual, "image": restored}
            if mfs:
                width, expected = (beam.major * beam.minor) ** 0.5, product.record.image_noise
                noise = local_noise(images.unmodelled, images.model, width / grid.cell, expected)
                arrays["noise"] = self.disk_cache.keep(noise)
        if product.check:
            arrays["against"] = product.check.residual
        if self.primary:
            passband = images.passband.binned(_BEAM_CHANNELS)
            power = self.power(passband.frequencies.tolist(), passband.shares.tolist())
            power[power < CUT_OFF] = np.nan
            arrays["pb"] = self.disk_cache.keep(power)
            if "image" in arrays:
                arrays["pbcor"] = self.disk_cache.keep(arrays["image"] / power)
        return Finished(arrays, beam, bool(self.mosaic))

    def power(self, frequencies: Sequence[float], shares: Sequence[float]) -> np.ndarray:
        """[y, x] the primary beam's mean over those `frequencies`."""
        assert self.primary is not None
        if self.mosaic:
            return np.tensordot(np.array(shares, "f4"), self.mosaic.sensitivity(frequencies), 1)
        return beam_image(self.primary, self.metadata.geometry, frequencies, shares)

    def write(
        self, prefix: str, product: BandProduct, finished: Finished, first: BandResult | None
    ) -> dict[str, Path]:
        """`first` is the same band in the first plane, whose PSF has no letter, as in WSClean.

        Another plane's PSF is written only if it differs.
        """
        header, paths = self.header(product), {}
        for kind, array in finished.written.items():
            if kind == "psf" and first and abs(array - first.psf).max() < _SAME_PSF:
                paths[kind] = first.paths[kind]
                continue
            stem = prefix if kind == "psf" and not first else self.stem(prefix)
            paths[kind] = Path(f"{stem}-{kind}.fits")
            beam = None if kind in _UNITS else finished.beam
            self.save(
                paths[kind], array, header, _UNITS.get(kind, "JY/BEAM"), beam, kind == "model"
            )
        self.disk_cache.release()
        return paths

    def save(
        self,
        path: Path,
        image: np.ndarray,
        header: ImageHeader,
        unit: str,
        beam: Beam | None = None,
        model: bool = False,
    ) -> None:
        """A mosaic's `model` gets the table of its pointings."""
        with self.outputs.new(path) as hidden:
            write_image(hidden, image, header, unit, beam)
            if model and self.mosaic:
                append_pointings(hidden, self.mosaic)

    def write_points(self, prefix: str, product: BandProduct) -> dict[str, Path]:
        if product.images.model is None or self.metadata.stokes != "I":
            return {}
        path = Path(f"{prefix}-sources.txt")
        with self.outputs.new(path) as hidden:
            write_sources(
                hidden,
                product.images.points,
                product.images.model.shape,
                self.header(product),
            )
        return {"sources": path}

    def write_outside(self, prefix: str) -> dict[str, Path]:
        if not self.outside:
            return {}
        with self.outputs.new(path := outside_path(prefix)) as hidden:
            write_outside(hidden, self.outside)
        return {"outside": path}

    def write_catalogue(
        self, prefix: str, product: BandProduct, finished: Finished
    ) -> dict[str, Path]:
        if "noise" not in finished.arrays or self.metadata.stokes != "I":
            return {}
        path, arrays = Path(f"{prefix}-sources.ecsv"), finished.arrays
        seen = arrays["noise"], arrays.get("pb"), finished.beam, self.header(product)
        with self.outputs.new(path) as hidden:
            write_catalogue(hidden, product.images.points, *seen)
        return {"catalogue": path}

    def header(self, product: BandProduct) -> ImageHeader:
        images = product.images
        solved: tuple[Card, ...] = (
            ("CONVERGD", None if images.model is None else images.converged, "uSARA converged"),
            ("ERRLEVEL", images.level, "[Jy/beam] rms at which the threshold stopped"),
            ("CHI2RED", images.reduced_chi2, "reduced chi-square of the model"),
            ("WTFREQ", product.weighted_frequency, "[Hz] where the data's weight is centred"),
        )
        return self.header_of(product.record, solved)

    def header_of(self, record: BandRecord, further: tuple[Card, ...] = ()) -> ImageHeader:
        metadata, observation = self.metadata, self.metadata.observation
        cards: tuple[Card, ...] = (
            ("SENSING", metadata.sensing, "sensing model"),
            ("NMEAS", record.measurements, "measurements"),
            ("NVIS", record.visibilities, "usable visibilities"),
            ("NOISEFAC", record.noise_factor, "noise factor of the compression"),
            ("NOISECOR", record.corner_noise_factor, "the same in the image's corners"),
            ("NOISERMS", record.image_noise, "[Jy/beam] expected noise at the centre"),
            ("WEIGHTNG", self.weighting, ""),
            *further,
            (TERMS_CARD, self.terms or None, "terms of the model's spectrum"),
            (BANDS_CARD, len(metadata.bands), "bands of this run"),
            (PLANES_CARD, self.planes, "Stokes planes of this run"),
            (SUBTRACTED_CARD, self.subtracted or None, "another model was taken out first"),
            (OUTSIDE_CARD, len(self.outside) or None, "sources in PREFIX-outside.fits"),
            (
                MOSAIC_CARD,
                len(self.mosaic.pointings) if self.mosaic else None,
                "pointings of this mosaic",
            ),
            *pointing_cards(observation.aims[0], observation.centre),
            ("PRIMBEAM", self.primary.name if self.primary else None, "primary beam"),
        )
        return ImageHeader(
            metadata.geometry.cell,
            observation.centre,
            record.frequency,
            record.high - record.low,
            observation.field,
            observation.telescope,
            observation.start_time,
            observation.spectral_frame,
            cards,
            metadata.stokes,
        )
