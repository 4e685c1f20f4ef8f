"""The SARA dictionary Θ (Carrillo, McEwen and Wiaux 2012): Dirac and db1 to db8, scaled by 1/3."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pywt

from mrop_plugin.core.aligned import aligned_zeros
from mrop_plugin.solvers.usara import wavelets

WAVELETS = tuple(f"db{order}" for order in range(1, 9))
LEVELS = 4

# Nine orthonormal bases so scaled make a Parseval frame: ΘΘ* is the identity.
SCALE = 1 / 3


def _stride(width: int) -> int:
    return -(-width // wavelets.VECTOR) * wavelets.VECTOR


@dataclass(frozen=True)
class WaveletBasis:
    """One wavelet's filters, and where its coefficients lie (see `wavelets`).

    The coefficients are the first `size` values of a buffer of `buffer_size`. The rest holds the
    approximations between the levels.
    """

    low: np.ndarray
    high: np.ndarray
    levels: np.ndarray
    size: int
    buffer_size: int

    @classmethod
    def plan(cls, name: str, shape: tuple[int, ...]) -> "WaveletBasis":
        low, high = (np.array(taps, np.float32) for taps in pywt.Wavelet(name).filter_bank[:2])
        levels = np.zeros((LEVELS + 1, 5), np.int64)
        height, width = shape
        for level in levels:
            level[: wavelets.DETAILS] = height, width, _stride(width)
            height, width = (height + len(low) - 1) // 2, (width + len(low) - 1) // 2

        bands = levels[1:, wavelets.HEIGHT] * levels[1:, wavelets.STRIDE]
        ends = np.cumsum([0, *(3 * bands), *bands[::-1]])
        levels[1:, wavelets.DETAILS] = ends[:LEVELS]
        levels[:0:-1, wavelets.APPROXIMATION] = ends[LEVELS:-1]
        return cls(low, high, levels, size=int(ends[LEVELS + 1]), buffer_size=int(ends[-1]))

    def bands(self, buffer: np.ndarray) -> list[np.ndarray]:
        """Views of the coefficients in `buffer`, in the order of `pywt.wavedec2`."""
        views: list[np.ndarray] = []
        for height, width, stride, details, approximation in self.levels[:0:-1]:
            band = height * stride
            starts = [details, details + band, details + 2 * band]
            for start in starts if views else [approximation, *starts]:
                views.append(buffer[start : start + band].reshape(height, stride)[:, :width])
        return views


class SaraDictionary:
    """The SARA dictionary Θ and its adjoint Θ*, for images of `shape` (ny, nx).

    It has the Dirac basis and the wavelets db1 to db8, scaled by 1/3, in single precision.

    Coefficients are a list of planes: the image itself, then each wavelet's 13 bands in the order
    of `pywt.wavedec2`. The prox works on `bases` directly, and never holds them all.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.pitch = _stride(shape[1])  # the stride of the image's rows
        self.bases = tuple(WaveletBasis.plan(name, shape) for name in WAVELETS)

    def plane(self) -> np.ndarray:
        """Make a flat, blank image with padded rows, as the kernels take it."""
        return aligned_zeros(self.shape[0] * self.pitch)

    def rows(self, plane: np.ndarray) -> np.ndarray:
        """View a flat `plane` as padded rows, (ny, `pitch`)."""
        return plane.reshape(-1, self.pitch)

    def pixels(self, plane: np.ndarray) -> np.ndarray:
        """View a flat `plane` as the image [y, x], without its padding."""
        return self.rows(plane)[:, : self.shape[1]]

    def analyse(self, image: np.ndarray) -> list[np.ndarray]:
        """Apply Θ* to an `image` [y, x], giving its planes of coefficients in the same unit."""
        plane, lines = self.plane(), wavelets.line_buffer(self.pitch)
        self.pixels(plane)[:] = SCALE * image
        coefficients = [self.pixels(plane)]
        for basis in self.bases:
            buffer = aligned_zeros(basis.buffer_size)
            wavelets.analyse(plane, basis.low, basis.high, basis.levels, buffer, lines)
            coefficients += basis.bands(buffer)
        return coefficients

    def synthesise(self, coefficients: Sequence[np.ndarray]) -> np.ndarray:
        """Apply Θ to `coefficients`, laid out as `analyse` gives them, to make an image [y, x]."""
        plane, lines = self.plane(), wavelets.line_buffer(self.pitch)
        given = iter(coefficients)
        self.pixels(plane)[:] = next(given)
        for basis in self.bases:
            buffer = aligned_zeros(basis.buffer_size)
            for band in basis.bands(buffer):
                band[:] = next(given)
            wavelets.synthesise(buffer, basis.low, basis.high, basis.levels, plane, buffer, lines)
        return SCALE * self.pixels(plane)

    def log_sum(self, image: np.ndarray, theta: float) -> float:
        """Evaluate the log-sum prior, Σ log(1 + |Θ* `image`| / θ), of an image [y, x].

        `theta` is θ, in the image's unit. Only one basis is in memory at a time.
        """
        plane, lines = self.plane(), wavelets.line_buffer(self.pitch)
        self.pixels(plane)[:] = SCALE / theta * image
        total = np.log1p(abs(plane)).sum(dtype=float)
        for basis in self.bases:
            buffer = aligned_zeros(basis.buffer_size)
            wavelets.analyse(plane, basis.low, basis.high, basis.levels, buffer, lines)
            total += np.log1p(abs(buffer[: basis.size])).sum(dtype=float)
        return float(total)
