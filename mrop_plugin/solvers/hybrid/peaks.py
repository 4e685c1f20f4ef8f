"""The peaks of a residual, and which of them are points."""

import numpy as np
from ducc0 import fft
from scipy.spatial import KDTree

from mrop_plugin.core.jit import njit
from mrop_plugin.solvers.hybrid.stamps import Stamps, bend

# Distances are in standard deviations of the Gaussian that fits the PSF's peak. 2.35 make a beam.
_MAIN_LOBE = 3.0


class Peaks:
    """Finds the peaks of a residual, and measures how like point sources they are.

    Peaks are rows of y, x and height, as points are of y, x and flux.
    """

    def __init__(self, stamps: Stamps, kernel: np.ndarray) -> None:
        self._stamps, self._kernel = stamps, kernel
        #: Takes rows of y and x to where the beam is round, with a standard deviation of 1.
        self.whiten = np.linalg.cholesky(stamps.curvature)
        self.widths = np.linalg.eigvalsh(stamps.curvature)[::-1] ** -0.5
        #: The beam's, in pixels.
        self.area = 2 * np.pi * float(self.widths.prod())
        centre = np.array(kernel.shape) // 2
        self.psf_peak = float(kernel[tuple(centre)])
        #: The highest sidelobe, over the peak.
        self.sidelobe = 0.0
        places = maxima(kernel, 0.05 * self.psf_peak)
        if len(outer := places[self.distances(places - centre) > _MAIN_LOBE]):
            self.sidelobe = float(kernel[tuple(outer.T)].max()) / self.psf_peak

    def distances(self, offsets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(offsets @ self.whiten, axis=-1)

    def highest(self, points: np.ndarray) -> float:
        """The height that the brightest of `points` has in a dirty image."""
        return float(points[:, 2].max(initial=0)) * self.psf_peak

    def find(self, image: np.ndarray, least: float, most: int) -> np.ndarray:
        """The `most` highest maxima above `least`, highest first, between the pixels."""
        places = maxima(image, least)
        places = places[np.argsort(-image[tuple(places.T)], kind="stable")[:most]]
        peaks = np.column_stack([places, image[tuple(places.T)]]).astype(float)
        return peaks[self._stamps.room(peaks) >= 0]

    def centred(self, image: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """`peaks`, each moved by one of Newton's steps for a point's own curvature."""
        near = self._stamps.probe(peaks).derivatives(image)
        slopes = near[:, (1, 0), (0, 1)] / near[:, 0, :1]
        moves = np.clip(slopes @ np.linalg.inv(self._stamps.curvature), -0.499, 0.499)
        moves[self._stamps.room(peaks) == 0] = 0
        moved = np.column_stack([peaks[:, :2] + moves, peaks[:, 2]])
        moved[:, 2] = self._stamps.probe(moved).derivatives(image)[:, 0, 0]
        return moved

    def sharpness(self, image: np.ndarray, peaks: np.ndarray, added: np.ndarray) -> np.ndarray:
        """The curvature of `image` at `peaks` over a point's, in the direction where it is least.

        `added` are the heights of points that are taken to lie there besides. A point gives 1,
        and a Gaussian as wide as the beam 1/2. So does a point on a pedestal as high as itself.
        """
        near = self._stamps.probe(peaks).derivatives(image)
        heights = near[:, 0, 0] + added
        curvature = bend(near) + added[:, None, None] * self._stamps.curvature
        inverse = np.linalg.inv(self.whiten)
        ratios = inverse @ curvature @ inverse.T / np.where(heights, heights, np.inf)[:, None, None]
        return np.linalg.eigvalsh(ratios)[:, 0]

    def nearest(self, peaks: np.ndarray, others: np.ndarray, rank: int = 1) -> np.ndarray:
        """The distance from each of `peaks` to the `rank`th nearest of `others`."""
        tree = KDTree(others[:, :2] @ self.whiten)
        return tree.query(peaks[:, :2] @ self.whiten, [rank])[0][:, 0]

    def crowded(self, points: np.ndarray, distance: float) -> np.ndarray:
        """Whether each point has a brighter one within `distance`."""
        pairs = KDTree(points[:, :2] @ self.whiten).query_pairs(distance, output_type="ndarray")
        fainter = pairs[np.arange(len(pairs)), abs(points[pairs, 2]).argmin(axis=1)]
        return np.isin(np.arange(len(points)), fainter)

    def likeness(self, peaks: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The PSF at the offset of each of `peaks` from `point`, over its peak."""
        shape = np.array(self._kernel.shape)
        places = np.rint(peaks[:, :2] - point[:2]).astype(int) + shape // 2
        return self._kernel[tuple(places.clip(0, shape - 1).T)] / self.psf_peak

    def around(self, point: np.ndarray, distance: float) -> tuple[np.ndarray, ...]:
        """The index of the pixels within `distance` of `point`."""
        places = self._offsets(distance).reshape(-1, 2) + np.rint(point[:2]).astype(int)
        within = ((places >= 0) & (places < self._stamps.shape)).all(axis=1)
        return tuple(places[within & (self.distances(places - point[:2]) < distance)].T)

    def restored(self, pixels: np.ndarray) -> np.ndarray:
        """`pixels` convolved by the Gaussian that fits the PSF's peak."""
        beam = self.psf_peak * np.exp(-(self.distances(self._offsets(5.0)) ** 2) / 2)
        shape = [fft.good_size(a + b, True) for a, b in zip(pixels.shape, beam.shape, strict=True)]
        spectra = (
            fft.r2c(np.pad(image, [(0, n - m) for n, m in zip(shape, image.shape, strict=True)]))
            for image in (pixels, beam)
        )
        whole = fft.c2r(next(spectra) * next(spectra), lastsize=shape[1], forward=False, inorm=2)
        return whole[len(beam) // 2 :, beam.shape[1] // 2 :][: len(pixels), : pixels.shape[1]]

    def _offsets(self, distance: float) -> np.ndarray:
        """(y, x, axis) offsets of a rectangle of pixels that reaches `distance` all round."""
        spans = np.sqrt(np.diag(np.linalg.inv(self._stamps.curvature)))
        reach = np.ceil(distance * spans).astype(int) + 1
        return np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach


@njit(cache=True, nogil=True)
def maxima(image: np.ndarray, least: float) -> np.ndarray:
    """The pixels above `least` that no neighbour tops. Of equal neighbours, the first counts."""
    found = []
    ny, nx = image.shape
    for y in range(ny):
        for x in range(nx):
            value = image[y, x]
            if value <= least:
                continue
            highest = True
            for i in range(max(y - 1, 0), min(y + 2, ny)):
                for j in range(max(x - 1, 0), min(x + 2, nx)):
                    earlier = i * nx + j < y * nx + x
                    highest &= image[i, j] < value if earlier else image[i, j] <= value
            if highest:
                found.append(y * nx + x)
    places = np.zeros((len(found), 2), np.int64)
    for number, place in enumerate(found):
        places[number] = divmod(place, nx)
    return places
