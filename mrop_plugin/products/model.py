"""Model images read back from FITS, for each band or each spectral term, and their visibilities."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import SAME_PIXEL, Direction
from mrop_plugin.core.limits import MAX_TERMS
from mrop_plugin.core.linear import summed, weighted_sum
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.stokes import PLANES
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.core.units import FREQUENCY_UNITS
from mrop_plugin.gridding.patches import patch_visibilities
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.products.fits import FitsImage, read_image
from mrop_plugin.products.line_model import LineModel
from mrop_plugin.products.model_files import (
    BANDS_CARD,
    CONTINUUM_CARD,
    CUBE_CARD,
    MOSAIC_CARD,
    NAME,
    OUTSIDE_CARD,
    POINTING_CARDS,
    SUBTRACTED_CARD,
    TERMS_CARD,
    header_of,
    left_over,
    model_files,
    of_prefix,
    term_path,
)
from mrop_plugin.products.outside_file import outside_path, read_outside
from mrop_plugin.runtime.memory import require_memory

if TYPE_CHECKING:
    from astropy.io.fits import Header

    from mrop_plugin.products.mosaic import Mosaic
    from mrop_plugin.products.pointed_model import Pointed

# As fine as the complex64 that is stored.
_ACCURACY = 1e-7
_COARSEST, _SOURCE_PIXELS = 1e-2, 16
_BYTES_PER_PIXEL = 100
_UNITS = ("JY/PIXEL", "JY/PIX", "JY", "JYPIXEL-1", "JYPIX-1", "")
# Cards that would give the pixels other directions, with the values at which they do not.
_USUAL: dict[str, tuple[object, ...]] = {
    "CUNIT1": ("", "deg", "DEG", "degree", "degrees", "Degree", "DEGREE", "DEGREES"),
    "PV1_1": (0,),
    "PV1_2": (90,),
    "PROJP1": (0,),
    "PROJP2": (0,),
}
_USUAL["CUNIT2"] = _USUAL["CUNIT1"]
_DISTORTION = re.compile(r"(C[PQ]DIS|D2IMDIS)[12]")
# A model that was made from spectral terms is their sum to this part of its peak, unless changed.
_SAME_MODEL = 1e-4
_KNOTS_A_BAND = 3
_MIXED = (
    "One pointing has dishes of several sizes, and the model is seen through the mean of their "
    "beams. For exact visibilities, keep each array in a set and an archive of its own."
)
_REGRID = "regrid it, as CASA's imregrid does"


@dataclass(frozen=True, eq=False)
class BandModel:
    """The model image of one band or spectral term, read back from FITS.

    Jy/pixel in the layout of `core.geometry`. `frequency` is NaN if none is given.
    """

    path: Path
    pixels: np.ndarray
    cell: float
    centre: Direction
    frequency: float
    bandwidth: float
    terms: int = 0  # how many it was made from
    flagged: bool = False  # whether it was made from no data
    stokes: str = "I"
    partial: bool = False  # whether it is only what another model had left
    aim: Direction | None = None  # where the dishes pointed, if it says so
    outside: int = 0  # how many sources its run found outside it
    run_bands: int = 0  # how many bands that run had
    pointings: int = 0  # how many, if it is a mosaic

    def plane(self, phase_centre: Direction | None) -> TangentPlane | None:
        if phase_centre is None or self.centre.separation(phase_centre) <= SAME_PIXEL * self.cell:
            return None
        return TangentPlane.between(phase_centre, self.centre)


@dataclass(frozen=True, eq=False)
class SkyModel:
    """The model images of one Stokes plane's bands, by rising frequency.

    If they have `terms`, those give the visibilities. Term n multiplies ln(ν / ν₀)ⁿ, where ν₀ is
    its frequency. Beyond its bandwidth the sky is flat.
    """

    bands: tuple[BandModel, ...]
    warnings: tuple[str, ...] = ()
    terms: tuple[BandModel, ...] = ()
    phase_centre: Direction | None = None  # of the data that it predicts; by default its own
    outside: tuple[SkyPatch, ...] = ()  # sources beyond its images
    outside_files: tuple[Path, ...] = ()
    mosaic: "Mosaic | None" = None
    pointed: "Pointed | None" = None  # which of its pointings it predicts
    line: LineModel | None = None  # a cube, whose continuum the bands are

    def for_data(
        self, phase_centre: Direction, aim: Direction, diameters: Callable[[], Sequence[float]]
    ) -> "SkyModel":
        """Only a mosaic needs the data's `aim`, and calls for their dishes' `diameters`."""
        if not self.mosaic:
            return replace(self, phase_centre=phase_centre)
        from mrop_plugin.products.pointed_model import Pointed

        pointed = Pointed.of(self.mosaic, aim, diameters())
        warnings = (*self.warnings, *[_MIXED] * (pointed.is_mixed and _MIXED not in self.warnings))
        return replace(self, phase_centre=phase_centre, pointed=pointed, warnings=warnings)

    def band_of(self, frequencies: np.ndarray) -> np.ndarray:
        """For each frequency, the band that holds it, or else the one with the nearest edge."""
        if len(self.bands) == 1:
            return np.zeros(len(frequencies), int)
        offsets = np.abs(frequencies[:, None] - [band.frequency for band in self.bands])
        gaps = np.maximum(offsets - [band.bandwidth / 2 for band in self.bands], 0)
        # Where bands overlap, the nearer centre decides.
        return np.lexsort((offsets, gaps))[:, 0]

    def visibilities(
        self, uvw: np.ndarray, frequencies: np.ndarray, threads: int, error: float = 0.0
    ) -> np.ndarray:
        """(row, channel), for channels in any order; zero where UVW is not finite.

        They may have an rms `error` of so many Jy, if that is quicker.
        """
        centre = self.phase_centre or self.bands[0].centre
        lines = self.line.patches(frequencies, self.pointed) if self.line else ()
        if self.mosaic:
            return patch_visibilities(
                chain(_patches(self), lines), centre, uvw, frequencies, threads
            )
        values = patch_visibilities(chain(self.outside, lines), centre, uvw, frequencies, threads)
        for model, factors in self._spectra(frequencies, orthogonal=bool(error)):
            channels = np.flatnonzero(factors)
            channels = channels[np.argsort(frequencies[channels])]
            # Sources add in quadrature on all but the shortest baselines.
            size = len(channels) and _root_power(model.pixels) * abs(factors).max()
            if size > error:
                accuracy = min(max(error / size, _ACCURACY), _COARSEST)
                gridder = WGridder(model.pixels.shape, model.cell, accuracy)
                plane, hertz = model.plane(self.phase_centre), frequencies[channels]
                turned = plane.turned(uvw) if plane else uvw
                degridded = gridder.degrid(model.pixels, turned, hertz, threads=threads)
                degridded = plane.fringes(uvw, hertz).forward(degridded) if plane else degridded
                whole = np.array_equal(channels, np.arange(len(frequencies)))
                degridded *= factors[channels]
                values[:, slice(None) if whole else channels] += degridded
        return values

    def at(self, frequency: float) -> BandModel:
        """The band that holds it, or the nearest."""
        return self.bands[int(self.band_of(np.array([frequency]))[0])]

    def apparent(self, frequency: float) -> np.ndarray:
        """The pixels of the band at that `frequency`, as the data's dishes saw them."""
        pixels = self.at(frequency).pixels
        if not self.pointed:
            return pixels
        seen, box = np.zeros_like(pixels), self.pointed.box
        seen[box] = pixels[box] * self.pointed.factors([frequency])[0]
        return seen

    def _spectra(
        self, frequencies: np.ndarray, orthogonal: bool
    ) -> Iterable[tuple[BandModel, np.ndarray]]:
        """Each image, with its factor in each channel.

        Terms that are `orthogonal` across those channels fall quickly, so the last may be left out.
        """
        if terms := self.terms:
            powers = np.array([_logs(term, frequencies) ** n for n, term in enumerate(terms)])
            if not orthogonal:
                return zip(terms, powers, strict=True)
            spectra, mixes = np.linalg.qr(powers.T)
            images = (weighted_sum(mix, (term.pixels for term in terms)) for mix in mixes)
            return zip(
                (replace(terms[0], pixels=image) for image in images), spectra.T, strict=True
            )
        owners = self.band_of(frequencies)
        return [(band, owners == number) for number, band in enumerate(self.bands)]


@lru_cache(maxsize=4)
def _patches(sky: SkyModel) -> list[SkyPatch]:
    """Of a mosaic, for one pointing. Only the latest few are kept, since there may be hundreds."""
    assert sky.pointed is not None
    box, terms = sky.pointed.box, sky.terms

    def at(frequency: float) -> np.ndarray:
        if not terms:
            return sky.at(frequency).pixels[box]
        log = np.float32(_logs(terms[0], np.array(frequency)))
        return summed(term.pixels[box] * log**power for power, term in enumerate(terms))

    edges = [(b.frequency - b.bandwidth / 2, b.frequency + b.bandwidth / 2) for b in sky.bands]
    knots = len(terms) if len(edges) == 1 else min(len(terms), _KNOTS_A_BAND)
    return sky.pointed.patches([(max(low, 1.0), high) for low, high in edges], max(knots, 1), at)


def _root_power(pixels: np.ndarray) -> float:
    """The root of the sum of squares of the fluxes in small squares, which stand for sources."""
    for axis, length in enumerate(pixels.shape):
        pixels = np.add.reduceat(abs(pixels), np.arange(0, length, _SOURCE_PIXELS), axis, float)
    return float(np.sqrt(np.sum(pixels**2)))


def read_model(sources: Sequence[Path]) -> dict[str, SkyModel]:
    """By Stokes plane, from FITS files, or from prefixes of PREFIX[-0000][-Q]-model.fits."""
    paths, unused = model_files(sources)
    if cubes := [path for path in paths if header_of(path).get(CUBE_CARD) is True]:
        return _cubes(cubes, paths)
    bands, warnings = {plane: list[BandModel]() for plane in PLANES}, dict[str, list[str]]()
    for path in paths:
        image = read_image(path)
        bands[(band := _band(path, image)).stokes].append(band)
        if blank := np.count_nonzero(~np.isfinite(image.pixels)):
            text = f"{path} has {blank:,} blank pixels, which are taken as zero."
            warnings.setdefault(band.stokes, []).append(text)
    warnings.setdefault(next(filter(bands.get, PLANES)), []).extend(unused)
    return {
        plane: _plane_of(planes, warnings.get(plane, []))
        for plane, planes in bands.items()
        if planes
    }


def _cubes(cubes: Sequence[Path], paths: Sequence[Path]) -> dict[str, SkyModel]:
    """Each with the continuum that was taken out of it. Only those may be among the `paths`."""
    skies = dict(map(_cube, cubes))
    if len(skies) < len(cubes) or {*paths} - {*files_of(skies)}:
        raise DataError(f"{cubes[0]} is a cube, which no other model can join: give it alone.")
    return {plane: skies[plane] for plane in PLANES if plane in skies}


def _cube(path: Path) -> tuple[str, SkyModel]:
    header = header_of(path)
    blank = _band(path, FitsImage(np.zeros((header["NAXIS2"], header["NAXIS1"])), header))
    axis = header.get("SPECSYS"), blank.frequency, blank.bandwidth
    sky = SkyModel((blank,), mosaic=_mosaic([blank]))
    if header.get(CONTINUUM_CARD) is True:
        apart = Path(NAME.sub(r"\1\2-continuum\3-model.fits", str(path)))
        if not apart.is_file():
            raise DataError(f"{path} lacks its continuum, and {apart} is missing: bring that too.")
        sky = read_model([apart])[blank.stokes]
    return blank.stokes, replace(sky, line=LineModel.read(path, blank.centre, blank.cell, *axis))


def files_of(skies: Mapping[str, SkyModel]) -> list[Path]:
    images = [image.path for sky in skies.values() for image in (*sky.bands, *sky.terms)]
    images += [sky.line.path for sky in skies.values() if sky.line]
    return images + [path for sky in skies.values() for path in sky.outside_files]


def _plane_of(bands: list[BandModel], warnings: list[str]) -> SkyModel:
    if len(bands) > 1 and (lost := [band.path for band in bands if not band.frequency > 0]):
        raise DataError(f"{lost[0]} has no FREQ axis to place it among the bands: give it alone.")
    bands.sort(key=lambda band: band.frequency)
    for low, high in pairwise(bands):
        if math.isclose(low.frequency, high.frequency, rel_tol=1e-12):
            raise DataError(
                f"{low.path} and {high.path} are both at {low.frequency / 1e6:.9g} MHz: give one "
                "model for each band."
            )
        if high.frequency - low.frequency < max(low.bandwidth, high.bandwidth) / 2:
            warnings.append(f"The bands of {low.path} and {high.path} overlap: are they one run's?")
    terms, doubts = _terms(bands)
    sky = SkyModel(tuple(bands), (*warnings, *doubts), terms, mosaic=_mosaic(bands))
    return _with_outside(sky)


def _mosaic(bands: Sequence[BandModel]) -> "Mosaic | None":
    if not any(band.pointings for band in bands):
        return None
    first = bands[0]
    if len({(b.pointings, b.pixels.shape, b.cell, b.centre) for b in bands}) > 1:
        raise DataError(f"{first.path} and the other bands are not of one mosaic: give one run's.")
    from mrop_plugin.products.mosaic_table import read_pointings

    return read_pointings(first.path, first.centre, first.pixels.shape, first.cell)


def _with_outside(sky: SkyModel) -> SkyModel:
    """With the sources that its bands' runs found outside them."""
    for path, count in {_outside_path(b): b.outside for b in sky.bands if b.outside}.items():
        if path.is_file():
            found = sky.outside + read_outside(path, count)
            sky = replace(sky, outside=found, outside_files=(*sky.outside_files, path))
        else:
            said = f"{path} is missing, so the model lacks its {count} source(s) outside the image."
            sky = replace(sky, warnings=(*sky.warnings, said))
    return sky


def _outside_path(band: BandModel) -> Path:
    # A prefix may itself end as a band's number does.
    prefixes = NAME.sub(r"\1", str(band.path)), NAME.sub(r"\1\2", str(band.path))
    return outside_path(prefixes[band.run_bands == 1])


def _terms(bands: Sequence[BandModel]) -> tuple[tuple[BandModel, ...], list[str]]:
    """The terms that `bands` were made from, if those are a whole run's and still agree."""
    if not 1 < (count := bands[0].terms) <= MAX_TERMS:
        return (), []
    prefix, letter = (NAME.sub(part, str(bands[0].path)) for part in (r"\1", r"\3"))
    if not term_path(prefix + letter, 0).is_file():  # a prefix may itself end in four digits
        prefix, letter = str(bands[0].path).removesuffix("-model.fits"), ""
    paths, flat = [term_path(prefix + letter, n) for n in range(count)], "so each band is flat"
    if missing := [path for path in paths if not path.is_file()]:
        return (), [f"{bands[0].path} has a spectrum, but {missing[0]} is missing, {flat}."]
    present = of_prefix(Path(prefix), letter)
    if {band.path for band in bands} != set(present) - set(left_over(present)):
        return (), [
            f"These are not the bands of {prefix}, {flat}: give that prefix for its spectrum."
        ]
    terms = tuple(_band(path, read_image(path)) for path in paths)
    for band in bands:
        if not _agrees(band, terms):
            return (), [
                f"{band.path} no longer agrees with {paths[0]} and the other terms, {flat}."
            ]
    return terms, []


def _agrees(band: BandModel, terms: Sequence[BandModel]) -> bool:
    grids = {(image.pixels.shape, image.cell, image.centre) for image in (band, *terms)}
    if len(grids) > 1 or not terms[0].frequency > 0:
        return False
    log = float(_logs(terms[0], np.array(band.frequency)))
    expected = sum(term.pixels * np.float32(log**power) for power, term in enumerate(terms))
    close = abs(band.pixels - expected).max() <= _SAME_MODEL * abs(band.pixels).max()
    # A wholly flagged band is blank, and says nothing.
    return bool(close or band.flagged)


def _logs(term: BandModel, frequencies: np.ndarray) -> np.ndarray:
    edges = term.frequency - term.bandwidth / 2, term.frequency + term.bandwidth / 2
    return np.log(np.clip(frequencies, *edges) / term.frequency)


def _band(path: Path, image: FitsImage) -> BandModel:
    if image.unit.replace(" ", "") not in _UNITS:
        raise DataError(
            f"{path} is in {image.unit}, and a model must be in JY/PIXEL: give the -model.fits "
            "image, not a restored or dirty one."
        )
    header = image.header
    try:
        codes: dict[float, str] = dict(enumerate(PLANES, 1))
        if not (stokes := codes.get(_plane(header, "STOKES", default=1)[0])):
            raise DataError(f"{path} is not a Stokes I, Q, U or V image: give the models of those.")
        centre = _centre(path, header)
        pixels, cell = _on_our_grid(path, image)
        frequency, bandwidth = _plane(header, "FREQ", default=math.nan)
    except (KeyError, ValueError, TypeError, OverflowError) as error:
        raise DataError(
            f"{path} lacks sky coordinates (CTYPE, CRVAL, CRPIX and CDELT of two axes): give a "
            "model that an imager wrote."
        ) from error
    terms = count if isinstance(count := header.get(TERMS_CARD), int) else 0
    flagged = header.get("NVIS") == 0
    about = terms, flagged, stokes, header.get(SUBTRACTED_CARD) is True
    where = [header.get(name) for name in POINTING_CARDS]
    known = all(isinstance(degrees, float) and abs(degrees) <= 360 for degrees in where)
    aim = Direction(math.radians(where[0]), math.radians(where[1]), centre.frame) if known else None
    counts = (header.get(name) for name in (OUTSIDE_CARD, BANDS_CARD, MOSAIC_CARD))
    outside, bands, pointings = (count if isinstance(count, int) else 0 for count in counts)
    axes = cell, centre, frequency, abs(bandwidth)
    return BandModel(path, pixels, *axes, *about, aim, outside, bands, pointings)


def _centre(path: Path, header: "Header") -> Direction:
    kinds = header["CTYPE1"], header["CTYPE2"]
    slanted = any(abs(header.get(key, 0)) > 1e-12 for key in ("PV2_1", "PV2_2"))
    if kinds != ("RA---SIN", "DEC--SIN") or slanted:
        raise DataError(
            f"{path} has axes {kinds[0]}, {kinds[1]}, not plain RA---SIN, DEC--SIN: {_REGRID}."
        )
    system = header.get("RADESYS", header.get("RADECSYS", ""))
    equinox = header.get("EQUINOX", header.get("EPOCH"))
    equinox = float(str(equinox).lstrip("JB")) if equinox else None
    old = system == "FK4" or (not system and equinox == 1950)
    unusual = [f"RADESYS = {system}"] * (system not in ("", "FK4", "FK5", "ICRS"))
    if system != "ICRS" and equinox not in (None, 1950 if old else 2000):
        unusual.append(f"EQUINOX = {equinox:g}")
    unusual += [
        f"{key} = {header[key]}"
        for key, usual in _USUAL.items()
        if header.get(key) not in (None, *usual)
    ]
    unusual += [f"a distortion, {key}" for key in header if _DISTORTION.fullmatch(key)]
    if unusual:
        raise DataError(f"{path} has {unusual[0]}, which moves its pixels on the sky: {_REGRID}.")
    ra, dec = (math.radians(header[f"CRVAL{axis}"]) for axis in (1, 2))
    return Direction(ra, dec, "B1950" if old else "ICRS" if system == "ICRS" else "J2000")


def _on_our_grid(path: Path, image: FitsImage) -> tuple[np.ndarray, float]:
    """The pixels with east to the left, padded to put the reference pixel in the middle."""
    header = image.header
    steps = [_step(header, axis) * _pole_sign(path, header) for axis in (2, 1)]
    cell = math.radians(abs(steps[0]))
    skew = [header.get("CROTA2", 0), _matrix(header, 1, 2), _matrix(header, 2, 1)]
    skew += [header.get(key, 0) / (steps[0] or 1) for key in ("CD1_2", "CD2_1")]
    square = cell > 0 and math.isclose(abs(steps[0]), abs(steps[1]), rel_tol=1e-8)
    if not square or max(map(abs, skew)) > 1e-8:
        raise DataError(f"The pixels of {path} are rotated or not square: {_REGRID}.")
    pixels, padding = np.nan_to_num(image.pixels, posinf=0, neginf=0), []
    for axis, backwards in enumerate([steps[0] < 0, steps[1] > 0]):
        length, reference = pixels.shape[axis], header[f"CRPIX{2 - axis}"] - 1
        if abs(reference - round(reference)) > 1e-4:
            raise DataError(f"The phase centre of {path} lies between pixels: {_REGRID}.")
        before = round(reference)
        if backwards:
            pixels, before = np.flip(pixels, axis), length - 1 - before
        half = max(before, length - before)
        padding.append((half - before, half - (length - before)))
    ny, nx = (n + sum(pad) for n, pad in zip(pixels.shape, padding, strict=True))
    if math.hypot(nx, ny) * cell / 2 >= 1:
        raise DataError(f"The corners of {path} lie past the horizon: crop it.")
    require_memory(_BYTES_PER_PIXEL * nx * ny, f"Predicting from {path}", "crop it")
    return np.pad(pixels.astype(np.float32), padding), cell


def _step(header: "Header", axis: int) -> float:
    if f"CD{axis}_{axis}" in header:
        return float(header[f"CD{axis}_{axis}"])
    return float(header[f"CDELT{axis}"] * _matrix(header, axis, axis))


def _matrix(header: "Header", i: int, j: int) -> float:
    """An element of the PC matrix, in any of the spellings that it has had."""
    keys = f"PC{i}_{j}", f"PC{i:02}_{j:02}", f"PC{i:03}{j:03}"
    return next((float(header[key]) for key in keys if key in header), float(i == j))


def _pole_sign(path: Path, header: "Header") -> int:
    """−1 if LONPOLE turns the image by half a turn, as its default does at the north pole."""
    default = 0 if header["CRVAL2"] >= 90 else 180
    angle = header.get("PV1_3", header.get("LONPOLE", default))
    if abs(math.remainder(angle, 180)) > 1e-6:
        raise DataError(f"{path} has LONPOLE = {angle:g}, which rotates it on the sky: {_REGRID}.")
    return -1 if abs(math.remainder(angle, 360)) < 90 else 1


def _plane(header: "Header", kind: str, default: float) -> tuple[float, float]:
    """The value and step of the image's one plane along the axis `kind`."""
    for axis in range(3, 8):
        if str(header.get(f"CTYPE{axis}", "")).upper().startswith(kind):
            step = _step(header, axis) if {f"CDELT{axis}", f"CD{axis}_{axis}"} & {*header} else 0
            value = header[f"CRVAL{axis}"] + (1 - header.get(f"CRPIX{axis}", 1)) * step
            scales = {unit.upper(): scale for unit, scale in FREQUENCY_UNITS.items()}
            scale = scales.get(str(header.get(f"CUNIT{axis}")).upper(), 1)
            return value * scale, step * scale
    return default, 0.0
