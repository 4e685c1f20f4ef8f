"""What is observed: an image and points, their spectra, and the primary beam before them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrop_plugin.core.stokes import PLANES
from mrop_plugin.products.primary_beam import PrimaryBeam
from mrop_plugin.simulation.points import NO_POINTS, Points
from mrop_plugin.simulation.polarisation import Polarisation


@dataclass(frozen=True, eq=False)
class Scene:
    """A simulated sky: an image and points, their spectra, and any primary beam.

    `image` is a square about the phase centre, in Jy/pixel, with pixels `cell` radians wide.

    It and the points have their fluxes at `frequency`, in Hz. A pixel's spectral index is
    `spectral_index` less `index_spread` where the image is faintest, and as much more at its peak.
    It is polarised if it has a `rotation`, the largest rotation measure. It shows one `plane`.
    """

    image: np.ndarray
    cell: float
    frequency: float
    spectral_index: float = 0.0
    index_spread: float = 0.0
    points: Points = NO_POINTS
    beam: PrimaryBeam | None = None
    rotation: float | None = None  # rad/m²
    plane: str = "I"

    @property
    def planes(self) -> dict[str, "Scene"]:
        return {p: replace(self, plane=p) for p in ("I" if self.rotation is None else PLANES)}

    @cached_property
    def of_points(self) -> Polarisation:
        return Polarisation.of_points(len(self.points), self.rotation or 0)

    @property
    def keeps_shape(self) -> bool:
        """Whether the apparent image is the same at every frequency, but for a factor."""
        return not self.image.any() or (
            self.beam is None and not self.index_spread and self.plane == "I"
        )

    def image_at(self, frequency: float, apparent: bool = True) -> np.ndarray:
        """The image in Jy/pixel; if `apparent`, through the beam."""
        image = self.image * (frequency / self.frequency) ** self._indices
        if self.plane != "I":
            image *= Polarisation.of_pixels(len(image), self.rotation or 0).part(
                self.plane, frequency
            )
        if self.beam is None or not apparent:
            return image
        offsets = (np.arange(len(image)) - len(image) // 2) * self.cell
        return image * self.beam.at(-offsets[None, :], offsets[:, None], frequency)

    def fluxes_at(self, frequency: float, apparent: bool = True) -> np.ndarray:
        """The points' fluxes in Jy; if `apparent`, through the beam."""
        points = self.points
        fluxes = points.fluxes * (frequency / self.frequency) ** points.indices
        if self.plane != "I":
            fluxes *= self.of_points.part(self.plane, frequency)
        if self.beam is None or not apparent:
            return fluxes
        return fluxes * self.beam.at(points.east, points.north, frequency)

    @cached_property
    def _indices(self) -> np.ndarray:
        # As in a radio galaxy, whose faint lobes have steeper spectra than its hot spots.
        brightness = abs(self.image) / (abs(self.image).max() or 1)
        return self.spectral_index + self.index_spread * (2 * np.sqrt(brightness) - 1)
