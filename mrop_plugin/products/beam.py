"""The restoring beam: a Gaussian fitted to the main lobe of the PSF."""

import math
from dataclasses import dataclass

import numpy as np
from ducc0 import fft
from scipy.ndimage import binary_dilation, binary_propagation

_FOUR_LN_2 = 4 * math.log(2)
# The lowest level is CASA's. The others are for a lobe that stands on a plateau.
_LEVELS = (0.35, 0.5, 0.65, 0.8)
_NARROWEST_PIXELS = 0.5
_AROUND = np.ones((3, 3), bool)


@dataclass(frozen=True)
class Beam:
    """The restoring beam: an elliptical Gaussian.

    It has full widths at half maximum, and the major axis's angle from north through east, all in
    radians.
    """

    major: float
    minor: float
    angle: float

    def at(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The beam's height, 1 at its centre, at offsets in radians."""
        along = east * math.sin(self.angle) + north * math.cos(self.angle)
        across = east * math.cos(self.angle) - north * math.sin(self.angle)
        return np.exp(-_FOUR_LN_2 * ((along / self.major) ** 2 + (across / self.minor) ** 2))


def fit_beam(psf: np.ndarray, cell: float) -> Beam:
    """The Gaussian that best fits the lobe at the centre of `psf` [y, x].

    Widths are kept between half a pixel and the image's width. A PSF with no positive centre,
    such as that of a wholly flagged band, gets a round beam of one pixel.
    """
    peak = float(psf[psf.shape[0] // 2, psf.shape[1] // 2]) if psf.size else 0.0
    if not (math.isfinite(peak) and peak > 0):
        return Beam(cell, cell, 0.0)
    east, north, heights = _main_lobe(psf, peak)
    curvatures, axes = np.linalg.eigh(_fit_quadratic_form(east, north, heights))
    limits = _FOUR_LN_2 / max(psf.shape) ** 2, _FOUR_LN_2 / _NARROWEST_PIXELS**2
    major, minor = np.sqrt(_FOUR_LN_2 / np.clip(curvatures, *limits)) * cell
    angle = (math.atan2(*axes[:, 0]) + math.pi / 2) % math.pi - math.pi / 2
    return Beam(float(major), float(minor), angle)


def restore(model: np.ndarray, residual: np.ndarray, beam: Beam, cell: float) -> np.ndarray:
    """`model` (Jy/pixel) convolved with `beam`, plus `residual`: an image in Jy/beam."""
    # Three widths out the beam is 1e-11 of its peak, so this much padding stops it wrapping.
    reach = math.ceil(3 * beam.major / cell)
    ny, nx = model.shape
    shape = [fft.good_size(n + min(n, reach), True) for n in model.shape]
    offsets = ((np.arange(n) + n // 2) % n - n // 2 for n in shape)
    y, x = (offset[abs(offset) <= reach] for offset in offsets)
    padded = np.zeros(shape)
    padded[np.ix_(y, x)] = beam.at(-cell * x[None, :], cell * y[:, None])
    spectrum = fft.r2c(padded)
    padded[np.ix_(y, x)], padded[:ny, :nx] = 0, model
    spectrum *= fft.r2c(padded)
    fft.c2r(
        spectrum,
        lastsize=shape[1],
        forward=False,
        inorm=2,
        out=padded,
        allow_overwriting_input=True,
    )
    del spectrum
    return padded[:ny, :nx] + residual


def _main_lobe(psf: np.ndarray, peak: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets east and north in pixels, and heights, of the pixels to fit."""
    cy, cx = psf.shape[0] // 2, psf.shape[1] // 2
    reach = 16
    while True:
        top, left = max(cy - reach, 0), max(cx - reach, 0)
        window = psf[top : cy + reach + 1, left : cx + reach + 1].astype(float) / peak
        window = np.clip(np.nan_to_num(window), 0, 1)
        lobe = _lobe_above_plateau(window, (cy - top, cx - left))
        cut_off = lobe[[0, -1]].any() or lobe[:, [0, -1]].any()
        if not cut_off or window.shape == psf.shape or reach >= 256:
            break
        reach *= 4
    # The rim gives the width of a lobe that is only a pixel or two across.
    y, x = np.nonzero(binary_dilation(lobe, _AROUND))
    return (cx - left - x).astype(float), (y + top - cy).astype(float), window[y, x]


def _lobe_above_plateau(window: np.ndarray, centre: tuple[int, int]) -> np.ndarray:
    """The lobe down to the lowest level at which it still widens as a Gaussian would."""
    lobe = np.zeros(window.shape, bool)
    lobe[centre] = True
    above = _LEVELS[-1]
    lobe = binary_propagation(lobe, _AROUND, window >= above)
    for level in _LEVELS[-2::-1]:
        wider = binary_propagation(lobe, _AROUND, window >= level)
        expected = binary_dilation(lobe, _AROUND).sum() * math.log(level) / math.log(above)
        if wider.sum() > 3 * expected:
            break
        lobe, above = wider, level
    return lobe


def _fit_quadratic_form(east: np.ndarray, north: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The 2×2 matrix A for which exp(−rᵀAr) is nearest to `heights` in least squares."""
    terms = np.stack([east * east, 2 * east * north, north * north], axis=1)

    def gaussian(form: np.ndarray) -> np.ndarray:
        return np.exp(-np.maximum(terms @ form, -10))

    def misfit(form: np.ndarray) -> float:
        return float(np.sum((gaussian(form) - heights) ** 2))

    # A weighted fit to the logarithm starts Gauss-Newton close to the answer.
    floored = np.maximum(heights, 1e-3)
    form = np.linalg.lstsq(terms * floored[:, None], -np.log(floored) * floored)[0]
    for _ in range(20):
        fitted = gaussian(form)
        step = np.linalg.lstsq(terms * fitted[:, None], fitted - heights)[0]
        best = min((form + step / 4**k for k in range(4)), key=misfit)
        if misfit(best) >= misfit(form) * (1 - 1e-9):
            break
        form = best
    return np.array([form[:2], form[1:]])
