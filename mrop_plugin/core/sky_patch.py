"""A small piece of sky that is modelled apart from the main image."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.geometry import ASTROPY_FRAMES, Direction
from mrop_plugin.core.tangent_plane import TangentPlane

_ARRAYS = "pixels", "frequencies", "spectra"


@dataclass(frozen=True, eq=False)
class SkyPatch:
    """A small piece of sky that is modelled apart from the main image.

    A source outside the image, one with gains of its own, or a pointing's part of a mosaic.

    Its sky at a frequency is the sum of its `pixels`, each image times its spectrum there. A
    spectrum goes straight between the `frequencies`, and is level beyond them. The patch is blank
    outside its `band`.
    """

    centre: Direction  # where its plane touches the sky
    cell: float  # radians
    pixels: np.ndarray  # (term, y, x) Jy/pixel
    frequencies: np.ndarray  # (knot,) Hz, rising
    spectra: np.ndarray  # (term, knot)
    offset: tuple[int, int] = (0, 0)  # y and x, in pixels, from `centre` to its middle pixel
    band: tuple[float, float] = (0.0, math.inf)  # Hz

    @property
    def flux(self) -> float:
        """Jy, as a mean over its frequencies, if its first spectrum has a mean of 1."""
        return float(self.pixels[0].sum(dtype=float))

    @property
    def position(self) -> Direction:
        """The centroid of its pixels."""
        image = self.pixels[0].astype(float)
        means = (np.indices(image.shape) * image).sum(axis=(1, 2)) / (image.sum() or 1)
        y, x = means - np.array(image.shape) // 2 + self.offset
        return self.centre.offset(-x * self.cell, y * self.cell)

    def plane(self, phase_centre: Direction) -> TangentPlane:
        return TangentPlane.between(phase_centre, self.centre)

    def spectra_at(self, frequencies: np.ndarray) -> np.ndarray:
        """(term, channel) float32."""
        within = (self.band[0] <= frequencies) & (frequencies < self.band[1])
        each = [np.interp(frequencies, self.frequencies, values) for values in self.spectra]
        return (within * np.array(each)).astype(np.float32)

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """Plain arrays, as `numpy.savez` takes them. Their names start with the `prefix`."""
        arrays = {name: getattr(self, name) for name in (*_ARRAYS, "cell", "offset", "band")}
        arrays |= {"centre": (self.centre.ra, self.centre.dec), "frame": self.centre.frame}
        return {prefix + name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> "SkyPatch":
        """Raises KeyError, TypeError or ValueError unless they hold a sound one."""
        (ra, dec), (y, x), (low, high) = (
            arrays[prefix + name].tolist() for name in ("centre", "offset", "band")
        )
        return cls(
            Direction(float(ra), float(dec), str(arrays[prefix + "frame"])),
            float(arrays[prefix + "cell"]),
            arrays[prefix + "pixels"].astype(np.float32),
            arrays[prefix + "frequencies"].astype(float),
            arrays[prefix + "spectra"].astype(float),
            (int(y), int(x)),
            (float(low), float(high)),
        ).checked()

    def checked(self) -> "SkyPatch":
        """For one that was read from a file. Raises ValueError unless it is sound."""
        pixels, frequencies, centre = self.pixels, self.frequencies, self.centre
        shaped = pixels.ndim == 3 and self.spectra.shape == (len(pixels), *frequencies.shape)
        if not (shaped and frequencies.ndim == 1 and pixels.size and frequencies.size):
            raise ValueError("a patch's pixels and spectra do not fit each other")
        numbers = pixels, frequencies, self.spectra, (centre.ra, centre.dec)
        if (
            not all(np.isfinite(each).all() for each in numbers)
            or (np.diff(frequencies) <= 0).any()
        ):
            raise ValueError("a patch's numbers are not finite, or its frequencies do not rise")
        reach = self.cell * math.hypot(*(np.abs(self.offset) + np.array(pixels.shape[1:]) / 2))
        if not 0 < reach < 1 or centre.frame not in ASTROPY_FRAMES:
            raise ValueError("a patch does not lie on the sky")
        return self


def patches_to_arrays(patches: Sequence[SkyPatch], name: str) -> dict[str, np.ndarray]:
    each = (patch.to_arrays(f"{name}{number}_") for number, patch in enumerate(patches))
    return {key: array for arrays in each for key, array in arrays.items()}


def patches_from_arrays(arrays: Mapping[str, np.ndarray], name: str) -> tuple[SkyPatch, ...]:
    prefixes = (f"{name}{number}_" for number in range(len(arrays)))
    return tuple(SkyPatch.from_arrays(arrays, p) for p in prefixes if f"{p}pixels" in arrays)
