"""One channel of a deep field: many points between the pixels, a galaxy, and gain errors."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from casacore.tables import table
from scipy import ndimage, signal

import mrop_plugin
from benchmarks.cases import real_or_built_in
from mrop_plugin.simulation.skies import load_sky

SIZE, POINTS, BRIGHTEST_JY, NOISE_JY = 512, 250, 0.1, 1e-5
INTEGRATIONS, INTERVAL = 60, 240.0

# The sky is drawn on pixels this many times finer, so that its points lie between the image's.
_FINER = 5

# Each array's table, its stand-in, its baselines, and the pixel in arcsec.
ARRAYS = {
    "meerkat": ("arrays/meerkat.itrf.txt", "meerkat-like", 2016, 2.0),
    "vla": ("arrays/vlab.itrf.txt", "vla-b", 351, 1.0),
}


@dataclass(frozen=True)
class DeepField:
    """`sky` is the truth on the finer pixels, in Jy/pixel. `cell` is the image's, in arcsec."""

    ms: Path
    sky: np.ndarray
    cell: float

    def blank_rms(self, image: Path) -> float:
        """The rms of a restored image's error, where the sky through its beam is faint."""
        pixels, header = fits.getdata(image, header=True)
        truth = signal.fftconvolve(self.sky, _beam(header), "same")[::_FINER, ::_FINER]
        blank = ndimage.maximum_filter(truth, 3) < NOISE_JY
        return float(np.sqrt(np.mean((pixels[0, 0] - truth)[blank] ** 2)))


def deep_field(folder: Path, array: str, gain_errors: bool) -> DeepField:
    """With `gain_errors`, each antenna wanders by 5° in phase and 3% in amplitude."""
    positions, stand_in, baselines, cell = ARRAYS[array]
    random = np.random.default_rng(1)
    ms, sky = folder / f"deep-{array}{'-errors' * gain_errors}.ms", _sky(random)
    fits.writeto(drawn := folder / "deep-sky.fits", sky, overwrite=True)
    mrop_plugin.simulate(
        out=ms,
        sky=drawn,
        array=real_or_built_in(positions, stand_in),
        cell=cell / _FINER,
        integrations=INTEGRATIONS,
        integration_time=INTERVAL,
        noise=NOISE_JY * (2 * baselines * INTEGRATIONS) ** 0.5,
        overwrite=True,
    )
    if gain_errors:
        _miscalibrate(ms, random)
    return DeepField(ms, sky, cell)


def _sky(random: np.random.Generator) -> np.ndarray:
    """The points' counts go as flux to the power −0.9, from three times the noise."""
    side = SIZE * _FINER
    sky = np.zeros((side, side))
    galaxy = load_sky(real_or_built_in("sky/3c353.fits", "galaxy"), side // 4, None)
    sky[side // 2 : 3 * side // 4, side // 4 : side // 2] = BRIGHTEST_JY * galaxy / galaxy.sum()
    flux = np.minimum(3 * NOISE_JY * random.random(POINTS) ** (-1 / 0.9), BRIGHTEST_JY / 5)
    places = random.integers(side // 25, side - side // 25, (2, POINTS))
    flux[0], places[:, 0] = BRIGHTEST_JY, places[:, 0] // _FINER * _FINER + _FINER // 2
    np.add.at(sky, tuple(places), flux)
    return sky


def _miscalibrate(ms: Path, random: np.random.Generator) -> None:
    with table(str(ms), readonly=False, ack=False) as rows:
        first, second = rows.getcol("ANTENNA1"), rows.getcol("ANTENNA2")
        time = np.unique(rows.getcol("TIME"), return_inverse=True)[1]
        steps = random.standard_normal((2, INTEGRATIONS, second.max() + 1))
        smooth = ndimage.gaussian_filter1d(steps, 600 / INTERVAL, axis=1, mode="wrap")
        amplitude, phase = smooth / smooth.std()
        gains = np.exp(0.03 * amplitude + 1j * np.radians(5) * phase)
        factor = gains[time, first] * gains[time, second].conj()
        rows.putcol("DATA", rows.getcol("DATA") * factor[:, None, None])


def _beam(header: fits.Header) -> np.ndarray:
    """The restoring beam on the finer pixels, with a peak of 1."""
    major, minor = (header[key] / header["CDELT2"] * _FINER for key in ("BMAJ", "BMIN"))
    reach, angle = int(3 * major), np.radians(header["BPA"])
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    along, across = y * np.cos(angle) - x * np.sin(angle), y * np.sin(angle) + x * np.cos(angle)
    return 16.0 ** -((along / major) ** 2 + (across / minor) ** 2)
