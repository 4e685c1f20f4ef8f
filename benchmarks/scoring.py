"""An imager's files, named as WSClean names them, judged against a simulation's truth.

The truth for a restored image is the apparent sky at its header's frequency, through its own
restoring beam. `noise_jy` is the noise of a naturally weighted image. It sets what counts as blank,
false or bright, so that those are the same for every imager.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage, signal

import mrop_plugin
from mrop_plugin.tasks.simulate import SimulateResult

# In units of `noise_jy`. Briggs weights of 0 about double the noise, so a false peak is about 6σ.
_BLANK, _GALAXY, _FALSE, _BRIGHT = 1, 2, 12, 60
# Gridders are least accurate at the edge, so this share of the width is left out on each side.
_EDGE = 1 / 64

Box = tuple[slice, slice]


class Restored:
    """A restored image beside its truth, which is `galaxy` plus `points`; all in Jy/beam."""

    def __init__(
        self, path: str | Path, field: SimulateResult, noise_jy: float, stokes: str = "I"
    ) -> None:
        self.field, self.noise_jy = field, noise_jy
        self.pixels, self.header = _plane(path), fits.getheader(path)
        self.frequency = self.header["CRVAL3"]
        self.reach = int(3 * self.header["BMAJ"] / self.header["CDELT2"]) + 1

        sky, self.fluxes = field.sky_at(self.frequency, apparent=True, stokes=stokes)
        self.true_flux = sky.sum() + self.fluxes.sum()
        near = slice(-self.reach, self.reach + 1)
        self.galaxy = signal.fftconvolve(sky, self._beam(*np.ogrid[near, near]), "same")
        self.points = np.zeros_like(sky)
        for flux, (box, beam) in zip(self.fluxes, self._stamps(), strict=True):
            self.points[box] += flux * beam
        self.truth = self.galaxy + self.points

        edge = int(_EDGE * field.size)
        self.inner = np.pad(np.ones((field.size - 2 * edge,) * 2, bool), edge)
        self.blank = self.inner & (ndimage.maximum_filter(self.truth, 3) < _BLANK * noise_jy)

    def blank_rms(self) -> float:
        """Of the error, where the sky is blank."""
        return float(np.sqrt(np.mean((self.pixels - self.truth)[self.blank] ** 2)))

    def false_peaks(self) -> int:
        """Peaks of the error, of either sign, where the sky is blank."""
        error = abs(self.pixels - self.truth)
        peaks = (error == ndimage.maximum_filter(error, 5)) & (error > _FALSE * self.noise_jy)
        return int(np.count_nonzero(peaks & self.blank))

    def galaxy_snr(self) -> float:
        """In dB, where the galaxy is above the noise and ten times as bright as the points."""
        region = self.galaxy > np.maximum(_GALAXY * self.noise_jy, 10 * self.points)
        return mrop_plugin.snr(self.pixels[region], self.truth[region])

    def flux_ratios(self) -> np.ndarray:
        """The image over the truth at each point, both weighted by the beam about it."""
        return self.heights(self.pixels) / self.heights(self.truth)

    def heights(self, image: np.ndarray) -> np.ndarray:
        """That of the beam which fits `image` best at each point."""
        return np.array([np.vdot(b, image[box]) / np.vdot(b, b) for box, b in self._stamps()])

    def shifts(self) -> np.ndarray:
        """(point, 2) how far the image lies from the truth there, in y and x, to first order."""
        slopes, error = np.stack(np.gradient(self.truth), axis=-1), self.truth - self.pixels
        pairs = [(slopes[box].reshape(-1, 2), error[box].ravel()) for box, _ in self._stamps()]
        return np.array([np.linalg.lstsq(*own)[0] for own in pairs])

    def _stamps(self) -> Iterator[tuple[Box, np.ndarray]]:
        """The pixels near each point, and the beam about it on them."""
        for source in self.field.sources:
            rows, columns = (
                slice(max(int(at) - self.reach, 0), min(int(at) + self.reach + 1, self.field.size))
                for at in (source.y, source.x)
            )
            y, x = np.ogrid[rows, columns]
            yield (rows, columns), self._beam(y - source.y, x - source.x)

    def _beam(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The restoring beam at offsets in pixels, with a peak of 1."""
        major, minor = (self.header[key] / self.header["CDELT2"] for key in ("BMAJ", "BMIN"))
        angle = np.radians(self.header["BPA"])
        along, across = y * np.cos(angle) - x * np.sin(angle), y * np.sin(angle) + x * np.cos(angle)
        return 16.0 ** -((along / major) ** 2 + (across / minor) ** 2)


def score(prefix: Path, bands: int, field: SimulateResult, noise_jy: float) -> dict[str, float]:
    """The figures of a wide band's images, by name."""
    whole = Restored(f"{prefix}-MFS-image.fits", field, noise_jy)
    residual, model = (_plane(f"{prefix}-MFS-{kind}.fits") for kind in ("residual", "model"))
    parts = (Restored(f"{prefix}-{band:04}-image.fits", field, noise_jy) for band in range(bands))
    return {
        "Blank rms, µJy/beam": 1e6 * whole.blank_rms(),
        "False peaks": whole.false_peaks(),
        "Worst residual, µJy/beam": 1e6 * abs(residual[whole.inner]).max(),
        "Galaxy's SNR, dB": whole.galaxy_snr(),
        "Model over true flux": model.sum() / whole.true_flux,
        "Spectral index error": _index_error(parts, whole.fluxes > _BRIGHT * noise_jy),
    }


def _index_error(bands: Iterator[Restored], bright: np.ndarray) -> float:
    """The median over the `bright` points. An index's error is the log slope of image / truth."""
    frequencies, ratios = zip(*((b.frequency, b.flux_ratios()[bright]) for b in bands), strict=True)
    # A point that a band has lost counts as a large error, and not as NaN.
    slopes = np.polyfit(np.log(frequencies), np.log(np.maximum(ratios, 1e-3)), 1)[0]
    return float(np.median(abs(slopes)))


def _plane(path: str | Path) -> np.ndarray:
    return fits.getdata(path)[0, 0].astype(float)
