"""Skies in Jy/pixel: generated, or from FITS."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.limits import MIN_SIZE

DEFAULT_SIZE = 256


def load_sky(
    source: str | os.PathLike[str], size: int | None = None, dynamic_range: float | None = None
) -> np.ndarray:
    """A square sky [y, x]: a built-in one by name, with a peak of 1 Jy, or a FITS image.

    An image's blank pixels are zero and its coordinates are ignored. It is padded to an even
    square, and resampled with its flux kept if `size` is another.
    """
    if isinstance(source, str) and source.lower() in BUILT_IN:
        sky = BUILT_IN[source.lower()](size or DEFAULT_SIZE)
        sky /= sky.max() or 1
    else:
        sky = _from_fits(Path(os.path.expanduser(source)), size)
    return sky if dynamic_range is None else exponentiate(sky, dynamic_range)


def with_flux(sky: np.ndarray, flux: float) -> np.ndarray:
    """`sky`, scaled so that its pixels sum to `flux`."""
    if not sky.sum() > 0:
        raise OptionError(
            "--sky-flux needs a sky whose pixels have a positive sum: leave it out, or choose "
            "another --sky."
        )
    return sky * (flux / sky.sum())


def exponentiate(sky: np.ndarray, dynamic_range: float) -> np.ndarray:
    """`sky` with its peak kept, and its faint level moved to 1 / `dynamic_range` of the peak.

    The faint level is the fifth percentile of the positive pixels. With u the sky over its peak,
    this is (ζᵘ − 1) / (ζ − 1): the paper's (ζᵘ − 1) / ζ, scaled to keep the peak.
    """
    peak = sky.max()
    faint = np.percentile(sky[sky > 0], 5) / peak if peak > 0 else 1.0
    if faint > 0.999:
        raise OptionError(
            "--dynamic-range needs a sky with both bright and faint pixels: leave it out, or "
            "choose another --sky."
        )
    # The curve falls as ln ζ rises. Bisect in asinh, since ln ζ may have any sign and size.
    low, high = -700.0, 700.0
    for _ in range(100):
        middle = (low + high) / 2
        too_bright = _curve(np.asarray(faint), math.sinh(middle)) > 1 / dynamic_range
        low, high = (middle, high) if too_bright else (low, middle)
    return peak * _curve(np.maximum(sky / peak, 0), math.sinh(middle))


def _curve(u: np.ndarray, log_zeta: float) -> np.ndarray:
    """(ζᵘ − 1) / (ζ − 1), without overflow."""
    if abs(log_zeta) < 1e-12:
        return u
    rising = np.expm1(-abs(log_zeta) * u) / math.expm1(-abs(log_zeta))
    return rising * np.exp(log_zeta * (u - 1)) if log_zeta > 0 else rising


def _from_fits(path: Path, size: int | None) -> np.ndarray:
    from mrop_plugin.products.fits import read_image

    if not path.exists():
        raise DataError(
            f"There is no sky '{path}': give a FITS image, or one of {', '.join(BUILT_IN)}."
        )
    pixels = np.nan_to_num(read_image(path).pixels, posinf=0, neginf=0)
    side = max(MIN_SIZE, *(n + n % 2 for n in pixels.shape))
    sky = np.pad(pixels, [(side // 2 - n // 2, side // 2 - (n + 1) // 2) for n in pixels.shape])
    return (
        sky if size in (None, side) else _rebinned(_rebinned(sky, size or side).T, size or side).T
    )


def _rebinned(image: np.ndarray, rows: int) -> np.ndarray:
    """Share each row's flux among the new rows that overlap it."""
    from scipy.sparse import csr_array

    # In units of 1 / rows of an old row, every edge is a whole number.
    old = len(image)
    edges = np.union1d(np.arange(old + 1) * rows, np.arange(rows + 1) * old)
    shares = csr_array((np.diff(edges) / rows, (edges[:-1] // old, edges[:-1] // rows)))
    return shares @ image


def _galaxy(size: int) -> np.ndarray:
    """A core, a knotted jet, hot spots, two filamentary lobes and a faint halo."""
    y, x = _axes(size)
    along, across = 0.91 * x + 0.41 * y, 0.91 * y - 0.41 * x
    across = across - 0.03 * np.sin(9 * along)
    lobes = sum(
        height * _blob(along - centre, across - offset, length, width) ** 2
        for height, centre, offset, length, width in (
            (0.035, 0.24, 0.0, 0.12, 0.085),
            (0.030, -0.25, 0.01, 0.11, 0.10),
            (0.008, 0.11, 0.05, 0.14, 0.09),
            (0.008, -0.12, -0.05, 0.14, 0.09),
        )
    )
    halo = 0.002 * _blob(along, across, 0.2, 0.11)
    sky = (lobes + halo) * np.exp(0.45 * _ripples(size, 1))
    # Nothing is narrower than a pixel, so that a small image keeps every part.
    fine = max(0.004, 0.6 / size)
    knots = 0.6 + 0.4 * np.cos(110 * along)
    sky += 0.06 * knots * _blob(along - 0.15, across, 0.08, fine)
    sky += 0.55 * _blob(along - 0.32, across, 2 * fine, 1.5 * fine)
    sky += 0.30 * _blob(along + 0.33, across - 0.02, 2 * fine, 2.5 * fine)
    sky += _blob(x, y, fine, fine)
    return np.maximum(sky - 3e-4, 0)


def _field(size: int) -> np.ndarray:
    """Sixty points from 1 Jy down to 3 mJy, a diffuse halo and an arc."""
    y, x = _axes(size)
    halo = _blob(x + 0.08, y - 0.05, 0.09, 0.07)
    arc = _blob(
        np.hypot(x + 0.08, y - 0.05) - 0.3, np.arctan2(y - 0.05, x + 0.08) + 0.6, 0.012, 0.3
    )
    diffuse = np.maximum((halo + 1.5 * arc) * np.exp(0.4 * _ripples(size, 2)) - 0.03, 0)
    sky = diffuse * min(20 / diffuse.sum(), 0.01)
    rows, columns = (size * (0.08 + 0.84 * uniform(3, (2, 60)))).astype(int)
    np.add.at(sky, (rows, columns), np.arange(1, 61) ** -1.42)
    return sky


def _point(size: int) -> np.ndarray:
    """1 Jy at the phase centre."""
    sky = _empty(size)
    sky[size // 2, size // 2] = 1
    return sky


def _empty(size: int) -> np.ndarray:
    return np.zeros((size, size))


def _axes(size: int) -> tuple[np.ndarray, np.ndarray]:
    """y and x in widths of the image, from its centre."""
    offsets = (np.arange(size) - size // 2) / size
    return offsets[:, None], offsets[None, :]


def _blob(a: np.ndarray, b: np.ndarray, sigma_a: float, sigma_b: float) -> np.ndarray:
    return np.exp(-0.5 * ((a / sigma_a) ** 2 + (b / sigma_b) ** 2))


def _ripples(size: int, key: int) -> np.ndarray:
    """A sum of plane waves with unit variance: the same pattern at any size."""
    y, x = _axes(size)
    scale, heading, phase = uniform(key, (3, 120))
    cycles = 3 * 10**scale
    heights = cycles**-0.7 * np.exp(2j * np.pi * phase)
    waves = 2j * np.pi * cycles * np.exp(2j * np.pi * heading).view(float).reshape(-1, 2).T
    pattern = (np.exp(y * waves[0]) * heights) @ np.exp(x.T * waves[1]).T
    return pattern.real * math.sqrt(2) / np.linalg.norm(heights)


def uniform(key: int, shape: tuple[int, int]) -> np.ndarray:
    """From raw bits, which NumPy keeps the same between versions, unlike its distributions."""
    return np.random.PCG64(key).random_raw(shape) / 2.0**64


BUILT_IN: dict[str, Callable[[int], np.ndarray]] = {
    "galaxy": _galaxy,
    "field": _field,
    "point": _point,
    "empty": _empty,
}
