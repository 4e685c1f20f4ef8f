"""What `mrop image` returns."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from mrop_plugin.compression.description import ArchiveInfo
from mrop_plugin.core.text import named
from mrop_plugin.core.units import ARCSEC, format_angle, format_bytes, format_flux
from mrop_plugin.options.result import NOT_JSON, Result, TextTable, html_picture
from mrop_plugin.products.picture import Picture

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

_KINDS = "dirty", "psf", "model", "residual", "image", "noise", "against", "pb", "pbcor"


@dataclass(frozen=True)
class Culprit:
    """Data that `reweight` weighted down, and the `share` of their archive's weight that it took.

    `timerange` and `spw` are spelt as those options are. `antennas` is empty if many share it.
    """

    antennas: tuple[str, ...]
    baselines: str  # in words
    timerange: str
    spw: str
    share: float

    def __str__(self) -> str:
        return f"{self.baselines}, at {self.timerange} and {self.spw} ({self.share:.2%})"


@dataclass(frozen=True)
class OutsideSource:
    """A source beyond the image that was modelled, and its distance from the image's centre.

    Its position is in the image's frame. Its flux is as the primary beam leaves it, as a mean over
    the band.
    """

    ra_deg: float
    dec_deg: float
    distance_deg: float
    flux_jy: float

    def __str__(self) -> str:
        apart = format_angle(math.radians(self.distance_deg), 3)
        where = f"{self.ra_deg:.6f} {self.dec_deg:+.6f} deg, {apart} from the centre"
        return f"{format_flux(self.flux_jy)} at {where}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BandResult(Result):
    """The images of one band, as float32 arrays [y, x], and figures for them.

    `model` is in Jy/pixel. `dirty`, `residual`, `against`, `noise`, the restored `image` and its
    beam-corrected `pbcor` are in Jy/beam. `psf` and the primary beam `pb` have no unit.

    `paths` maps dirty, psf, model, residual, image, noise, against, pb, pbcor, sources and
    catalogue to their files. Of several bands, only the MFS result has the local `noise`.
    With `dirty_only`, whatever needs a model is None.
    The beam's widths are FWHM. `frequency_hz` is the band's centre, and `weighted_frequency_hz`
    is where the weight of its data is centred.

    `points` counts the sources that were fitted as points, and `points_flux_jy` is their part of
    the flux. `error_level_jy` is the rms at which the threshold stopped falling, and
    `limited_by_errors` says whether the residual is well above the noise. `unmeasured_flux_jy` is
    the part of the flux that even the shortest baseline does not see, so that the model infers it.
    All three are None with `plain`.
    """

    paths: dict[str, Path]
    frequency_hz: float
    weighted_frequency_hz: float
    flux_jy: float | None
    peak_jy: float
    residual_rms_jy: float | None
    expected_rms_jy: float
    against_rms_jy: float | None
    against_expected_rms_jy: float | None
    reduced_chi2: float | None
    noise_factor: float
    converged: bool | None
    cycles: int
    points: int | None
    points_flux_jy: float | None
    error_level_jy: float | None
    limited_by_errors: bool | None
    beam_major_arcsec: float
    beam_minor_arcsec: float
    beam_angle_deg: float
    unmeasured_flux_jy: float | None = None
    dirty: "np.ndarray" = field(metadata=NOT_JSON)
    psf: "np.ndarray" = field(metadata=NOT_JSON)
    model: "np.ndarray | None" = field(metadata=NOT_JSON)
    residual: "np.ndarray | None" = field(metadata=NOT_JSON)
    image: "np.ndarray | None" = field(metadata=NOT_JSON)
    against: "np.ndarray | None" = field(metadata=NOT_JSON)
    pb: "np.ndarray | None" = field(metadata=NOT_JSON)
    pbcor: "np.ndarray | None" = field(metadata=NOT_JSON)
    noise: "np.ndarray | None" = field(default=None, metadata=NOT_JSON)
    polint: "np.ndarray | None" = field(default=None, metadata=NOT_JSON)
    polangle: "np.ndarray | None" = field(default=None, metadata=NOT_JSON)

    def _lines(self) -> list[tuple[str, str]]:
        beam = f"{self.beam_major_arcsec:.3g} × {self.beam_minor_arcsec:.3g} arcsec"
        lines = [("Beam", f"{beam} at {self.beam_angle_deg:.0f} deg")]
        expected = f"expected noise {self.expected_rms_jy:.3g}"
        if self.flux_jy is None:
            return [*lines, ("Dirty peak", f"{self.peak_jy:.5g} Jy/beam; {expected}")]
        ending = "converged" if self.converged else "did not converge"
        lines += [
            ("uSARA", f"{ending} in {self.cycles} major cycles"),
            ("Flux", f"{self.flux_jy:.4g} Jy; peak {self.peak_jy:.4g} Jy/beam"),
            *self._threshold_lines(),
            ("Residual", f"rms {self.residual_rms_jy:.3g} Jy/beam; {expected}"),
            ("Fit", f"reduced χ² {self.reduced_chi2:.2f}"),
        ]
        if self.against_rms_jy is not None:
            check = f"rms {self.against_rms_jy:.3g} Jy/beam against the uncompressed data"
            lines += [("Check", f"{check}; expected noise {self.against_expected_rms_jy:.3g}")]
        return lines

    def _threshold_lines(self) -> list[tuple[str, str]]:
        if self.error_level_jy is None:
            return []
        limit = "errors, not by noise" if self.limited_by_errors else "noise"
        stop = f"stopped at an rms of {self.error_level_jy:.3g} Jy/beam"
        flux = "" if self.points_flux_jy is None else f", with {self.points_flux_jy:.4g} Jy"
        wide = f"{self.unmeasured_flux_jy or 0:.2g} Jy of it is too wide for the shortest baselines"
        return [
            *[("Unmeasured", wide)] * bool(self.unmeasured_flux_jy),
            ("Points", f"{self.points:,}{flux}"),
            ("Threshold", f"{stop}; limited by {limit}"),
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PlaneResult(BandResult):
    """The images of one Stokes plane: those of its only band, or else the MFS ones.

    `bands` has each band's result.

    From 2 terms there is a spectral index, `alpha`, and `paths` has alpha, alpha_error, term0,
    term1 and so on.
    """

    bands: tuple[BandResult, ...]
    alpha: "np.ndarray | None" = field(metadata=NOT_JSON)
    alpha_error: "np.ndarray | None" = field(metadata=NOT_JSON)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ImageResult(PlaneResult):
    """The images that `image` made, with their files and their figures.

    Its own arrays and figures are those of the first of the `stokes` that were imaged. `planes` has
    each of them, by its letter. `BandResult` gives the shapes and units.

    `paths` also has any summary picture, which `figure` draws. `archive` is the first of
    `archives`. `terms` is 0 if each band was solved alone. `primary_beam` is a name.

    With Q and U, it and its `bands` have `polint`, the debiased polarised intensity, and
    `polangle`, in degrees. `depolarising_rm`, in rad/m², would halve the first in the worst band.

    With `reweight`, `reweighted` has the worst of the data that were weighted down. `outside` has
    the sources beyond the image that were modelled, and `paths` then has their file by that name.

    A mosaic has several `pointings`, which count each kind of dish apart. Its `image` has flat
    noise, and is NaN where the sensitivity `pb` is too low. Its fluxes are times that sensitivity,
    but for those of `pbcor` and the catalogue.
    """

    archive: ArchiveInfo
    archives: tuple[ArchiveInfo, ...]
    size: int
    cell_arcsec: float
    weighting: str
    resumed_cycles: int
    terms: int
    primary_beam: str | None
    stokes: str
    planes: dict[str, PlaneResult]
    depolarising_rm: float | None
    reweighted: tuple[Culprit, ...] | None = None
    outside: tuple[OutsideSource, ...] = ()
    pointings: int = 1
    _picture: Picture = field(metadata=NOT_JSON)

    @cached_property
    def figure(self) -> "Figure":
        """The summary picture, as a Matplotlib figure."""
        return self._picture.figure()

    def _lines(self) -> list[tuple[str, str]]:
        lines = []
        for archive in self.archives:
            sizes = (
                f"{archive.measurements:,} measurements from {archive.visibilities:,} visibilities"
            )
            ratio = f"{format_bytes(archive.bytes)}, compression {archive.compression:,.1f}"
            name = f"{archive.path.name}, " * (len(self.archives) > 1)
            lines += [
                ("Data", f"{name}{archive.sensing}: {sizes}"),
                ("Size", f"{ratio}, noise factor {archive.noise_factor:.2f}"),
            ]
        prefix = str(self.paths["dirty"]).removesuffix("dirty.fits")
        kinds = ",".join(kind for kind in self.paths if kind in _KINDS)
        images = f"{prefix}{{{kinds}}}.fits"
        if self.stokes != "I":
            letters = f"{{{','.join(self.stokes)}}}" if len(self.stokes) > 1 else self.stokes
            images = f"{prefix[:-2]}{letters}-{{{kinds.replace(',psf', '')}}}.fits"
        linear = f"{prefix[:-2]}{{polint,polangle}}.fits"
        spectrum = f"{self.terms} terms, for the whole band" if self.terms > 1 else "flat"
        cell, factor = format_angle(self.cell_arcsec * ARCSEC), f"{self.noise_factor:.2f}"
        price = f"; noise factor {factor}" * (factor != f"{self.archive.noise_factor:.2f}")
        return [
            *lines,
            ("Image", f"{self.size} pixels of {cell}, {self.weighting}{price}"),
            *[("Reweighted", "no data stand out as bad")] * (self.reweighted == ()),
            *(("Reweighted", str(culprit)) for culprit in self.reweighted or ()),
            *[("Resumed", f"after {self.resumed_cycles} major cycles")] * bool(self.resumed_cycles),
            *[("Stokes", f"{named(self.stokes)}; the figures here are for {self.stokes[0]}")]
            * (self.stokes != "I"),
            *[("Spectrum", spectrum)] * bool(self.terms),
            *super()._lines(),
            *(("Outside", str(source)) for source in self.outside),
            *([("Primary beam", self.primary_beam)] if self.primary_beam else []),
            ("Images", images),
            *[("Polarisation", linear)] * ("polint" in self.paths),
            *([("Index", str(self.paths["alpha"]))] if "alpha" in self.paths else []),
            *([("Sources", str(self.paths["sources"]))] if "sources" in self.paths else []),
            *([("Catalogue", str(self.paths["catalogue"]))] if "catalogue" in self.paths else []),
            *([("Outside model", str(self.paths["outside"]))] if self.outside else []),
            *([("Picture", str(self.paths["summary"]))] if "summary" in self.paths else []),
        ]

    def _tables(self) -> list[TextTable]:
        header = ("Flux, Jy", "Residual rms", "Expected", "Reduced χ²")
        bands = tuple(
            (str(number), f"{band.frequency_hz / 1e6:.2f}", *_figures(band))
            for number, band in enumerate(self.bands)
        )
        planes = tuple((stokes, *_figures(plane)) for stokes, plane in self.planes.items())
        tables = (
            TextTable("Bands", ("Band", "MHz", *header), bands),
            TextTable("Planes", ("Stokes", *header), planes),
        )
        return [table for table in tables if len(table.rows) > 1]

    def _repr_html_(self) -> str:
        return super()._repr_html_() + html_picture(self.figure)


def _figures(result: BandResult) -> list[str]:
    values = result.flux_jy, result.residual_rms_jy, result.expected_rms_jy, result.reduced_chi2
    return ["" if value is None or math.isnan(value) else f"{value:.4g}" for value in values]
